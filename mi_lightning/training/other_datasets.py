"""`pretrain=datasets`: joins other data sets into trials that suit the run's own."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mi_lightning.config.data import Data
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets
from mi_lightning.data import memory
from mi_lightning.data.caps import convert, enough_in_common, require_overlap
from mi_lightning.data.load import load
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError, listing

_latest: dict[str, Trials] = {}


def class_key(name: str) -> str:
    """`Left`, `left hand` and `LEFT_HAND` are one class."""
    key = re.sub(r"[\s_-]+", "_", name.strip().lower())
    return f"{key}_hand" if key in ("left", "right") else key


def matching_classes(wanted: Sequence[str], known: Sequence[str]) -> list[int] | None:
    """Where each wanted class is among the known ones, or None unless all of them are there."""
    if set(wanted) <= set(known):
        return [known.index(name) for name in wanted]
    keys, own = [class_key(name) for name in known], [class_key(name) for name in wanted]
    if len(set(own)) < len(own) or any(keys.count(key) != 1 for key in own):
        return None
    return [keys.index(key) for key in own]


def set_name(number: int) -> str:
    """What messages call the set at this position of `pretrain.data`, counted from 0."""
    return f"set {number + 1} of pretrain.data"


def load_sets(config: Config, sfreq: float) -> list[Trials]:
    """Each set, filtered as the run's data is, at the run's rate and from its `data.tmin`."""
    assert isinstance(config.pretrain, FromDatasets)
    sets = []
    for number, data in enumerate(config.pretrain.data):
        try:
            sets.append(load(_cut_alike(data, config.data, sfreq), config.preprocess.continuous))
        except UserError as error:
            raise UserError(f"In {set_name(number)}: {error}") from None
    return sets


def _cut_alike(data: Data, own: Data, sfreq: float) -> Data:
    changes = {"resample": sfreq, "tmin": max(data.tmin, own.tmin) if data.tmin else own.tmin}
    if own.window and not data.window:
        changes |= {"window": own.window, "stride": own.stride or own.window}
    return data.model_copy(update=changes)


def common_channels(own: Sequence[str], sets: Sequence[Trials]) -> list[str]:
    """The run's channels that every set has. If those are too few, also those that it can
    interpolate."""
    for number, trials in enumerate(sets):
        require_overlap(own, trials.channels, set_name(number))
    caps = [own, *(trials.channels for trials in sets)]
    conversions = [convert(trials.channels, tuple(own)) for trials in sets]
    shared = [name for name in own if all(name in one.shared for one in conversions)]
    within_reach = [name for name in own if all(name not in c.out_of_reach for c in conversions)]
    for channels in (shared, within_reach):
        if enough_in_common(len(channels), *caps):
            return channels
    raise UserError(
        "The channels of the sets in pretrain.data overlap too little with each other: of the "
        f"data's, all of them cover only {listing(within_reach) or 'none'}. Leave a set out."
    )


def load_pool(config: Config, trials: Trials) -> Trials:
    """All sets as one, with the channels, rate and length that the run's networks will get.

    If the sets have all of the run's classes, the pool holds only those, in the run's order.
    """
    sets, n_times = load_sets(config, trials.sfreq), trials.x.shape[-1]
    channels = tuple(config.preprocess.cap or trials.channels)
    contents = [(one.content(np.arange(len(one.y))), one.channels, one.classes) for one in sets]
    key = repr((contents, [one.digest for one in sets], channels, n_times, trials.classes))
    if key not in _latest:  # every fit of a run asks for the same pool
        _latest.clear()
        _latest[key] = _join(sets, channels, n_times, trials.classes)
    return _latest[key]


def _join(
    sets: list[Trials], channels: tuple[str, ...], n_times: int, own_classes: tuple[str, ...]
) -> Trials:
    names = {class_key(name): name for trials in reversed(sets) for name in trials.classes}
    classes = tuple(sorted(names.values()))
    if matching_classes(own_classes, classes) is not None:
        classes = own_classes
    indices = {class_key(name): index for index, name in enumerate(classes)}
    n_values = sum(len(trials.y) for trials in sets) * len(channels) * n_times
    memory.require(2 * 4 * n_values, "The trials of pretrain.data", memory.LESS_DATA)
    signals, tables, n_groups = [], [], 0
    for number, trials in enumerate(sets):
        y = np.array([indices.get(class_key(name), -1) for name in trials.classes])[trials.y]
        if not (y >= 0).any():
            raise UserError(
                f"The classes of {set_name(number)}, {listing(trials.classes)}, are none of this "
                f"run's, {listing(classes)}, which the other sets have. Leave that set out."
            )
        matrix = convert(trials.channels, channels).matrix.astype(np.float32)
        signals.append(matrix @ trials.x[y >= 0, :, :n_times])
        table = trials.table.assign(
            subject=f"{number + 1}_" + trials.table["subject"],
            group=n_groups + trials.table["group"],
            label=np.array(classes)[y],
        )
        tables.append(table[y >= 0])
        n_groups += int(trials.table["group"].max()) + 1
    x, table = np.concatenate(signals), pd.concat(tables, ignore_index=True)
    x.flags.writeable = False  # it is shared, as the cache's trials are
    digests = b"".join(hashlib.sha256(trial.data).digest()[:16] for trial in x)
    return Trials(
        x=x,
        y=pd.Index(classes).get_indexer(table["label"]).astype(np.int64),
        table=table,
        channels=channels,
        classes=classes,
        sfreq=sets[0].sfreq,
        tmin=sets[0].tmin,
        digest=hashlib.sha256("".join(trials.digest for trials in sets).encode()).hexdigest(),
        signal_digests=np.frombuffer(digests, np.uint8).reshape(-1, 16),
    )
