"""From what one of MNE's readers opens to a Content."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.competition import CHANNELS
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    as_text,
    column_markers,
    joins,
    microvolts_in,
    named_row,
)
from mi_lightning.data.formats.electrodes import STIM
from mi_lightning.errors import listing

# What MNE multiplied each channel's stored numbers by, and the microvolts that one stands for.
Units = tuple[np.ndarray, Any]
_TRUNCATED = re.compile(r"Number of records|Invalid tag|outside (the )?data range", re.I)


def in_volts(data: Any) -> Units:
    return np.ones(len(data.ch_names)), 1e6


def in_microvolts(data: Any) -> Units:
    return np.where(np.equal(data.get_channel_types(), "stim"), 1, 1e-6), 1.0


def in_header_units(data: Any) -> Units:
    # MNE takes a unit that is blank or spelt unusually for volts, and has no public way to tell.
    gain = np.asarray(data._raw_extras[0]["units"], float)
    spelt = [microvolts_in(data._orig_units.get(name)) for name in data.ch_names]
    return gain, np.where(gain == 1, spelt, gain * 1e6)


def content_of(
    path: Path,
    config: Files,
    open_file: Callable[[Path], Any],
    units: Callable[[Any], Units],
    code_bits: int = -1,
) -> Content:
    """`open_file` gives a Raw or Epochs. `code_bits` masks the values of a stim channel."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        data = open_file(path)
        is_raw = isinstance(data, mne.io.BaseRaw)
        n_samples = data.n_times if is_raw else len(data.events) * len(data.times)
        memory.require(8.0 * memory.WORKING_COPIES * len(data.ch_names) * n_samples, str(path))
        gain, microvolts = units(data)
        content = Content(
            signal=data.get_data(),
            channels=_names(data.ch_names),
            kinds=data.get_channel_types(),
            microvolts=microvolts,
            sfreq=data.info["sfreq"],
        )
    content.signal /= gain[:, None]
    if is_raw:
        _add_markers(content, data, path, config, code_bits)
    else:
        names = {number: name for name, number in data.event_id.items()}
        content.markers = [Marker(names[n], aliases=(str(n),)) for n in data.events[:, 2]]
        content.start = float(data.tmin)
        if data.metadata is not None and config.named("labels"):
            row = named_row(config, "labels", list(data.metadata), path, "column")
            content.markers = [Marker(as_text(value)) for value in data.metadata.iloc[:, row]]
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message.startswith("Omitted 1 "):  # often the mark that ends the recording
            content.notes.append("a marker lies outside the signal, which may be truncated.")
        elif _TRUNCATED.search(message) and not message.startswith("Limited"):
            end = n_samples / data.info["sfreq"]
            content.notes.append(f"seems truncated: the signal ends at {end:g} s. {message}")
    if data.info["bads"]:
        bad = listing(data.info["bads"])
        content.notes.append(f"marked bad, but kept: {bad}. See data.channels.")
    return content


def _names(names: list[str]) -> list[str]:
    """The competition's 2a files, and exports of them, name only five of their 22 electrodes."""
    if len(names) == 25 and names[:2] == ["EEG-Fz", "EEG-0"] and names[7] == "EEG-C3":
        return [*CHANNELS["2a"], *names[22:]]
    return list(names)


def _add_markers(content: Content, raw: Any, path: Path, config: Files, code_bits: int) -> None:
    sfreq, kinds = raw.info["sfreq"], raw.get_channel_types()
    rows = [r for r, n in enumerate(raw.ch_names) if kinds[r] == "stim" or STIM.fullmatch(n)]
    # Neuromag's single lines are the bits of its sum channel.
    rows = [row for row in rows if raw.ch_names[row] in ("STI 014", "STI101")] or rows
    if config.named("labels"):
        rows = [named_row(config, "labels", raw.ch_names, path, "channel")]
    else:
        content.markers = [
            Marker(
                str(a["description"]).strip(),
                float(a["onset"] - raw.first_time),
                float(a["duration"]) if a["duration"] > 0.25 else None,
            )
            for a in raw.annotations
        ]
    for row in rows:
        kinds[row] = "stim"
        codes = np.nan_to_num(content.signal[row]).round().astype(np.int64) & code_bits
        if n_edges := _clear_edges(codes):
            content.notes.append(
                f"{raw.ch_names[row]} passes through another code as it rises or falls, "
                f"{n_edges} time(s). Those are no markers."
            )
        markers = column_markers(codes, sfreq)
        content.markers += [m for m in markers if m.text != "0" or config.named("labels")]
    content.kinds = kinds
    content.gaps = joins(content.markers)


def _clear_edges(codes: np.ndarray) -> int:
    """A port's lines do not switch at once, so 3 can be 1 for a sample on its way to or from 0."""
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
    values, lengths = codes[starts], np.diff(np.r_[starts, len(codes)])
    before, own, after = values[:-2], values[1:-1], values[2:]
    pulse, held = before | after, np.where(before, lengths[:-2], lengths[2:])
    is_part = (own != 0) & (own & pulse == own) & ((before == 0) | (after == 0))
    edges = 1 + np.flatnonzero(is_part & (lengths[1:-1] <= 2) & (held > 2))
    for edge in edges:
        codes[starts[edge] : starts[edge + 1]] = 0
    return len(edges)
