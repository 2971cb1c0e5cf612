"""From a file's variables to its recordings, with all that the file states about them."""

import re
import shlex
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.continuous import arrange_continuous
from mi_lightning.data.formats.arrays.cut import arrange_trials, unfolded, unused_vectors
from mi_lightning.data.formats.arrays.parts import find_parts
from mi_lightning.data.formats.arrays.per_trial import METADATA_PREFIX, divide
from mi_lightning.data.formats.arrays.roles import (
    SPLITS,
    Part,
    as_array,
    is_numeric,
    leaf,
    rank,
    texts,
)
from mi_lightning.data.formats.competition import CHANNELS, CLASSES, FILE_NAME
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    SettingMismatchError,
    microvolts_in,
    words,
)
from mi_lightning.data.formats.electrodes import is_electrode, is_plainly_electrode
from mi_lightning.errors import UserError, listing

_PLAIN_NAMES = {"data", "x", "eeg", "label", "labels", "y", "events"}


def arrange(held: dict[str, Any], path: Path, config: Files) -> list[Content]:
    columns = [name for name in held if name.startswith(METADATA_PREFIX)]
    metadata = {name.removeprefix(METADATA_PREFIX): held[name] for name in columns}
    parts, notes = find_parts({n: v for n, v in held.items() if n not in columns}, path, config)
    contents = [content for part in parts for content in _contents(part, metadata)]
    contents[0].notes += notes
    return contents


def _contents(part: Part, metadata: dict[str, np.ndarray]) -> list[Content]:
    content = Content(signal=np.empty(0), used={"variables.signal"})
    if isinstance(part.signal, np.ndarray) and part.signal.ndim > 3 and not part.config.axes:
        part.signal = np.squeeze(part.signal)  # as (trial, 1, channel, time), for a network
    _add_stated(part, content)
    owners = {}
    if getattr(part.signal, "ndim", 0) == 2 and part.config.axes:
        part.signal = unfolded(part, content)
    if getattr(part.signal, "ndim", 0) == 2:
        arrange_continuous(part, content)
    else:
        owners = arrange_trials(part, content)
    n_channels = content.signal.shape[-2]
    if content.channels and len(content.channels) != n_channels:
        raise SettingMismatchError(
            f"{part.path} names {len(content.channels)} channels, but its signal has {n_channels}. "
            "See data.variables.channels and data.axes.",
            "axes",
        )
    if np.size(content.microvolts) not in (1, n_channels):
        content.microvolts = np.nan
    if part.of_class:
        _name_class(part, content)
    else:
        content.part = "_".join(part.tag)
    _recognise_competition(part, content)
    said = {"signal": part.name} | {
        r: n for r, n in part.taken.items() if r in ("labels", "onsets")
    }
    if not {name.lower() for name in said.values()} <= _PLAIN_NAMES:
        roles = ",".join(f"{role}:{name}" for role, name in said.items())
        content.notes.insert(0, f"read as {shlex.quote(f'data.variables={{{roles}}}')}.")
    unused = [
        n for n, v in part.held.items() if n not in part.taken.values() and as_array(v).size > 1
    ]
    if unused and not content.markers:
        content.notes.append(f"no labels are evident; variables not used: {listing(unused, 12)}.")
    for name, flags in part.candidates("rejected"):
        if flags.shape == (len(content.markers),) and (count := np.sum(flags == 1)):
            content.notes.append(f"'{name}' marks {count} trial(s). They are kept.")
    if content.signal.ndim == 2:
        return [content]
    content.metadata = unused_vectors(part) | metadata
    return divide(content, owners, part.path, part.config)


def _are_channels(name: str, names: list[str], part: Part) -> bool:
    """FieldTrip, BioSig and EEGLAB call their channels' names labels."""
    if part.config.named("channels") or not re.fullmatch(r"(?i)labels?|names?", leaf(name)):
        return True
    if "ch" in name.lower() or leaf(part.name) == "trial":
        return True
    return len(set(names)) == len(names) and sum(map(is_electrode, names)) > 0.4 * len(names)


def _add_stated(part: Part, content: Content) -> None:
    electrodes = (
        (name, values)
        for name, values in part.unnamed()
        if values.ndim == 1
        and values.dtype.kind in "US"
        and values.size in getattr(part.signal, "shape", ())
        if all(map(is_plainly_electrode, texts(values)))
    )
    for name, values in chain(part.candidates("channels"), electrodes):
        repeated = values.ndim == 2 and (values == values[0]).all()  # with every trial
        names = texts(values[0] if repeated else values)
        if values.dtype.kind in "US" and _are_channels(name, names, part):
            part.take("channels", name, content)
            content.channels = names
            break
    for name, values in part.candidates("sfreq"):
        part.take("sfreq", name, content)
        content.sfreq = float(texts(values)[0].lower().removesuffix("hz") or "nan")
        if not 0 < content.sfreq < np.inf:
            raise UserError(f"{part.path}: '{name}' is {content.sfreq:g}, not a rate in Hz.")
        break
    for _, values in part.candidates("unit"):
        if not is_numeric(values):
            content.microvolts = [microvolts_in(unit) for unit in texts(values)]
            return
    if (
        part.name == "cnt"
        and getattr(part.signal, "dtype", None) == np.int16
        and "nfo.fs" in part.held
    ):
        content.microvolts = 0.1
        content.notes.append("'cnt' is read in steps of 0.1 µV, as the Berlin group stores it.")


def _name_class(part: Part, content: Content) -> None:
    """An array for each class. It may have pulses or onsets that say where its trials start."""
    if len({marker.text for marker in content.markers} - {"0"}) > 1:
        content.part = "_".join(part.tag)
        return
    *structs, last = part.name.split(".")
    text = structs[-1] if structs and rank(last, "signal") is not None else last
    spelt = words(text)
    phrases = ["_".join(spelt[a:b]) for b in range(len(spelt) + 1) for a in range(b)]
    marker = Marker(text, aliases=tuple(phrases))
    sfreq = content.rate(part.config)
    if content.signal.ndim == 3:
        content.markers = [marker] * len(content.signal)
    else:
        cues = [cue for cue in content.markers if cue.text != "0"]
        cues = cues or [Marker("", 0.0, content.signal.shape[-1] / sfreq)]
        content.markers = [marker._replace(onset=c.onset, duration=c.duration) for c in cues]
    content.part = "_".join(word for word in part.tag if word in SPLITS)


def _recognise_competition(part: Part, content: Content) -> None:
    competition, config = "2" + part.path.name[0].lower(), part.config
    if not FILE_NAME.fullmatch(part.path.name) or content.channels:
        return
    channels = list(CHANNELS[competition])
    if content.signal.ndim == 2:  # BNCI's copy
        channels += ["EOG1", "EOG2", "EOG3"]
    if content.signal.shape[-2] == len(channels):
        content.channels = channels
        content.sfreq = content.sfreq or config.sfreq or 250.0
        content.microvolts = content.microvolts if config.unit else 1.0
        content.notes.append(
            f"read as BCI Competition IV {competition}, with its channels, rate and unit."
        )
        names = {str(number): name for number, name in enumerate(CLASSES[competition], 1)}
        content.markers = [m._replace(text=names.get(m.text, m.text)) for m in content.markers]
