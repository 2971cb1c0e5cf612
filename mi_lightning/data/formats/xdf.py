"""XDF, as LabRecorder writes it: one EEG stream, and any number of marker streams."""

import logging
from bisect import bisect_left
from collections import defaultdict
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.clock import GAP_SECONDS, dropouts
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    as_text,
    column_markers,
    microvolts_in,
    named_row,
)
from mi_lightning.data.names import channel_key
from mi_lightning.errors import UserError, listing

Stream = dict[str, Any]


def read(path: Path, config: Files) -> list[Content]:
    memory.require(2 * memory.WORKING_COPIES * path.stat().st_size, str(path))
    streams, damaged = _load(path)
    eeg = _eeg_stream(streams, path, config)
    sfreq, times = _rate(eeg), eeg["time_stamps"]
    described = _channels(eeg)
    content = Content(signal=np.asarray(eeg["time_series"], float).T, sfreq=sfreq, clock=times)
    if described:
        content.channels = [_text(channel, "label") for channel in described]
        kinds = [_text(channel, "type").lower() for channel in described]
        content.kinds = [kind or "eeg" for kind in kinds] if "eeg" in kinds else None
        content.microvolts = [microvolts_in(_text(channel, "unit")) for channel in described]
    if damaged or "footer" not in eeg:
        content.notes.append(f"is damaged or truncated; {len(times) / sfreq:g} s could be read.")
    if abs((effective := eeg["info"]["effective_srate"] or sfreq) / sfreq - 1) > 0.01:
        content.notes.append(f"states {sfreq:g} Hz, but its time stamps give {effective:.4g} Hz.")
    content.gaps = ((np.flatnonzero(np.diff(times) > GAP_SECONDS) + 1) / sfreq).tolist()
    if content.gaps:
        content.notes.append(f"has gaps at {listing((f'{t:g} s' for t in content.gaps), 5)}.")

    marking = [s for s in streams if s is not eeg and _is_markers(s)]
    inside = [n for n in content.channels or () if n.lower() in ("trigger", "marker", "markers")]
    if config.named("labels"):
        names = [*(_text(s["info"], "name") for s in marking), *(content.channels or ())]
        row = named_row(config, "labels", names, path, "stream or channel")
        marking, inside = ([marking[row]], []) if row < len(marking) else ([], [names[row]])
    for name in inside:
        assert content.channels
        row = content.channels.index(name)
        content.markers += column_markers(content.signal[row], sfreq)
        content.kinds = content.kinds or ["eeg"] * len(content.channels)
        content.kinds[row] = "stim"
    lists = [_events(stream) for stream in marking]
    for stream, events in zip(marking, lists, strict=True):
        if any(_echoes(events, other) for other in lists if other is not events):
            name = _text(stream["info"], "name")
            content.notes.append(f"the stream {name} echoes another's markers, and is not used.")
        else:
            _add_events(content, events, times, sfreq)
    return [content]


def _add_events(
    content: Content, events: list[tuple[float, str]], times: np.ndarray, sfreq: float
) -> None:
    lost = []
    for time, text in events:
        after = int(np.searchsorted(times, time))
        if 0 < after < len(times) and times[after] - time > GAP_SECONDS:
            lost.append(f"'{text}' at {time - times[0]:g} s")
        else:
            content.markers.append(Marker(text, _onset(time, times, sfreq)))
    if lost:
        content.notes.append(f"dropped {len(lost)} marker(s) in a gap: {listing(lost, 5)}.")


def _load(path: Path) -> tuple[list[Stream], bool]:
    """The streams that hold samples. pyxdf reports damage only by logging it."""
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    logger.addHandler(handler)
    logger.propagate = False
    recorded: dict[int, list[np.ndarray]] = defaultdict(list)

    def keep_stamps(values: Any, stamps: np.ndarray, header: Any, number: int) -> tuple[Any, ...]:
        recorded[number].append(stamps)
        return values, stamps, header

    try:
        streams = pyxdf.load_xdf(path, on_chunk=keep_stamps)[0]
        for stream in streams:
            if _hides_dropout(stream, recorded[stream["info"]["stream_id"]]):
                _restore_dropouts(stream, path)
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
    damaged = any(record.levelno >= logging.ERROR for record in handler.buffer)
    return [stream for stream in streams if len(stream["time_stamps"])], damaged


def _hides_dropout(stream: Stream, chunks: list[np.ndarray]) -> bool:
    """pyxdf fits one line to the time stamps, across any gap of under 500 samples."""
    if not _rate(stream) or not len(stream["time_stamps"]):
        return False
    gaps = np.flatnonzero(np.diff(stream["time_stamps"]) > GAP_SECONDS) + 1
    return not set(dropouts(np.concatenate(chunks), _rate(stream))) <= set(gaps.tolist())


def _restore_dropouts(stream: Stream, path: Path) -> None:
    """Fit a line to the time stamps of each unbroken stretch."""
    number = stream["info"]["stream_id"]
    times = pyxdf.load_xdf(path, select_streams=number, dejitter_timestamps=False)[0][0][
        "time_stamps"
    ]
    breaks = dropouts(times, _rate(stream))
    if not breaks:  # it was a reset of the sender's clock, which pyxdf has mended
        return
    stretches = np.split(times, breaks)
    for stretch in stretches:
        if len(stretch) > 1:
            rows = np.arange(len(stretch))
            stretch[:] = np.polyval(np.polyfit(rows, stretch, 1), rows)
    stream["time_stamps"] = times
    stream["info"]["effective_srate"] = (len(times) - len(stretches)) / sum(map(np.ptp, stretches))


def _eeg_stream(streams: list[Stream], path: Path, config: Files) -> Stream:
    signals = [stream for stream in streams if not _is_markers(stream)]
    signals = [s for s in signals if _text(s["info"], "type").lower() == "eeg"] or signals
    if len(signals) > 1 and config.channels:
        wanted = set(map(channel_key, config.channels))
        signals = [
            s for s in signals if wanted <= {channel_key(_text(c, "label")) for c in _channels(s)}
        ]
    if len(signals) != 1:
        names = listing(_text(stream["info"], "name") for stream in streams)
        raise UserError(
            f"{path} needs one EEG stream, and has {len(signals)} among: {names}. Of several, "
            "the one that has all of data.channels is read."
        )
    return signals[0]


def _text(node: Any, key: str) -> str:
    return str(((node or {}).get(key) or [""])[0] or "").strip()


def _rate(stream: Stream) -> float:
    return float(_text(stream["info"], "nominal_srate") or 0)


def _is_markers(stream: Stream) -> bool:
    kind, form = _text(stream["info"], "type").lower(), _text(stream["info"], "channel_format")
    return form == "string" or not _rate(stream) or kind.startswith(("marker", "event", "stim"))


def _channels(stream: Stream) -> list[Any]:
    try:
        channels = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (TypeError, IndexError, KeyError):
        return []
    complete = len(channels) == stream["time_series"].shape[1]
    return channels if complete and all(_text(channel, "label") for channel in channels) else []


def _events(stream: Stream) -> list[tuple[float, str]]:
    times, rate = stream["time_stamps"], _rate(stream)
    if rate and isinstance(stream["time_series"], np.ndarray):  # a trigger line, always sampled
        pulses = column_markers(stream["time_series"][:, 0], rate)
        return [(times[round(pulse.onset * rate)], pulse.text) for pulse in pulses]
    events = [(t, as_text(row[0])) for t, row in zip(times, stream["time_series"], strict=True)]
    return sorted(((t, text) for t, text in events if text), key=lambda event: event[0])


def _echoes(events: list[tuple[float, str]], original: list[tuple[float, str]]) -> bool:
    """Whether `events` repeats nearly all of `original` soon after, perhaps with more text."""
    times = [time for time, _ in events]
    repeated = sum(
        any(
            text in echo and (len(echo), later) > (len(text), time)
            for later, echo in events[bisect_left(times, time - 0.1) : bisect_left(times, time + 5)]
        )
        for time, text in original
    )
    return repeated > max(0.9 * len(original), 1)


def _onset(time: float, times: np.ndarray, sfreq: float) -> float:
    """Seconds into the samples. Their clock drifts from the nominal rate, and may pause."""
    after = min(int(np.searchsorted(times, time)), len(times) - 1)
    return float(after / sfreq + time - times[after])
