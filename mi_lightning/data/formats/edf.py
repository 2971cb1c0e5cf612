"""EDF, EDF+ and BioSemi's BDF. Markers are annotations, and the codes of a stim channel."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, Marker
from mi_lightning.data.formats.through_mne import content_of, in_header_units
from mi_lightning.errors import listing

_ANNOTATION = re.compile(r"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)\0")


def read(path: Path, config: Files) -> list[Content]:
    # In BDF the upper bits of the status channel report the amplifier's state.
    code_bits = 0xFFFF if path.suffix.lower() == ".bdf" else -1
    content = content_of(path, config, _open, in_header_units, code_bits)
    with path.open("rb") as file:
        if file.read(197).endswith(b"DF+D"):
            _close_pauses(content, path, config)
    return [content]


def _open(path: Path, **options: Any) -> Any:
    try:
        return mne.io.read_raw(path, **options)
    except Exception as error:
        if "latin1" not in str(error):
            raise
        return mne.io.read_raw(path, encoding="latin1", **options)


def _close_pauses(content: Content, path: Path, config: Files) -> None:
    """In EDF+D each record states its time. MNE joins the records, but leaves the annotations."""
    seconds, records = _annotations(path)
    starts = np.array([float(record[0][0]) for record in records])
    paused = np.flatnonzero(abs(np.diff(starts) - seconds) > 0.5 / (content.sfreq or 1)) + 1
    if not len(paused):
        return
    content.gaps = (paused * seconds).tolist()
    content.notes.append(f"has pauses at {listing((f'{t:g} s' for t in content.gaps), 5)}.")
    content.notes[:] = [note for note in content.notes if "outside" not in note]
    if config.named("labels"):
        return
    markers, lost = [], []
    for onset, duration, texts in (entry for record in records for entry in record):
        record = max(int(np.searchsorted(starts, float(onset), "right")) - 1, 0)
        within, lasts = float(onset) - float(starts[record]), float(duration or 0)
        for text in filter(None, map(str.strip, texts.split("\x14"))):
            if within < seconds:
                markers.append(
                    Marker(text, record * seconds + within, lasts if lasts > 0.25 else None)
                )
            else:
                lost.append(f"'{text}' at {float(onset):g} s")
    # The codes of a stim channel are on their samples already.
    annotated = {
        text.strip() for record in records for entry in record for text in entry[2].split("\x14")
    }
    content.markers = markers + [m for m in content.markers if m.text not in annotated]
    if lost:
        content.notes.append(f"dropped {len(lost)} marker(s) in a pause: {listing(lost, 5)}.")


def _annotations(path: Path) -> tuple[float, list[list[tuple[str, str, str]]]]:
    """A record's duration, and each record's onsets, durations and texts. The first is its own."""
    data = np.memmap(path, np.uint8, "r")
    count, width = int(bytes(data[252:256])), 3 if path.suffix.lower() == ".bdf" else 2
    fields = bytes(data[256 : 256 * (count + 1)])
    sizes = [width * int(fields[216 * count + 8 * i :][:8]) for i in range(count)]
    body = data[256 * (count + 1) :]
    rows = body[: len(body) // sum(sizes) * sum(sizes)].reshape(-1, sum(sizes))
    kept = np.repeat([b"DF Annotations" in fields[16 * i :][:16] for i in range(count)], sizes)
    texts = (bytes(row).decode(errors="replace") for row in rows[:, kept])
    return float(bytes(data[244:252])), [_ANNOTATION.findall(text) for text in texts]
