"""This module reads EDF, EDF+ and BioSemi's BDF files.

The event markers come from the file's annotations and from the codes in its trigger channel.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import MAX_PULSE_SECONDS, Content, Marker
from mi_lightning.data.formats.through_mne import MarkerOutsideNote, content_of, scaling_from_header
from mi_lightning.errors import format_list

_ANNOTATION = re.compile(r"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)\0")
# The header has one block of this size for the file, and as many bytes again for each channel.
_HEADER_BYTES = 256
# These are fields of the file's block. The variant is `EDF+D` or `BDF+D` if the file has pauses.
_VARIANT_FIELD = slice(192, 197)
_RECORD_SECONDS_FIELD = slice(244, 252)
_N_CHANNELS_FIELD = slice(252, 256)


class _Annotation(NamedTuple):
    """One entry of an EDF+ annotation channel, with its onset and duration in seconds as text."""

    onset: str
    duration: str
    texts: list[str]


def read(path: Path, config: Files) -> list[Content]:
    """Read an EDF, EDF+ or BDF file.

    Args:
        path: The .edf or .bdf file.
        config: The data settings.

    Returns:
        A list with the file's one continuous recording.
    """
    # In BDF, only the lower 16 bits of the status channel are the event code. The upper bits report
    # the amplifier's state. The mask -1 keeps all bits.
    code_mask = 0xFFFF if path.suffix.lower() == ".bdf" else -1
    content = content_of(path, config, _open, units=scaling_from_header, code_mask=code_mask)
    with path.open("rb") as file:
        variant = file.read(_HEADER_BYTES)[_VARIANT_FIELD]
    is_discontinuous = variant.endswith(b"DF+D")  # This matches `EDF+D` and `BDF+D`.
    if is_discontinuous:
        _correct_for_pauses(content, path, config)
    return [content]


def _open(path: Path, **options: Any) -> Any:
    """Open the file with MNE, and try Latin-1 if its annotations are not UTF-8."""
    try:
        return mne.io.read_raw(path, **options)
    except Exception as error:
        if "latin1" not in str(error):
            raise
        return mne.io.read_raw(path, encoding="latin1", **options)


def _correct_for_pauses(content: Content, path: Path, config: Files) -> None:
    """Store the pauses of a discontinuous (EDF+D) file in `content.gaps`, and correct the markers.

    The file consists of short blocks of samples, called records, each with its own start time. MNE
    joins the records without the pauses, but leaves the annotations at their original times. So
    after a pause of 5 s, every annotation must move 5 s earlier.
    """
    record_seconds, records = _read_annotations(path)
    starts = np.array([float(record[0].onset) for record in records])
    half_sample = 0.5 / (content.sfreq or 1)
    records_after_pause = np.flatnonzero(abs(np.diff(starts) - record_seconds) > half_sample) + 1
    if not len(records_after_pause):
        return
    content.gaps = (records_after_pause * record_seconds).tolist()
    pauses = format_list((f"{gap:g} s" for gap in content.gaps), 5)
    content.notes.append(
        f"the recording has pauses at {pauses}. A trial that crosses a pause is not used."
    )
    # The joined signal is shorter than the session was, so MNE may have warned that the last
    # annotations come after its end. That warning is false, and is removed.
    content.notes = [note for note in content.notes if not isinstance(note, MarkerOutsideNote)]
    # If the user chose a channel of labels, no marker comes from an annotation, so none must move.
    if config.variable_for("labels"):
        return

    annotations = [annotation for record in records for annotation in record]
    markers, dropped = _place_annotations(annotations, starts, record_seconds)
    # The markers of a stim channel are at the right samples already.
    annotated = {text for annotation in annotations for text in annotation.texts}
    content.markers = markers + [m for m in content.markers if m.text not in annotated]
    if dropped:
        content.notes.append(
            f"dropped {len(dropped)} marker(s) in a pause: {format_list(dropped, 5)}. No EEG was "
            "recorded at those times."
        )


def _place_annotations(
    annotations: list[_Annotation], record_starts: np.ndarray, record_seconds: float
) -> tuple[list[Marker], list[str]]:
    """Convert the annotations of a recording that was paused at times to markers.

    The signal is stored in blocks of samples, called records, which are joined without the pauses.
    So each onset is moved earlier by the length of the pauses before it.

    Args:
        annotations: The annotations, with onsets that include the pauses.
        record_starts: The time at which each record starts, including the pauses.
        record_seconds: The length of one record.

    Returns:
        The markers, and a description of each annotation that was dropped for being in a pause.
    """
    markers, dropped = [], []
    for annotation in annotations:
        onset, duration = float(annotation.onset), float(annotation.duration or 0)
        has_duration = duration > MAX_PULSE_SECONDS  # A shorter event only marks a moment.
        record = max(int(np.searchsorted(record_starts, onset, "right")) - 1, 0)
        seconds_into_record = onset - float(record_starts[record])
        for text in filter(None, annotation.texts):
            if seconds_into_record < record_seconds:
                new_onset = record * record_seconds + seconds_into_record
                markers.append(Marker(text, new_onset, duration if has_duration else None))
            else:
                dropped.append(f"'{text}' at {onset:g} s")
    return markers, dropped


def _read_annotations(path: Path) -> tuple[float, list[list[_Annotation]]]:
    """Return the seconds in one record (a block of samples), and each record's annotations.

    The onset of a record's first annotation is the time at which that record starts.
    """
    data = np.memmap(path, np.uint8, "r")
    record_seconds = float(bytes(data[_RECORD_SECONDS_FIELD]))
    n_channels = int(bytes(data[_N_CHANNELS_FIELD]))
    bytes_per_sample = 3 if path.suffix.lower() == ".bdf" else 2
    header_end = _HEADER_BYTES * (n_channels + 1)
    channel_header = bytes(data[_HEADER_BYTES:header_end])
    # The header stores one field for all channels, then the next field, and so on. The label is the
    # first field. The fields before the number of samples in a record take 216 bytes per channel.
    labels = _channel_field(channel_header, n_channels, offset=0, n_bytes=16)
    sample_counts = _channel_field(channel_header, n_channels, offset=216, n_bytes=8)
    channel_bytes = [bytes_per_sample * int(count) for count in sample_counts]
    record_bytes = sum(channel_bytes)

    body = data[header_end:]
    whole_records = body[: len(body) // record_bytes * record_bytes].reshape(-1, record_bytes)
    # An annotation channel has the label `EDF Annotations` or `BDF Annotations`.
    is_annotation = np.repeat([b"DF Annotations" in label for label in labels], channel_bytes)
    texts = (bytes(record).decode(errors="replace") for record in whole_records[:, is_annotation])
    return record_seconds, [_parse_annotations(text) for text in texts]


def _channel_field(header: bytes, n_channels: int, offset: int, n_bytes: int) -> list[bytes]:
    """Return each channel's value of one field in the channel part of an EDF header.

    The field has `n_bytes` per channel. The fields before it take `offset` bytes per channel.
    """
    start = offset * n_channels
    return [header[start + i * n_bytes : start + (i + 1) * n_bytes] for i in range(n_channels)]


def _parse_annotations(record_text: str) -> list[_Annotation]:
    """Split the annotation text of one EDF record (a block of samples) into annotations."""
    return [
        _Annotation(onset, duration, [text.strip() for text in texts.split("\x14")])
        for onset, duration, texts in _ANNOTATION.findall(record_text)
    ]
