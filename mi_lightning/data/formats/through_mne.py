"""From what one of MNE's readers opens to a Content."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory, on_disk
from mi_lightning.data.formats.competition import CHANNELS
from mi_lightning.data.formats.content import (
    BREAK,
    Content,
    Marker,
    as_text,
    microvolts_in,
    named_row,
    unreadable,
)
from mi_lightning.data.formats.electrodes import STIM, named_like_labels
from mi_lightning.data.formats.triggers import trigger_markers
from mi_lightning.data.trials import CSD_NOTE, CSD_SCALE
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
    open_file: Callable[..., Any],
    units: Callable[[Any], Units],
    code_bits: int = -1,
) -> Content:
    """`open_file` gives a Raw or Epochs. `code_bits` masks the values of a stim channel."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        data = open_file(path)
        is_raw = isinstance(data, mne.io.BaseRaw)
        n_samples = data.n_times if is_raw else len(data.events) * len(data.times)
        n_bytes = 8.0 * len(data.ch_names) * n_samples
        stays_on_disk = is_raw and n_bytes > on_disk.PART_BYTES
        least = 8.0 * n_samples if stays_on_disk else n_bytes
        memory.require(memory.WORKING_COPIES * least, str(path))
        gain, microvolts = units(data)
        content = Content(
            signal=_on_disk(data, gain, path) if stays_on_disk else data.get_data(),
            channels=_names(data.ch_names),
            kinds=data.get_channel_types(),
            microvolts=microvolts,
            sfreq=data.info["sfreq"],
        )
    if not stays_on_disk:
        content.signal /= gain[:, None]
    _accept_csd(content)

    def codes_of(row: int) -> np.ndarray:
        if _is_resampled(data, row):
            with mne.use_log_level("ERROR"):
                stored = open_file(path, include=[data.ch_names[row]]).get_data()[0] / gain[row]
            values = stored[np.arange(n_samples) * len(stored) // n_samples]
        else:
            values = content.signal[row]
        return np.nan_to_num(values).round().astype(np.int64) & code_bits

    if is_raw:
        content.first_sample = int(data.first_samp)
        _add_markers(content, data, path, config, codes_of)
    else:
        names = {number: name for name, number in data.event_id.items()}
        content.markers = [Marker(names[n], aliases=(str(n),)) for n in data.events[:, 2]]
        content.start = float(data.tmin)
        if data.metadata is not None:
            content.metadata = {str(c): np.asarray(v) for c, v in data.metadata.items()}
        if data.metadata is not None and config.named("labels"):
            row = named_row(config, "labels", list(data.metadata), path, "column")
            content.markers = [Marker(as_text(value)) for value in data.metadata.iloc[:, row]]
            del content.metadata[str(data.metadata.columns[row])]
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


def _on_disk(raw: Any, gain: np.ndarray, path: Path) -> Any:
    def read(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        try:
            samples = raw.get_data(rows, start, stop, verbose="ERROR")
        except (OSError, RuntimeError, ValueError, AssertionError) as error:
            raise unreadable(path, error) from error
        samples /= gain[rows, None]
        return samples

    return on_disk.SignalOnDisk(read, (len(raw.ch_names), int(raw.n_times)), str(path))


def _accept_csd(content: Content) -> None:
    """Current source density is EEG after a spatial filter. MNE stores it in V/m²."""
    kinds = content.kinds or []
    if "csd" in kinds and "eeg" not in kinds:
        content.microvolts = np.where(np.equal(kinds, "csd"), CSD_SCALE, content.microvolts)
        content.kinds = ["eeg" if kind == "csd" else kind for kind in kinds]
        content.notes.append(CSD_NOTE)


def _is_resampled(raw: Any, row: int) -> bool:
    """MNE brings a slower channel of an EDF or GDF file up to the rate, which makes pulses ring."""
    header = raw._raw_extras[0]
    if "max_samp" not in header or row in header["stim_channel_idxs"]:
        return False
    return bool(header["n_samps"][header["sel"][row]] < header["max_samp"])


def _add_markers(
    content: Content, raw: Any, path: Path, config: Files, codes_of: Callable[[int], np.ndarray]
) -> None:
    annotations = [
        Marker(
            str(a["description"]).strip(),
            float(a["onset"] - raw.first_time),
            float(a["duration"]) if a["duration"] > 0.25 else None,
        )
        for a in raw.annotations
    ]
    content.add_breaks(annotations)
    names, kinds = raw.ch_names, content.kinds or []

    def add_channel(row: int) -> None:
        kinds[row] = "stim"
        content.markers += trigger_markers(codes_of(row), names[row], content, config)

    if config.named("labels"):
        return add_channel(named_row(config, "labels", names, path, "channel"))
    content.markers = list(annotations)
    rows = [row for row, name in enumerate(names) if kinds[row] == "stim" or STIM.fullmatch(name)]
    # Neuromag's single lines are the bits of its sum channel.
    for row in [row for row in rows if names[row] in ("STI 014", "STI101")] or rows:
        add_channel(row)
    counts = Counter(marker.text for marker in content.markers if not BREAK.search(marker.text))
    has_cues = max(counts.values(), default=0) > 1 or bool(set(config.markers) & set(counts))
    for row in named_like_labels(names):
        if row in rows or not 0 < np.mean(np.diff(codes_of(row)) != 0) < 0.1:
            continue
        if has_cues:
            content.notes.append(f"the codes in {names[row]} are not used; see data.label_column.")
        else:
            add_channel(row)
            content.notes.append(f"the labels are channel {names[row]}; data.label_column chooses.")
        return
