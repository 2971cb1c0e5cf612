"""Signal from, and decisions to, the Lab Streaming Layer."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import microvolts_in
from mi_lightning.data.trials import MICROVOLTS
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.live import Chunk, Decision
from mi_lightning.decoding.reading import (
    SIGNAL_KEYS,
    Keys,
    check_keys,
    decoder_rows,
    signal_settings,
)
from mi_lightning.errors import UserError, import_extra, listing

log = logging.getLogger(__name__)
FIND_SECONDS = 10.0  # at the start; a stream that was lost is awaited for ever
SILENT_SECONDS = 1.0  # with no sample, before the signal counts as stopped
RECONNECT_SECONDS = 5.0  # with no sample, before the stream is looked for anew


def _pylsl() -> Any:
    try:
        return import_extra("pylsl", "stream")
    except RuntimeError as error:  # how pylsl says that it cannot load liblsl
        raise UserError(f"pylsl cannot load liblsl: {error}") from error


def receive(decoder: Decoder, name: str, keys: Keys) -> Iterator[Chunk]:
    """Never ends. While there is no signal it yields an empty chunk every second."""
    check_keys(keys, SIGNAL_KEYS, "an LSL stream")
    said, pylsl = signal_settings(keys), _pylsl()
    nothing = Chunk(np.empty((len(decoder.channels), 0)), np.empty(0), decoder.sfreq)
    give_up = time.monotonic() + FIND_SECONDS
    while True:
        streams = pylsl.resolve_streams(SILENT_SECONDS)
        found = [info for info in streams if info.name() == name]
        if len(found) > 1:
            hosts = listing(info.hostname() for info in found)
            raise UserError(f"Several LSL streams are named '{name}', on {hosts}. Rename one.")
        if found:
            give_up = np.inf
            with suppress(pylsl.util.LostError, pylsl.util.TimeoutError):
                yield from _pull(decoder, found[0], said, nothing)
            log.warning(f"Lost the stream '{name}'. Waiting for it to return.")
        if give_up == np.inf:
            yield nothing
        elif time.monotonic() > give_up:
            seen = listing(info.name() for info in streams)
            raise UserError(f"There is no LSL stream named '{name}'. These were found: {seen}.")


def _pull(decoder: Decoder, found: Any, said: Files, nothing: Chunk) -> Iterator[Chunk]:
    """One connection. It is not recovered by liblsl, since the channels may come back changed."""
    pylsl = _pylsl()
    # The inlet drops what is older than this, so a stalled reader cannot fall far behind.
    seconds = ceil(decoder.seconds) + 2
    backlog = seconds if found.nominal_srate() else 100  # with no rate, in hundreds of samples
    inlet = pylsl.StreamInlet(found, backlog, recover=False, processing_flags=pylsl.proc_clocksync)
    info = inlet.info(RECONNECT_SECONDS)
    rows, scale, sfreq = _layout(decoder, info, said)
    inlet.time_correction(RECONNECT_SECONDS)  # the first estimate is slow
    inlet.open_stream(RECONNECT_SECONDS)
    log.info(f"Reading '{info.name()}': {len(rows)} channels at {sfreq:g} Hz")
    most = 2 * ceil(seconds * sfreq if found.nominal_srate() else 100 * backlog)
    buffer = np.empty((most, info.channel_count()), inlet.value_type)
    heard = time.monotonic()
    while time.monotonic() - heard < RECONNECT_SECONDS:
        samples, times = inlet.pull_chunk(SILENT_SECONDS, most, buffer, 1, as_numpy=True)
        yield Chunk(samples[:, rows].T * scale, times.copy(), sfreq) if len(times) else nothing
        heard = time.monotonic() if len(times) else heard


def _layout(decoder: Decoder, info: Any, said: Files) -> tuple[list[int], np.ndarray, float]:
    """The decoder's channels in the stream, the microvolts in a unit of each, and the rate."""
    origin, count = f"The stream '{info.name()}'", info.channel_count()
    if info.channel_format() == _pylsl().cf_string:
        raise UserError(f"{origin} carries markers, not a signal.")
    stated, sfreq = info.nominal_srate(), said.sfreq or info.nominal_srate()
    if not sfreq:
        raise UserError(f"{origin} does not state its sampling rate. Set data.sfreq, in Hz.")
    if stated and abs(stated / sfreq - 1) > 0.02:
        raise UserError(f"{origin} is at {stated:g} Hz, but data.sfreq is {sfreq:g}.")
    names = said.channels or _column(info, "label")
    if not any(names) and count == len(decoder.channels):
        names = list(decoder.channels)
        log.warning(f"{origin} names no channels; they are taken to be {listing(names)}.")
    if len(names) != count or not any(names):
        raise UserError(f"{origin} has {count} channels. Name them all with 'data.channels=[...]'.")
    rows = decoder_rows(decoder, names, origin)
    units = [*_column(info, "unit"), *[""] * count]
    scale = np.array([MICROVOLTS[said.unit] if said.unit else _scale(units[r]) for r in rows])
    if np.isnan(scale).any():
        log.warning(f"{origin} states no unit; uV is assumed. Confirm with data.unit=uV.")
    return rows, np.nan_to_num(scale, nan=1.0)[:, None], sfreq


def _column(info: Any, field: str) -> list[str]:
    """pylsl's own getters print to standard output, where the decisions go."""
    channel, values = info.desc().child("channels").child("channel"), []
    while not channel.empty():
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values


def _scale(unit: str) -> float:
    """MNE-LSL writes a unit as its power of ten, in volts."""
    return {"0": 1e6, "-3": 1e3, "-6": 1.0}.get(unit) or microvolts_in(unit)


class Outlet:
    """A sample for each decision: the class's index, or -1 to abstain, then the probabilities."""

    def __init__(self, name: str, classes: tuple[str, ...]) -> None:
        pylsl, self.classes = _pylsl(), classes
        info = pylsl.StreamInfo(
            name, "Decisions", 1 + len(classes), 0, "float32", f"mi-lightning {name}"
        )
        info.set_channel_labels(["decision", *(f"p_{label}" for label in classes)])
        self._outlet = pylsl.StreamOutlet(info)

    def send(self, decision: Decision) -> None:
        _, _, predicted, p = decision
        index = -1 if predicted is None else self.classes.index(predicted)
        self._outlet.push_sample([index, *([np.nan] * len(self.classes) if p is None else p)])
