"""This module reads LabRecorder's XDF files, with one EEG stream and any marker streams."""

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
from mi_lightning.data.formats.clock import GAP_SECONDS, find_dropouts
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NoteOnUnusedData,
    as_text,
    column_markers,
    index_for_role,
    microvolts_in,
)
from mi_lightning.data.names import channel_key
from mi_lightning.errors import UserError, format_list

Stream = dict[str, Any]  # A stream as pyxdf returns it.
Event = tuple[float, str]  # A marker's time stamp and its text.
_MARKER_CHANNELS = ("trigger", "marker", "markers")


def read(path: Path, config: Files) -> list[Content]:
    """Read the EEG stream of an XDF file, with its markers.

    Args:
        path: The file.
        config: The data settings. `channels` chooses among several EEG streams, and
            `label_column` may name the one stream or channel that holds the markers.

    Returns:
        A list with the one continuous recording.
    """
    memory.require(2 * memory.WORKING_COPIES * path.stat().st_size, str(path))
    streams, is_damaged = _load_streams(path)
    eeg = _choose_eeg_stream(streams, path, config)
    content = _content_of_stream(eeg, is_damaged)
    sfreq, times = _nominal_rate(eeg), eeg["time_stamps"]

    marker_streams = [s for s in streams if s is not eeg and _is_marker_stream(s)]
    channels = content.channels or []
    marker_channels = [name for name in channels if name.lower() in _MARKER_CHANNELS]
    if config.variable_for("labels"):  # This is `data.label_column`, or `data.variables.labels`.
        names = [*map(_stream_name, marker_streams), *channels]
        index = index_for_role(config, "labels", names, path, "stream or channel")
        if index < len(marker_streams):
            marker_streams, marker_channels = [marker_streams[index]], []
        else:
            marker_streams, marker_channels = [], [names[index]]

    for name in marker_channels:
        row = channels.index(name)
        content.markers += column_markers(content.signal[row], sfreq)
        content.channel_types = content.channel_types or ["eeg"] * len(channels)
        content.channel_types[row] = "stim"
    event_lists = [_stream_events(stream) for stream in marker_streams]
    for stream, events in zip(marker_streams, event_lists, strict=True):
        if any(_is_echo(events, other) for other in event_lists if other is not events):
            note = (
                f"the stream {_stream_name(stream)} only repeats the markers of another stream, so "
                "it is not used. To use it instead, set data.label_column to its name."
            )
            content.notes.append(NoteOnUnusedData(note))
        else:
            _add_events(content, events, times, sfreq)
    return [content]


def _content_of_stream(eeg: Stream, is_damaged: bool) -> Content:
    """Return the EEG stream's signal and channels, with notes on any faults in its timing.

    The result has no markers yet.
    """
    sfreq, times = _nominal_rate(eeg), eeg["time_stamps"]
    channels = _channel_descriptions(eeg)
    content = Content(signal=np.asarray(eeg["time_series"], float).T, sfreq=sfreq, timestamps=times)
    if channels:
        content.channels = [_xml_text(channel, "label") for channel in channels]
        types = [_xml_text(channel, "type").lower() for channel in channels]
        if "eeg" in types:
            content.channel_types = [kind or "eeg" for kind in types]
        content.microvolts = [microvolts_in(_xml_text(channel, "unit")) for channel in channels]
    if is_damaged or "footer" not in eeg:
        content.notes.append(
            f"the file is damaged or truncated. Only {len(times) / sfreq:g} s of EEG could be "
            "read. If the recording was longer, restore the file from a copy."
        )
    measured = eeg["info"]["effective_srate"] or sfreq
    if abs(measured / sfreq - 1) > 0.01:
        content.notes.append(
            f"the file's header says {sfreq:g} Hz, but its time stamps show {measured:.4g} Hz. The "
            "rate in the header is used. Check the sampling rate in the recording program."
        )
    content.gaps = ((np.flatnonzero(np.diff(times) > GAP_SECONDS) + 1) / sfreq).tolist()
    if content.gaps:
        gaps = format_list((f"{gap:g} s" for gap in content.gaps), 5)
        content.notes.append(
            f"the signal has gaps at {gaps}. A trial that crosses a gap is not used."
        )
    return content


def _add_events(content: Content, events: list[Event], times: np.ndarray, sfreq: float) -> None:
    """Add `events` to `content.markers`, but drop each event that is inside a gap in the EEG.

    `times` contains the time stamp of each EEG sample.
    """
    dropped = []
    for time, text in events:
        next_sample = int(np.searchsorted(times, time))
        if 0 < next_sample < len(times) and times[next_sample] - time > GAP_SECONDS:
            dropped.append(f"'{text}' at {time - times[0]:g} s")
        else:
            content.markers.append(Marker(text, _seconds_into_signal(time, times, sfreq)))
    if dropped:
        content.notes.append(
            "the EEG has gaps in which nothing was recorded, so mi-lightning "
            f"dropped {len(dropped)} marker(s) in a gap: {format_list(dropped, 5)}. "
            "The other markers are kept."
        )


def _load_streams(path: Path) -> tuple[list[Stream], bool]:
    """Return the file's streams that are not empty, and whether the file is damaged.

    pyxdf smooths the time stamps, which can hide a gap where samples were lost. Such gaps are put
    back, so that markers stay at the right samples and trials with a gap can be dropped.
    """
    # pyxdf reports damage only by logging it, so its log is captured.
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    logger.addHandler(handler)
    logger.propagate = False
    raw_times: dict[int, list[np.ndarray]] = defaultdict(list)

    def keep_times(values: Any, times: np.ndarray, header: Any, stream_id: int) -> tuple[Any, ...]:
        """Keep a chunk's time stamps before pyxdf smooths them."""
        raw_times[stream_id].append(times)
        return values, times, header

    try:
        streams = pyxdf.load_xdf(path, on_chunk=keep_times)[0]
        for stream in streams:
            if _smoothing_hides_lost_samples(stream, raw_times[stream["info"]["stream_id"]]):
                _restore_gaps_in_time_stamps(stream, path)
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
    is_damaged = any(record.levelno >= logging.ERROR for record in handler.buffer)
    return [stream for stream in streams if len(stream["time_stamps"])], is_damaged


def _smoothing_hides_lost_samples(stream: Stream, raw_times: list[np.ndarray]) -> bool:
    """Return whether samples were lost at a place where pyxdf's time stamps show no gap.

    pyxdf smooths the time stamps by fitting a straight line, which hides a gap of under 500
    samples. `raw_times` contains the time stamps of each chunk before that smoothing.
    """
    sfreq = _nominal_rate(stream)
    if not sfreq or not len(stream["time_stamps"]):
        return False
    visible_gaps = np.flatnonzero(np.diff(stream["time_stamps"]) > GAP_SECONDS) + 1
    dropouts = find_dropouts(np.concatenate(raw_times), sfreq)
    return not set(dropouts) <= set(visible_gaps.tolist())


def _restore_gaps_in_time_stamps(stream: Stream, path: Path) -> None:
    """Replace the stream's time stamps with ones that show a gap wherever samples were lost.

    The original time stamps are read again, and each span between two losses is smoothed
    separately.
    """
    stream_id = stream["info"]["stream_id"]
    unsmoothed, _ = pyxdf.load_xdf(path, select_streams=stream_id, dejitter_timestamps=False)
    times = unsmoothed[0]["time_stamps"]
    dropouts = find_dropouts(times, _nominal_rate(stream))
    # The caller saw a jump in the raw time stamps. If it is gone now, it was only a reset of the
    # sender's clock, which pyxdf has corrected.
    if not dropouts:
        return
    spans = np.split(times, dropouts)  # These are views, so `times` changes with them.
    for span in spans:
        if len(span) > 1:
            rows = np.arange(len(span))
            span[:] = np.polyval(np.polyfit(rows, span, 1), rows)
    stream["time_stamps"] = times
    n_steps = len(times) - len(spans)  # A span of n samples has n - 1 steps.
    seconds_without_gaps = sum(np.ptp(span) for span in spans)
    stream["info"]["effective_srate"] = n_steps / seconds_without_gaps


def _choose_eeg_stream(streams: list[Stream], path: Path, config: Files) -> Stream:
    """Return the EEG stream. If there are several, return the one with all of `data.channels`."""
    signals = [stream for stream in streams if not _is_marker_stream(stream)]
    typed_as_eeg = [s for s in signals if _xml_text(s["info"], "type").lower() == "eeg"]
    candidates = typed_as_eeg or signals
    if not candidates:
        raise UserError(
            f"{path} has no EEG stream with any samples. The streams that are not empty are: "
            f"{format_list(map(_stream_name, streams))}. Check that the EEG stream was selected in "
            "the recording program. To skip this file, set data.pattern so that it matches only "
            "the other files."
        )
    if len(candidates) == 1:
        return candidates[0]

    problem = (
        f"{path} has {len(candidates)} streams that may be EEG "
        f"({format_list(map(_stream_name, candidates))}), but only one can be read."
    )
    if config.channels:
        requested = set(map(channel_key, config.channels))
        matching = [s for s in candidates if requested <= _normalised_channel_names(s)]
        if len(matching) == 1:
            return matching[0]
        if matching:
            problem += " Several of these streams have all the channels in data.channels."
        else:
            problem += " None of these streams has all the channels in data.channels."
    raise UserError(
        f"{problem} To choose a stream, set data.channels to channels that only that stream has."
    )


def _xml_text(node: Any, key: str) -> str:
    """Return the text of the child `key` of an XML node, or "" if there is no such child.

    pyxdf represents a node as a dict, in which each child is wrapped in a list.
    """
    children = node.get(key) if node else None
    return str(children[0] or "").strip() if children else ""


def _stream_name(stream: Stream) -> str:
    return _xml_text(stream["info"], "name")


def _nominal_rate(stream: Stream) -> float:
    """Return the sampling rate in Hz from the stream's header, or 0 for an irregular stream."""
    return float(_xml_text(stream["info"], "nominal_srate") or 0)


def _is_marker_stream(stream: Stream) -> bool:
    """Return whether the stream contains text, has no rate, or has a type such as `Markers`."""
    return (
        _xml_text(stream["info"], "channel_format") == "string"
        or not _nominal_rate(stream)
        or _xml_text(stream["info"], "type").lower().startswith(("marker", "event", "stim"))
    )


def _channel_descriptions(stream: Stream) -> list[Any]:
    """Return the XML node that describes each channel, or [] if any channel lacks a label."""
    try:
        channels = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (TypeError, IndexError, KeyError):
        return []
    is_complete = len(channels) == stream["time_series"].shape[1]
    return channels if is_complete and all(_xml_text(c, "label") for c in channels) else []


def _normalised_channel_names(stream: Stream) -> set[str]:
    """Return the stream's channel names in a standard form, in which `EEG:C3` becomes `c3`."""
    return {channel_key(_xml_text(channel, "label")) for channel in _channel_descriptions(stream)}


def _stream_events(stream: Stream) -> list[Event]:
    """Return the events of a marker stream, in order of time."""
    times, values, sfreq = stream["time_stamps"], stream["time_series"], _nominal_rate(stream)
    is_trigger_channel = sfreq and isinstance(values, np.ndarray)
    if is_trigger_channel:
        pulses = column_markers(values[:, 0], sfreq)
        return [(times[round(pulse.onset * sfreq)], pulse.text) for pulse in pulses]
    events = [(time, as_text(row[0])) for time, row in zip(times, values, strict=True)]
    return sorted(((time, text) for time, text in events if text), key=lambda event: event[0])


def _is_echo(events: list[Event], original: list[Event]) -> bool:
    """Return whether the marker stream `events` only repeats the marker stream `original`.

    For example, one program sends `left`, and another one confirms it with `got left`. Over 90% of
    the original markers, and at least two of them, must be repeated within 5 s.
    """
    times = [time for time, _ in events]
    n_repeated = 0
    for time, text in original:
        nearby = events[bisect_left(times, time - 0.1) : bisect_left(times, time + 5)]
        # A repeat must be longer or later. Otherwise two equal streams would each count as a repeat
        # of the other, and both would be dropped.
        if any(
            text in echo and (len(echo) > len(text) or echo_time > time)
            for echo_time, echo in nearby
        ):
            n_repeated += 1
    return n_repeated >= 2 and n_repeated > 0.9 * len(original)


def _seconds_into_signal(time: float, times: np.ndarray, sfreq: float) -> float:
    """Convert the time stamp `time` to seconds from the first EEG sample.

    `times` contains the time stamp of each sample. The clock can drift and can have gaps, so
    subtracting `times[0]` would be wrong. Instead, the time is measured from the next sample, whose
    place in the signal is known.
    """
    next_sample = min(int(np.searchsorted(times, time)), len(times) - 1)
    next_sample_seconds = next_sample / sfreq
    return float(next_sample_seconds + time - times[next_sample])
