"""This module loads the other data sets that `pretrain=datasets` pre-trains on.

It joins them into one pool of trials with the channels, rate and length of the run's own trials.
"""

import hashlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mi_lightning.config.data import Data
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets
from mi_lightning.data import memory
from mi_lightning.data.caps import channel_conversion, enough_in_common, require_overlap
from mi_lightning.data.load import load
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError, format_list

_pool_cache: dict[str, Trials] = {}


def class_key(name: str) -> str:
    """Return an EEG class's name in a standard form, so that `Left` matches `left hand`."""
    key = re.sub(r"[\s_-]+", "_", name.strip().lower())
    return f"{key}_hand" if key in ("left", "right") else key


def matching_classes(wanted: Sequence[str], known: Sequence[str]) -> list[int] | None:
    """Find each wanted EEG class among the known classes.

    If the names do not all match exactly, other spellings count too, such as `Left` for
    `left_hand`.

    Args:
        wanted: The class names to look for.
        known: The class names to search.

    Returns:
        The index in `known` of each wanted class, or None if any is missing or ambiguous.
    """
    if set(wanted) <= set(known):
        return [known.index(name) for name in wanted]
    known_keys = [class_key(name) for name in known]
    wanted_keys = [class_key(name) for name in wanted]
    has_duplicates = len(set(wanted_keys)) < len(wanted_keys)
    if has_duplicates or any(known_keys.count(key) != 1 for key in wanted_keys):
        return None
    return [known_keys.index(key) for key in wanted_keys]


def dataset_title(number: int) -> str:
    """Return the name that messages use for the data set at index `number` of `pretrain.data`."""
    return f"data set {number + 1} of pretrain.data"


def load_datasets(config: Config, sfreq: float) -> list[Trials]:
    """Load each data set of `pretrain.data`, filtered and cut in the same way as the run's data.

    Args:
        config: The run's settings.
        sfreq: The run's sampling rate in Hz. Every set is resampled to it.
    """
    assert isinstance(config.pretrain, FromDatasets)
    sets = []
    for number, data in enumerate(config.pretrain.data):
        try:
            sets.append(
                load(
                    _with_timing_of_main_data(data, config.data, sfreq),
                    config.preprocess.steps_before_cutting,
                )
            )
        except UserError as error:
            raise UserError(f"In {dataset_title(number)}: {error}") from None
    return sets


def _with_timing_of_main_data(data: Data, main_data: Data, sfreq: float) -> Data:
    """Return a pre-training data set's settings, changed to cut trials as the main data does.

    The main data is the data that the model is fine-tuned and tested on. The result has the
    sampling rate `sfreq`. It has the main data's `tmin`, unless `data` has a later `tmin`. It also
    gets the main data's `window` and `stride` if `data` has no window.
    """
    tmin = max(data.tmin, main_data.tmin) if data.tmin else main_data.tmin
    changes = {"resample": sfreq, "tmin": tmin}
    if main_data.window and not data.window:
        changes |= {"window": main_data.window, "stride": main_data.stride or main_data.window}
    return data.model_copy(update=changes)


def common_channels(own: Sequence[str], sets: Sequence[Trials]) -> list[str]:
    """Choose the channels on which to pre-train and fine-tune.

    Args:
        own: The channels of the main data, on which the network is fine-tuned.
        sets: The data sets for pre-training.

    Returns:
        The channels in `own` that every data set has. If those are too few, the result also
        includes the channels that can be interpolated in every data set.

    Raises:
        UserError: Too few channels remain even with interpolation.
    """
    for number, trials in enumerate(sets):
        require_overlap(own, trials.channels, dataset_title(number))
    conversions = [channel_conversion(trials.channels, tuple(own)) for trials in sets]
    shared = [name for name in own if all(name in c.shared for c in conversions)]
    # These channels are either present or can be interpolated, in every data set.
    obtainable = [name for name in own if all(name not in c.out_of_reach for c in conversions)]
    # How many channels are enough depends on how many the data sets have.
    channel_lists = [own, *(trials.channels for trials in sets)]
    for channels in (shared, obtainable):
        if enough_in_common(len(channels), *channel_lists):
            return channels
    raise UserError(
        "The channels of the data sets in pretrain.data overlap too little with each other. Of "
        "this run's channels, only these are present or can be interpolated in every data set: "
        f"{format_list(obtainable)}. Remove the data set with the most different channels from "
        "pretrain.data."
    )


def load_pretraining_pool(config: Config, trials: Trials) -> Trials:
    """Join all data sets of `pretrain.data` into one set of trials. The last result is cached.

    Args:
        config: The run's settings.
        trials: The run's own trials.

    Returns:
        Trials with the channels, sampling rate and length that the run's networks expect. If the
        sets together have all of the run's classes, only those classes are kept, in the run's
        order.
    """
    sets, n_times = load_datasets(config, trials.sfreq), trials.x.shape[-1]
    # Preprocessing may convert the recorded channels to another set of electrodes.
    channels = tuple(config.preprocess.channels_after_conversion or trials.channels)
    descriptions = []  # They identify the data sets in the cache's key.
    for dataset in sets:
        raw_recordings_hash = dataset.digest
        filtered_trials_hash = dataset.content_digest(np.arange(len(dataset.y)))
        descriptions.append(
            (raw_recordings_hash, filtered_trials_hash, dataset.channels, dataset.classes)
        )
    key = repr((descriptions, channels, n_times, trials.classes))
    if key not in _pool_cache:  # Every fit of a run asks for the same pool.
        _pool_cache.clear()
        _pool_cache[key] = _join_datasets(sets, channels, n_times, trials.classes)
    return _pool_cache[key]


def _join_datasets(
    sets: list[Trials], channels: tuple[str, ...], n_times: int, main_classes: tuple[str, ...]
) -> Trials:
    """Convert each data set to the given channels and trial length, and concatenate them.

    `main_classes` are the classes of the main data, on which the model is fine-tuned. If the data
    sets together contain all of them, only trials of these classes are kept. Otherwise all classes
    are kept. Classes are matched by name, in any spelling such as `Left` for `left_hand`.

    Subjects and groups of trials are renamed, so that two data sets never share one. For example,
    subject `3` of the second data set becomes `2_3`.
    """
    # The order is reversed so that the first data set's spelling wins.
    names = {class_key(name): name for trials in reversed(sets) for name in trials.classes}
    classes = tuple(sorted(names.values()))
    has_all_main_classes = matching_classes(main_classes, classes) is not None
    if has_all_main_classes:
        classes = main_classes
    indices = {class_key(name): index for index, name in enumerate(classes)}
    n_values = sum(len(trials.y) for trials in sets) * len(channels) * n_times
    n_bytes = 2 * 4 * n_values  # The float32 values exist twice while they are concatenated.
    # Fail early if the trials do not fit in memory. `LESS_DATA` is the advice in that error.
    memory.require(n_bytes, "The trials of pretrain.data", memory.LESS_DATA)
    signals, tables, n_groups = [], [], 0
    for number, trials in enumerate(sets):
        new_label_of_class = np.array([indices.get(class_key(name), -1) for name in trials.classes])
        y = new_label_of_class[trials.y]
        is_kept = y >= 0  # A trial of a class that is not kept has the label -1.
        if not is_kept.any():
            raise UserError(
                f"No trial of {dataset_title(number)} can be used. That data set has the classes "
                f"{format_list(trials.classes)}, but your main data has {format_list(classes)}. "
                "Pre-training uses only the classes of your main data, and this data set has none "
                f"of them. Remove data set {number + 1} from pretrain.data."
            )
        matrix = channel_conversion(trials.channels, channels).matrix.astype(np.float32)
        signals.append(matrix @ trials.x[is_kept, :, :n_times])
        table = trials.table.assign(
            subject=f"{number + 1}_" + trials.table["subject"],
            group=n_groups + trials.table["group"],
            label=np.array(classes)[y],
        )
        tables.append(table[is_kept])
        n_groups += int(trials.table["group"].max()) + 1
    x, table = np.concatenate(signals), pd.concat(tables, ignore_index=True)
    x.flags.writeable = False  # All fits share this array.
    # Hashes of each trial and of all recordings let a later run tell whether its data is the same.
    trial_hashes = b"".join(hashlib.sha256(trial.data).digest()[:16] for trial in x)
    recordings_hash = hashlib.sha256("".join(trials.digest for trials in sets).encode()).hexdigest()
    return Trials(
        x=x,
        y=pd.Index(classes).get_indexer(table["label"]).astype(np.int64),
        table=table,
        channels=channels,
        classes=classes,
        sfreq=sets[0].sfreq,
        tmin=sets[0].tmin,
        digest=recordings_hash,
        signal_digests=np.frombuffer(trial_hashes, np.uint8).reshape(-1, 16),  # (trial, byte)
    )
