"""This module reads live EEG from the Lab Streaming Layer (LSL), and sends predictions to LSL."""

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
    DataSettings,
    check_keys,
    find_decoder_channels,
    signal_settings,
)
from mi_lightning.errors import UserError, format_list, import_extra

log = logging.getLogger(__name__)
FIND_SECONDS = 10.0  # The first search for a stream ends after this. A lost one is always awaited.
SILENT_SECONDS = 1.0  # After this long with no sample, the signal counts as stopped.
RECONNECT_SECONDS = 5.0  # After this long with no sample, the stream is searched for again.
_RATE_TOLERANCE = 0.02  # data.sfreq may differ from the stream's stated rate by this share.
_BACKLOG_SAMPLES_WITHOUT_RATE = 10_000  # unread samples to keep, if a stream states no rate


def _import_pylsl() -> Any:
    """Import the optional library pylsl, and explain the failure if that is not possible."""
    try:
        return import_extra("pylsl", "stream")
    except RuntimeError as error:  # pylsl raises this if it cannot load liblsl.
        raise UserError(
            "pylsl cannot load liblsl, the library that LSL streams need. Install liblsl, or set "
            f"the environment variable PYLSL_LIB to its file. The error was: {error}"
        ) from error


def receive(decoder: Decoder, name: str, overrides: DataSettings) -> Iterator[Chunk]:
    """Read an LSL stream without end, and reconnect whenever it is lost.

    Args:
        decoder: The decoder whose channels are read.
        name: The stream's name.
        overrides: The user's values of `data.channels`, `data.sfreq` and `data.unit`, for a stream
            that does not state them.

    Yields:
        Chunks of signal. While there is no signal, an empty chunk comes every second.

    Raises:
        UserError: No stream or several have this name, or the stream does not suit the decoder.
    """
    check_keys(overrides, SIGNAL_KEYS, "an LSL stream")
    settings, pylsl = signal_settings(overrides), _import_pylsl()
    empty_chunk = Chunk(np.empty((len(decoder.channels), 0)), np.empty(0), decoder.sfreq)
    deadline = time.monotonic() + FIND_SECONDS
    was_ever_found = False  # Once the stream has been found, the deadline no longer applies.
    while True:
        streams = pylsl.resolve_streams(SILENT_SECONDS)
        found = [info for info in streams if info.name() == name]
        if len(found) > 1:
            hosts = format_list(info.hostname() for info in found)
            raise UserError(
                f"Several LSL streams are named '{name}', on the computers {hosts}. Give each "
                "stream a different name."
            )
        if found:
            was_ever_found = True
            with suppress(pylsl.util.LostError, pylsl.util.TimeoutError):
                yield from _read_stream(decoder, found[0], settings, empty_chunk)
            log.warning(f"Lost the stream '{name}'. Waiting for it to return.")
        if was_ever_found:
            yield empty_chunk
        elif time.monotonic() > deadline:
            seen = format_list(info.name() for info in streams)
            raise UserError(
                f"There is no LSL stream named '{name}'. These streams were found: {seen}. Check "
                "the name, and that the program that sends the EEG is running."
            )


def _read_stream(
    decoder: Decoder, stream: Any, settings: Files, empty_chunk: Chunk
) -> Iterator[Chunk]:
    """Yield the chunks of one connection, until it has been silent for `RECONNECT_SECONDS`.

    liblsl's own reconnection is disabled, because a lost stream may have different channels when it
    returns.
    """
    pylsl = _import_pylsl()
    # The inlet (LSL's receiver) keeps only a short backlog of unread signal, and drops older
    # samples. So after a delay, the decoder does not work on old signal for long.
    backlog_seconds = ceil(decoder.seconds) + 2
    has_stated_rate = bool(stream.nominal_srate())
    # liblsl takes the backlog in seconds, or in hundreds of samples if the rate is not stated.
    backlog = backlog_seconds if has_stated_rate else _BACKLOG_SAMPLES_WITHOUT_RATE // 100
    inlet = pylsl.StreamInlet(stream, backlog, recover=False, processing_flags=pylsl.proc_clocksync)
    info = inlet.info(RECONNECT_SECONDS)
    rows, scale, sfreq = _stream_layout(decoder, info, settings)
    inlet.time_correction(RECONNECT_SECONDS)  # The first call is slow, so it is made early.
    inlet.open_stream(RECONNECT_SECONDS)
    log.info(f"Reading '{info.name()}': {len(rows)} channels at {sfreq:g} Hz")
    backlog_samples = backlog_seconds * sfreq if has_stated_rate else _BACKLOG_SAMPLES_WITHOUT_RATE
    max_samples = 2 * ceil(backlog_samples)
    buffer = np.empty((max_samples, info.channel_count()), inlet.value_type)
    last_sample_at = time.monotonic()
    while time.monotonic() - last_sample_at < RECONNECT_SECONDS:
        samples, times = inlet.pull_chunk(
            SILENT_SECONDS, max_samples, buffer, min_samples=1, as_numpy=True
        )
        if len(times):
            yield Chunk(samples[:, rows].T * scale, times.copy(), sfreq)
            last_sample_at = time.monotonic()
        else:
            yield empty_chunk


def _stream_layout(
    decoder: Decoder, info: Any, settings: Files
) -> tuple[list[int], np.ndarray, float]:
    """Work out how to read a stream, from its description and the user's settings.

    Returns:
        The indices of the decoder's channels in the stream, the factors (channel, 1) that convert
        them to microvolts, and the sampling rate in Hz.
    """
    origin, count = f"The stream '{info.name()}'", info.channel_count()
    if info.channel_format() == _import_pylsl().cf_string:
        raise UserError(
            f"{origin} carries markers, not a signal. Give the name of the EEG stream instead."
        )
    stated_sfreq, sfreq = info.nominal_srate(), settings.sfreq or info.nominal_srate()
    if not sfreq:
        raise UserError(f"{origin} does not state its sampling rate. Set data.sfreq, in Hz.")
    if stated_sfreq and abs(stated_sfreq / sfreq - 1) > _RATE_TOLERANCE:
        raise UserError(
            f"{origin} is at {stated_sfreq:g} Hz, but data.sfreq is {sfreq:g}. Remove data.sfreq "
            "to use the stream's own rate."
        )
    names = settings.channels or _channel_field(info, "label")
    if not any(names) and count == len(decoder.channels):
        names = list(decoder.channels)
        log.warning(
            f"{origin} has no channel names, so its channels are taken to be "
            f"{format_list(names)}, in this order. If that is wrong, list the stream's channels "
            "in data.channels."
        )
    if len(names) != count or not any(names):
        raise UserError(
            f"{origin} has {count} channels, but there is not exactly one name for each. List all "
            f"{count} names, in the stream's order, with 'data.channels=[...]'."
        )
    rows = find_decoder_channels(decoder, names, origin)
    if settings.unit:
        scale = np.full(len(rows), MICROVOLTS[settings.unit])
    else:
        units = _channel_field(info, "unit")
        units += [""] * (count - len(units))  # The description may list too few channels.
        scale = np.array([_microvolts_per_unit(units[row]) for row in rows])
    if np.isnan(scale).any():
        log.warning(
            f"{origin} states no unit, so uV is assumed. Set data.unit=uV to confirm this, or set "
            "data.unit to V or mV."
        )
    return rows, np.nan_to_num(scale, nan=1.0)[:, None], sfreq


def _channel_field(info: Any, field: str) -> list[str]:
    """Return one field, such as "label", of every channel in a stream's description.

    pylsl's own getters are avoided, because they print to standard output, which is reserved for
    the decoder's predictions.
    """
    channel, values = info.desc().child("channels").child("channel"), []
    while not channel.empty():
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values


def _microvolts_per_unit(unit: str) -> float:
    """Return the microvolts in one `unit`, or NaN if the unit is unknown.

    MNE-LSL writes a unit as a power of ten of volts, such as "-6".
    """
    return {"0": 1e6, "-3": 1e3, "-6": 1.0}.get(unit) or microvolts_in(unit)


class Outlet:
    """A Lab Streaming Layer (LSL) stream that sends one sample for each decision of a live decoder.

    A sample holds the command's class index, or -1 for no command, and then the probabilities.

    Args:
        name: The name of the new stream.
        classes: The decoder's class names.
    """

    def __init__(self, name: str, classes: tuple[str, ...]) -> None:
        pylsl, self.classes = _import_pylsl(), classes
        info = pylsl.StreamInfo(
            name, "Decisions", 1 + len(classes), 0, "float32", f"mi-lightning {name}"
        )
        info.set_channel_labels(["decision", *(f"p_{label}" for label in classes)])
        self._outlet = pylsl.StreamOutlet(info)

    def send(self, decision: Decision) -> None:
        """Publish a decision. Its probabilities are NaN if the signal was missing."""
        index = -1 if decision.predicted is None else self.classes.index(decision.predicted)
        probabilities = decision.probabilities
        if probabilities is None:
            probabilities = np.full(len(self.classes), np.nan)
        self._outlet.push_sample([index, *probabilities])
