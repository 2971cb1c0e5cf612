"""This module reads BCI2000's .dat files.

A file has a text header. After it, each sample has its channel values and a vector of "states",
which are bit fields such as the current target. MNE 1.13 is not used, because it ignores the gains,
the channel names and every state except StimulusCode.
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
    index_for_role,
    microvolts_in,
)

_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_LABEL_STATES = ("TargetCode", "StimulusCode")
_NUMBER_AND_UNIT = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(\w*)")


def read(path: Path, config: Files) -> list[Content]:
    """Read a BCI2000 file.

    Args:
        path: The .dat file.
        config: The data settings. `label_column` may name the BCI2000 state
            (a number stored with every sample) that contains the labels.

    Returns:
        A list with the file's one continuous recording.

    Raises:
        NotARecording: If the file has no BCI2000 header.
    """
    header, samples, is_truncated = _read_header_and_samples(path)
    n_channels = samples["signal"].shape[1]
    gains = _parse_quantities(_list_parameter(header, "SourceChGain")[:n_channels])
    microvolts = [gain * microvolts_in(unit.replace("mu", "u") or "uV") for gain, unit in gains]
    stated_offsets = _parse_quantities(_list_parameter(header, "SourceChOffset")[:n_channels])
    offsets = [offset for offset, _ in stated_offsets]
    rate, rate_unit = _parse_quantities(re.findall(r"(?m)\sSamplingRate=\s*(\S+)", header))[0]
    sfreq = rate * 1000 if rate_unit == "kHz" else rate
    names = _list_parameter(header, "ChannelNames")
    content = Content(
        signal=(samples["signal"].astype(float) - (offsets or 0)).T,
        channels=names if len(names) == n_channels else None,
        microvolts=microvolts or np.nan,
        sfreq=sfreq,
    )
    if is_truncated:
        content.notes.append(
            "the file seems truncated: it ends in the middle of a sample, at "
            f"{len(samples) / sfreq:g} s. If the recording was longer, restore the file from a "
            "copy."
        )
    _add_markers(content, header, samples["states"], path, config)
    return [content]


def _read_header_and_samples(path: Path) -> tuple[str, np.ndarray, bool]:
    """Return the header, the samples, and whether the file ends in the middle of a sample.

    The samples are a structured array with the fields `signal` and `states`. `states` contains the
    packed numbers, such as the class code, that BCI2000 stores with every sample.
    """
    file_size = path.stat().st_size
    with path.open("rb") as file:
        layout = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(1000).decode("latin1")))
        if "HeaderLen" not in layout:
            raise NotARecording(
                f"{path} is not a BCI2000 file. If it is a text file, change its ending to .txt."
            )
        # A 2-byte sample becomes an 8-byte float, and filtering keeps several copies of the signal.
        bytes_as_floats = 4 * file_size
        memory.require(memory.WORKING_COPIES * bytes_as_floats, str(path))
        file.seek(0)
        header = file.read(min(int(layout["HeaderLen"]), file_size)).decode("latin1")
        n_channels = int(layout["SourceCh"])
        value_dtype = _DTYPES[layout.get("DataFormat", "int16")]
        n_state_bytes = int(layout.get("StatevectorLen") or layout["StateVectorLength"])
        dtype = np.dtype(
            [("signal", value_dtype, (n_channels,)), ("states", "u1", (n_state_bytes,))]
        )
        n_samples, leftover_bytes = divmod(file_size - len(header), dtype.itemsize)
        return header, np.fromfile(file, dtype, n_samples), leftover_bytes != 0


def _list_parameter(header: str, name: str) -> list[str]:
    """Return the values of the header's list `name`, or [] if the list is absent or is `auto`.

    A list starts with its length, or with its labels in braces. Any default values after the list
    are ignored. For example, `ChannelNames= 2 C3 C4 % % %` returns ["C3", "C4"].
    """
    match = re.search(rf"(?m)\s{name}=[ \t]*(?:(\d+)|\{{([^}}\n]*)\}})(.*)$", header)
    if not match:
        return []
    stated_length, labels, rest = match.groups()
    length = int(stated_length) if stated_length else len(labels.split())
    values = rest.split()[:length]
    if "auto" in values:
        return []
    return [unquote(value, "latin1") for value in values]


def _parse_quantities(values: list[str]) -> list[tuple[float, str]]:
    """Split each text such as `0.1muV` into its number and its unit, and skip any other text."""
    matches = map(_NUMBER_AND_UNIT.fullmatch, values)
    return [(float(match[1]), match[2]) for match in matches if match]


def _add_markers(
    content: Content, header: str, state_vectors: np.ndarray, path: Path, config: Files
) -> None:
    """Set `content.markers` from a BCI2000 state, which is a number stored with every sample.

    The state is the one in `data.label_column`. Without that setting, it is the first of TargetCode
    and StimulusCode that is not always 0. `state_vectors` is (sample, byte).
    """
    definitions = re.findall(r"(?m)^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", header)
    bit_fields = {
        name: (8 * int(byte) + int(bit), int(n_bits)) for name, n_bits, byte, bit in definitions
    }
    sfreq = content.sfreq or 1
    if config.variable_for("labels"):
        names = list(bit_fields)
        name = names[index_for_role(config, "labels", names, path, "state")]
        content.markers = column_markers(_state_values(state_vectors, *bit_fields[name]), sfreq)
        return
    for name in _LABEL_STATES:
        if name not in bit_fields:
            continue
        values = _state_values(state_vectors, *bit_fields[name])
        if values.any():
            # In these states, 0 is the pause between trials.
            content.markers = [m for m in column_markers(values, sfreq) if m.text != "0"]
            content.notes.append(
                f"the labels are read from the BCI2000 state {name}. To use another state, set "
                "data.label_column to its name."
            )
            return


def _state_values(state_vectors: np.ndarray, first_bit: int, n_bits: int) -> np.ndarray:
    """Return the value of one BCI2000 state at each sample.

    A BCI2000 state is a named number, such as TargetCode, that is stored with every sample.
    `state_vectors` (sample, byte) contains the bits of all states, packed together.
    """
    byte, bit = divmod(first_bit, 8)
    # A state has at most 32 bits, so five bytes always contain it.
    bits = np.unpackbits(state_vectors[:, byte : byte + 5], axis=1, bitorder="little")
    bits = bits[:, bit : bit + n_bits]
    return bits @ (1 << np.arange(bits.shape[1]))
