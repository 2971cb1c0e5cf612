"""BCI2000's .dat: a text header, then each sample's channels and its vector of states.

MNE 1.13 reads it without the gains, the channels' names or any state but StimulusCode.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import (
    Content,
    NotARecording,
    column_markers,
    microvolts_in,
    named_row,
)

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_LABEL_STATES = ("TargetCode", "StimulusCode")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(\w*)")


def read(path: Path, config: Files) -> list[Content]:
    size = path.stat().st_size
    with path.open("rb") as file:
        sizes = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(1000).decode("latin1")))
        if "HeaderLen" not in sizes:
            raise NotARecording(f"{path} is not a BCI2000 file. If it is text, name it .txt.")
        memory.require(4 * memory.WORKING_COPIES * size, str(path))
        file.seek(0)
        header = file.read(min(int(sizes["HeaderLen"]), size)).decode("latin1")
        count, kind = int(sizes["SourceCh"]), _TYPES[sizes.get("DataFormat", "int16")]
        n_states = int(sizes.get("StatevectorLen") or sizes["StateVectorLength"])
        row = np.dtype([("signal", kind, (count,)), ("states", "u1", (n_states,))])
        n_samples, rest = divmod(size - len(header), row.itemsize)
        rows = np.fromfile(file, row, n_samples)
    gains = _quantities(_listed(header, "SourceChGain")[:count])
    offsets = [offset for offset, _ in _quantities(_listed(header, "SourceChOffset")[:count])]
    rate, prefix = _quantities(re.findall(r"(?m)\sSamplingRate=\s*(\S+)", header))[0]
    names = _listed(header, "ChannelNames")
    content = Content(
        signal=(rows["signal"].astype(float) - (offsets or 0)).T,
        channels=names if len(names) == count else None,
        microvolts=[g * microvolts_in(u.replace("mu", "u") or "uV") for g, u in gains] or np.nan,
        sfreq=rate * (1000 if prefix == "kHz" else 1),
    )
    if rest:
        content.notes.append(f"seems truncated: the signal ends at {n_samples / rate:g} s.")
    _add_markers(content, header, rows["states"], path, config)
    return [content]


def _listed(header: str, name: str) -> list[str]:
    """A list starts with its length, or with its labels in braces; its defaults follow it."""
    found = re.search(rf"(?m)\s{name}=[ \t]*(?:(\d+)|\{{([^}}\n]*)\}})(.*)$", header)
    if not found:
        return []
    values = found[3].split()[: int(found[1] or len(found[2].split()))]
    return [] if "auto" in values else [unquote(value, "latin1") for value in values]


def _quantities(values: list[str]) -> list[tuple[float, str]]:
    return [(float(m[1]), m[2]) for value in values if (m := _QUANTITY.fullmatch(value))]


def _add_markers(
    content: Content, header: str, vectors: np.ndarray, path: Path, config: Files
) -> None:
    lines = re.findall(r"(?m)^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", header)
    places = {name: (8 * int(byte) + int(bit), int(length)) for name, length, byte, bit in lines}

    def state(name: str) -> np.ndarray:
        first, length = places[name]
        bits = np.unpackbits(vectors[:, first // 8 : first // 8 + 5], axis=1, bitorder="little")
        bits = bits[:, first % 8 :][:, :length]
        return bits @ (1 << np.arange(bits.shape[1]))

    names = [name for name in _LABEL_STATES if name in places and state(name).any()]
    if config.named("labels"):
        names = [list(places)[named_row(config, "labels", list(places), path, "state")]]
    if names:
        content.markers = column_markers(state(names[0]), content.sfreq or 1)
        if not config.named("labels"):  # there 0 is the pause between trials
            content.markers = [marker for marker in content.markers if marker.text != "0"]
            content.notes.append(f"the labels are the state {names[0]}; data.label_column chooses.")
