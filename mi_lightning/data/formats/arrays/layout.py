"""MAT (v5 and v7.3) and NPZ: cut trials with a label each, or a signal with a label per sample."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.competition import CHANNELS, CLASSES, FILE_NAME
from mi_lightning.data.formats.content import (
    Content,
    Marker,
    NotARecording,
    as_text,
    column_markers,
    label_row,
    microvolts_in,
)
from mi_lightning.errors import UserError, listing

_NAMES = {
    "signal": "data x eeg signal signals epochs trials eegdata rawdata",
    "labels": "label labels y classlabel target targets class markers marker events stim trigger",
    "sfreq": "sfreq fs srate samplingrate samplerate samplingfrequency fsample sr",
    "channels": "chnames channels channelnames channames chanlabels channellabels clab electrodes",
    "classes": "classnames classes labelnames",
    "unit": "unit units",
    "tmin": "tmin",
    "subject": "subject subjects subjectid subjectids",
    "session": "session sessions",
    "run": "run runs",
}


def arrange(held: dict[str, Any], path: Path, config: Files) -> list[Content]:
    keys = {re.sub(r".*\.|[\W_]", "", name.lower()): name for name in reversed(held)}
    named = {
        role: keys[found[0]]
        for role, names in _NAMES.items()
        if (found := [name for name in names.split() if name in keys])
    }
    if config.label_column:
        row = label_row(config.label_column, list(held), path, "variable")
        named["labels"] = list(held)[row]
    signal = _signal(held, named, path)
    if pickled := [name for name in named.values() if held[name] is None]:
        raise UserError(
            f"{path}: '{pickled[0]}' is a pickled Python object, and opening it could run code. "
            "Save it as a plain array, such as np.array(values, dtype=str)."
        )
    values = {role: np.squeeze(held[name]) for role, name in named.items() if role != "signal"}
    channels = values.get("channels", np.array(0))
    content = Content(
        signal=signal,
        channels=[as_text(n) for n in channels.ravel()] if channels.dtype.kind in "USO" else None,
        sfreq=float(values["sfreq"].flat[0]) if "sfreq" in values else None,
        microvolts=[microvolts_in(as_text(unit)) for unit in np.ravel(values.get("unit", ""))],
        start=float(values.get("tmin", 0)),
    )
    if content.sfreq is not None and not 0 < content.sfreq < np.inf:
        raise UserError(f"{path}: '{named['sfreq']}' is {content.sfreq:g}, not a rate in Hz.")
    labels = values.get("labels")
    if signal.ndim == 2:
        _arrange_continuous(content, labels, path, config)
    else:
        _arrange_trials(content, labels, values.get("classes"), path)
        _recognise_competition(content, path, config)
    return _by_owner(content, {k: values[k] for k in ("subject", "session", "run") if k in values})


def _signal(held: dict[str, Any], named: dict[str, str], path: Path) -> np.ndarray:
    arrays = {
        name: value
        for name, value in held.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
        if np.squeeze(value).ndim in (2, 3) and name != named.get("labels")
    }
    if (name := named.get("signal")) in arrays or len(arrays) == 1:
        signal = arrays[name] if name in arrays else next(iter(arrays.values()))
        return signal if signal.ndim == 3 else np.squeeze(signal)
    if name and held[name] is None:
        return np.empty(0)
    if "classlabel" in held and not arrays:
        raise NotARecording(
            f"{path} is a label file, with only 'classlabel'. A signal file is needed: the GDF "
            "file of that name, or a MAT file with 'data' and 'label'."
        )
    raise (UserError if arrays or name else NotARecording)(
        f"{path} has {listing(held, 12)}, but needs one array of signals, named 'data' or 'X', "
        "with 2 or 3 dimensions."
    )


def _arrange_continuous(
    content: Content, labels: np.ndarray | None, path: Path, config: Files
) -> None:
    signal, names = content.signal, content.channels
    if len(signal) != len(names) if names else len(signal) > signal.shape[1]:
        content.signal = signal = signal.T
    if names and len(names) != len(signal):
        raise UserError(f"{path} names {len(names)} channels, but its signal is {signal.shape}.")
    sfreq = config.sfreq or content.sfreq or 1.0  # without a rate, the file is refused later
    if labels is None:
        return
    if labels.shape == signal.shape[1:]:
        content.markers = column_markers(labels, sfreq)
    elif labels.ndim == 2 and labels.shape[1] in (2, 3) and not np.any(labels % 1):
        content.markers = [Marker(as_text(row[-1]), row[0] / sfreq) for row in labels.tolist()]
    else:
        raise UserError(
            f"{path}: the signal is {signal.shape} and the labels {labels.shape}. Give a label for "
            "each sample, rows of (sample, code), or trials as (trial, channel, time)."
        )


def _arrange_trials(
    content: Content, labels: np.ndarray | None, classes: np.ndarray | None, path: Path
) -> None:
    if labels is not None and labels.ndim == 2:  # one-hot rows, or MNE's events
        one_hot = np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()
        labels = labels.argmax(axis=1) if one_hot else labels[:, -1]
    shape, names = content.signal.shape, content.channels
    orders = [  # as (trial, channel, time), the usual ones first
        order
        for order in [(0, 1, 2), (2, 1, 0), (2, 0, 1), (0, 2, 1), (1, 0, 2), (1, 2, 0)]
        if labels is None or shape[order[0]] == labels.size
        if (shape[order[1]] == len(names) if names else shape[order[1]] <= shape[order[2]])
    ]
    if not orders:
        counts = [f"{labels.size} labels"] if labels is not None else []
        counts += [f"{len(names)} channel names"] if names else []
        raise UserError(
            f"{path}: the signal is {shape}, which does not fit {' and '.join(counts)}."
        )
    order = max(orders, key=lambda order: shape[order[2]])
    if sum(shape[other[2]] == shape[order[2]] for other in orders) > 1:
        axes = [("trial", "channel", "time")[order.index(axis)] for axis in range(3)]
        content.notes.append(f"its axes {shape} are taken to be ({', '.join(axes)}).")
    content.signal = content.signal.transpose(order)
    if labels is not None:
        texts = [as_text(label) for label in labels.ravel()]
        codes = sorted(set(texts) - {""}, key=lambda text: (len(text), text))
        known = [as_text(name) for name in np.ravel([] if classes is None else classes)]
        numbered = len(known) == len(codes) and all(code.isdigit() for code in codes)
        name = dict(zip(codes, known, strict=True)) if numbered else {}
        content.markers = [Marker(name.get(text, text), aliases=(text,)) for text in texts]


def _recognise_competition(content: Content, path: Path, config: Files) -> None:
    competition = "2" + path.name[0].lower()
    if not FILE_NAME.fullmatch(path.name) or content.channels:
        return
    if content.signal.shape[1] == len(CHANNELS[competition]):
        content.channels = list(CHANNELS[competition])
        content.sfreq = content.sfreq or config.sfreq or 250.0
        content.microvolts = content.microvolts if config.unit else 1.0
        content.notes.append(
            f"read as BCI Competition IV {competition}, with its channels, rate and unit."
        )
        names = {str(number): name for number, name in enumerate(CLASSES[competition], 1)}
        content.markers = [
            Marker(names.get(m.text, m.text), aliases=m.aliases) for m in content.markers
        ]


def _by_owner(content: Content, owners: dict[str, np.ndarray]) -> list[Content]:
    """One file may hold the trials of several subjects, sessions or runs."""
    n_trials = len(content.signal) if content.signal.ndim == 3 else 0
    each = {k: list(map(as_text, v)) for k, v in owners.items() if v.shape == (n_trials,)}
    if not each:
        return [content]
    return [
        replace(
            content,
            signal=content.signal[part.index],
            markers=[content.markers[row] for row in part.index] if content.markers else [],
            names=dict(zip(each, key, strict=True)),
            notes=list(content.notes),
        )
        for key, part in pd.DataFrame(each).groupby(list(each), sort=False)
    ]
