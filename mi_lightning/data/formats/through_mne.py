"""This module converts MNE's Raw or Epochs to a `Content`, this package's form of a recording."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory, on_disk
from mi_lightning.data.formats.competition import CHANNELS
from mi_lightning.data.formats.content import (
    BREAK_MARKER,
    MAX_PULSE_SECONDS,
    Content,
    Marker,
    NoteOnUnusedData,
    as_text,
    index_for_role,
    microvolts_in,
    unreadable_error,
)
from mi_lightning.data.formats.electrodes import STIM_CHANNEL, named_like_labels
from mi_lightning.data.formats.triggers import trigger_markers
from mi_lightning.data.trials import CSD_NOTE, CSD_SCALE
from mi_lightning.errors import format_list

_TRUNCATION_WARNING = re.compile(r"Number of records|Invalid tag|outside (the )?data range", re.I)
_NEUROMAG_SUM_CHANNELS = ("STI 014", "STI101")


class Scaling(NamedTuple):
    """How the numbers that a file stores relate to MNE's values and to microvolts.

    Attributes:
        mne_gain: For each channel, the factor by which MNE multiplied the stored numbers.
        microvolts_per_unit: The microvolts that a stored 1 stands for, such as 1000 for a file in
            millivolts. This is one number, or one for each channel. It is NaN if unknown.
    """

    mne_gain: np.ndarray
    microvolts_per_unit: Any


class MarkerOutsideNote(str):
    """A note for the user that MNE found event markers outside the time span of the EEG.

    A file reader that knows the reason may remove this note.
    """


def scaling_of_volt_file(data: Any) -> Scaling:
    """Return the scaling of a file that stores volts. MNE leaves such values as they are.

    `data` is a Raw or an Epochs.
    """
    return Scaling(mne_gain=np.ones(len(data.ch_names)), microvolts_per_unit=1e6)


def scaling_of_microvolt_file(data: Any) -> Scaling:
    """Return the conversion factors for a file that stores microvolts. `data` is a Raw or Epochs.

    - `mne_gain` converts a stored number to MNE's value. It is 1e-6 (to volts), or 1 for triggers.
    - `microvolts_per_unit` converts a stored number to µV, so it is 1.
    """
    is_stim = np.equal(data.get_channel_types(), "stim")
    return Scaling(mne_gain=np.where(is_stim, 1, 1e-6), microvolts_per_unit=1.0)


def scaling_from_header(raw: Any) -> Scaling:
    """Return two factors for each channel of a file, such as EDF, whose header states the units.

    A stored number times `mne_gain` is MNE's value. The same number times `microvolts_per_unit` is
    in µV. Both are needed, because MNE's value is not in volts if MNE does not know the unit.
    """
    # MNE has no public way to get the gains or the header's units, so private fields are read.
    gain = np.asarray(raw._raw_extras[0]["units"], float)
    # MNE converts to volts, so its gain shows the unit: a gain of 1e-3 means millivolts.
    microvolts_from_gain = gain * 1e6
    # But MNE also uses a gain of 1 for a blank or oddly spelt unit. Then the header's text decides.
    microvolts_from_text = [microvolts_in(raw._orig_units.get(name)) for name in raw.ch_names]
    microvolts_per_unit = np.where(gain == 1, microvolts_from_text, microvolts_from_gain)
    return Scaling(gain, microvolts_per_unit)


def content_of(
    path: Path,
    config: Files,
    open_file: Callable[..., Any],
    units: Callable[[Any], Scaling],
    code_mask: int = -1,
) -> Content:
    """Read a file with one of MNE's readers.

    Args:
        path: The file.
        config: The data settings.
        open_file: The reader. It takes `path`, and returns a Raw or an Epochs.
        units: A function, such as `scaling_of_volt_file`, that takes the Raw or Epochs and says how
            its values are scaled.
        code_mask: The bits of a stim channel that hold the event code. The default keeps all.

    Returns:
        The recording, with its values as the file stores them. A long continuous signal is not
        loaded. Its parts are read from disk when they are needed.
    """
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        data = open_file(path)
        is_raw = isinstance(data, mne.io.BaseRaw)
        n_samples = data.n_times if is_raw else len(data.events) * len(data.times)
        n_bytes = 8.0 * len(data.ch_names) * n_samples
        stays_on_disk = is_raw and n_bytes > on_disk.PART_BYTES
        bytes_per_channel = 8.0 * n_samples  # A float64 has 8 bytes.
        bytes_in_memory = bytes_per_channel if stays_on_disk else n_bytes
        memory.require(memory.WORKING_COPIES * bytes_in_memory, str(path))
        # MNE multiplied the stored numbers by `gain`, usually to get volts. That is undone below.
        # A later step multiplies the signal by `microvolts_per_unit` to get µV.
        gain, microvolts_per_unit = units(data)
        content = Content(
            signal=_signal_on_disk(data, gain, path) if stays_on_disk else data.get_data(),
            channels=_restore_bci_competition_names(data.ch_names),
            channel_types=data.get_channel_types(),
            microvolts=microvolts_per_unit,
            sfreq=data.info["sfreq"],
        )
    if not stays_on_disk:
        content.signal /= gain[:, None]
    _use_current_source_density_as_eeg(content)

    def read_codes(row: int) -> np.ndarray:
        """Return a channel's samples as integer event codes."""
        if _is_resampled(data, row):
            # MNE's upsampling distorts the codes. So the channel is read again at its own rate,
            # and is stretched to the signal's length by repeating its samples.
            with mne.use_log_level("ERROR"):
                stored = open_file(path, include=[data.ch_names[row]]).get_data()[0] / gain[row]
            stored_indices = np.arange(n_samples) * len(stored) // n_samples
            values = stored[stored_indices]
        else:
            values = content.signal[row]
        return np.nan_to_num(values).round().astype(np.int64) & code_mask

    if is_raw:
        content.first_sample = int(data.first_samp)
        _add_raw_markers(content, data, path, config, read_codes)
    else:
        _add_epoch_markers(content, data, path, config)
    mne_warnings = [str(warning.message) for warning in caught]
    content.notes += _truncation_notes(mne_warnings, n_samples / data.info["sfreq"])
    if data.info["bads"]:
        content.notes.append(
            "these channels are marked bad in the file, but they are still used: "
            f"{format_list(data.info['bads'])}. To exclude them, list the good channels in "
            "data.channels."
        )
    return content


def _truncation_notes(mne_warnings: list[str], duration: float) -> list[str]:
    """Return a note for each of MNE's warnings that suggests a truncated file.

    The warnings look like these:

    - "Limited 2 annotation(s) that were expanding outside the data range."
    - "Omitted 1 annotation(s) that were outside data range."
    - "Number of records from the header does not match the file size ..."

    A note about markers outside the signal gets the type `MarkerOutsideNote`. The EDF reader
    removes notes of that type if the recording was paused, because a pause causes the same warning.
    """
    notes = []
    for warning in dict.fromkeys(mne_warnings):
        if warning.startswith("Limited"):  # MNE only shortened a marker to fit into the signal.
            continue
        if warning.startswith("Omitted 1 "):  # This is often the marker that ends the recording.
            note = (
                "one marker is outside the signal. This is harmless if it only marks the end of "
                "the recording. Otherwise, the file may be truncated."
            )
        elif _TRUNCATION_WARNING.search(warning):
            note = (
                f"the file seems truncated: the signal ends at {duration:g} s. If the recording "
                f"was longer, restore the file from a copy. MNE reports: {warning}"
            )
        else:
            continue
        notes.append(MarkerOutsideNote(note) if "outside" in warning else note)
    return notes


def _restore_bci_competition_names(names: list[str]) -> list[str]:
    """Return the channel names, with the missing names of a BCI Competition IV 2a file filled in.

    Those files have real names for only five of their 22 electrodes. The others are called `EEG-0`,
    `EEG-1` and so on. The names of any other file are returned unchanged.
    """
    if len(names) == 25 and names[:2] == ["EEG-Fz", "EEG-0"] and names[7] == "EEG-C3":
        return [*CHANNELS["2a"], *names[22:]]
    return list(names)


def _signal_on_disk(raw: Any, gain: np.ndarray, path: Path) -> Any:
    """Return a signal that reads its stored values from `raw` only when it is indexed."""

    def read(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Read the channels `rows` from sample `start` up to `stop`, and undo MNE's scaling."""
        try:
            samples = raw.get_data(rows, start, stop, verbose="ERROR")
        except (OSError, RuntimeError, ValueError, AssertionError) as error:
            raise unreadable_error(path, error) from error
        samples /= gain[rows, None]
        return samples

    return on_disk.SignalOnDisk(read, (len(raw.ch_names), int(raw.n_times)), str(path))


def _use_current_source_density_as_eeg(content: Content) -> None:
    """Use current source density (CSD) channels as EEG, if the recording has no other EEG.

    CSD channels are EEG after a spatial filter, and MNE stores them in V/m².
    """
    types = content.channel_types or []
    if "csd" in types and "eeg" not in types:
        # `content.microvolts` is not the signal, but the factor that converts it to microvolts.
        content.microvolts = np.where(np.equal(types, "csd"), CSD_SCALE, content.microvolts)
        content.channel_types = ["eeg" if kind == "csd" else kind for kind in types]
        content.notes.append(CSD_NOTE)


def _is_resampled(raw: Any, row: int) -> bool:
    """Return whether MNE upsampled the channel at index `row` in a way that distorts its pulses.

    In an EDF or GDF file, MNE upsamples the slower channels to the rate of the fastest one.
    """
    header = raw._raw_extras[0]  # MNE has no public way to get each channel's own rate.
    # Only EDF-like headers have "max_samp". MNE keeps the pulses of its stim channels intact.
    if "max_samp" not in header or row in header["stim_channel_idxs"]:
        return False
    index_in_file = header["sel"][row]
    # These count the samples per data block, for this channel and for the fastest one.
    return bool(header["n_samps"][index_in_file] < header["max_samp"])


def _add_epoch_markers(content: Content, epochs: Any, path: Path, config: Files) -> None:
    """Copy the labels, the start time and the metadata of MNE's `epochs` to `content`.

    An epoch's label is the name of its event, unless `data.label_column` chooses a metadata column.
    """
    names = {number: name for name, number in epochs.event_id.items()}
    content.markers = [Marker(names[code], aliases=(str(code),)) for code in epochs.events[:, 2]]
    content.trial_start_seconds = float(epochs.tmin)
    metadata = epochs.metadata
    if metadata is None:
        return
    content.metadata = {str(name): np.asarray(values) for name, values in metadata.items()}
    if config.variable_for("labels"):  # This is `data.label_column`, or `data.variables.labels`.
        column = index_for_role(config, "labels", list(metadata), path, "column")
        content.markers = [Marker(as_text(value)) for value in metadata.iloc[:, column]]
        del content.metadata[str(metadata.columns[column])]


def _add_raw_markers(
    content: Content, raw: Any, path: Path, config: Files, read_codes: Callable[[int], np.ndarray]
) -> None:
    """Set `content.markers` for a continuous recording.

    If the user chose a channel of labels, the markers come only from that channel. Otherwise they
    come from the annotations and the stim channels. If none of those markers looks like a cue, a
    channel with a name such as `label` is used as well.

    `read_codes` receives a channel's index, and returns that channel's samples as integers.
    """
    annotations = _annotation_markers(raw)
    content.add_interruptions(annotations)
    names, types = raw.ch_names, content.channel_types or []

    def add_markers_of_channel(row: int) -> None:
        """Treat the channel at index `row` as a stim channel, and add its codes as markers."""
        types[row] = "stim"
        content.markers += trigger_markers(read_codes(row), names[row], content, config)

    if config.variable_for("labels"):
        add_markers_of_channel(index_for_role(config, "labels", names, path, "channel"))
        return
    content.markers = list(annotations)
    stim_rows = [
        row
        for row, name in enumerate(names)
        if types[row] == "stim" or STIM_CHANNEL.fullmatch(name)
    ]
    # Neuromag (MEG) systems have a stim channel for each bit of the code, and a sum channel with
    # the whole code. If there is a sum channel, the others would only repeat its events.
    sum_rows = [row for row in stim_rows if names[row] in _NEUROMAG_SUM_CHANNELS]
    for row in sum_rows or stim_rows:
        add_markers_of_channel(row)

    # A marker looks like a cue if it occurs more than once, or if `data.events` lists it.
    counts = Counter(m.text for m in content.markers if not BREAK_MARKER.search(m.text))
    has_cues = max(counts.values(), default=0) > 1 or bool(set(config.markers) & set(counts))
    label_rows = (
        row
        for row in named_like_labels(names)
        if row not in stim_rows and _changes_rarely(read_codes(row))
    )
    label_row = next(label_rows, None)  # Only the likeliest such channel is considered.
    if label_row is None:
        return
    if has_cues:
        note = (
            f"the codes in the channel {names[label_row]} are not used, because the file has other "
            "markers. If those codes are the labels, set data.label_column to that channel."
        )
        content.notes.append(NoteOnUnusedData(note))
    else:
        add_markers_of_channel(label_row)
        content.notes.append(
            f"the labels are read from channel {names[label_row]}. To use another channel, set "
            "data.label_column to its name."
        )


def _annotation_markers(raw: Any) -> list[Marker]:
    """Convert MNE's annotations to markers, timed from the first sample.

    A very short annotation is a trigger pulse. It only marks a moment, so it gets no duration.
    """
    return [
        Marker(
            str(annotation["description"]).strip(),
            float(annotation["onset"] - raw.first_time),
            float(annotation["duration"]) if annotation["duration"] > MAX_PULSE_SECONDS else None,
        )
        for annotation in raw.annotations
    ]


def _changes_rarely(codes: np.ndarray) -> bool:
    """Return whether a channel's value changes at least once, but at under 10% of its samples."""
    return bool(0 < np.mean(np.diff(codes) != 0) < 0.1)
