"""This module builds names for training runs and the methods they test, from their settings.

It also decides which settings define a method. A method is a way to make a decoder: the model, the
preprocessing and the training. A task is what the method is tested on: the data and the protocol.
`train -m` (one run for each combination of settings) and `compare` both use these names.

Everything here works on a config's plain values, as `config.yaml` stores them, so no model or
other class is imported.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from mi_lightning.config.data import dataset_name
from mi_lightning.config.model import is_network, members
from mi_lightning.config.overrides import as_override_text
from mi_lightning.config.presets import SWEEPS
from mi_lightning.config.schema import Config

FlatSettings = dict[str, str]  # dotted keys, with their values as they would be typed
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

# These keys often depend on the data set or the machine. So two runs that differ in one of
# them count as different methods only if both runs used the same data.
LOCAL_KEYS = (
    *("data.channels", "data.tmin", "data.tmax", "data.resample", "data.window", "data.stride"),
    "data.imagery_end",
    *("protocol.val_fraction", "protocol.val_by", "sweep.nested", "sweep.inner_splits"),
    *("layers", "compile", "trainer.accelerator", "trainer.devices"),
)
CALIBRATION_KEYS = ("protocol.calibration_trials", "pretrain.calibration_trials")
NETWORK_GROUPS = ("objective", "augment", "pretrain", "optim", "trainer")
_METHOD_GROUPS = ("model", "preprocess", "adapt", *NETWORK_GROUPS, "sweep")
_TUNED = "tuned"  # the word in a name, and the key in `method_settings`, for a search
_UNSET = ("null", "false", "auto", "none", "[]", "{}")
_LONGEST_VALUE = 24  # characters in a name
_VISIBLE_CHARACTERS = 22  # of a name in a narrow column or legend
# A key of these groups is still clear without the group, as `lr` is for `optim.lr`.
_OBVIOUS_GROUP = re.compile(r"^(?:model|optim|preprocess|trainer)\.(?=[^=]+=)")
# A word `key=value` in a name, with the key as group 1. A value in brackets may contain spaces.
_SETTING = re.compile(
    rf"(?<!\S)((?:{'|'.join([*Config.model_fields, 'experiment'])})(?:\.[^\s=]+)?)"
    r"=(?:\{.*?\}(?!\S)|\[.*?\](?!\S)|\S*)"
)


def method_settings(settings: dict[str, Any]) -> FlatSettings:
    """Return the settings that define how a decoder is made, as text by dotted key.

    The keys that are most useful in a name come first. The order is the model, whether a search
    tuned it, each config group's choice (such as `augment=sr`), the keys within the groups (such as
    `optim.lr`), and last the keys that often depend on the data set or the machine (`LOCAL_KEYS`).
    For a search, the result lists the searched keys and the fixed settings, but not the values that
    the search chose.

    Args:
        settings: A config as plain values.
    """
    groups = list(_METHOD_GROUPS)
    if not _may_train_network(settings):
        groups = [group for group in groups if group not in NETWORK_GROUPS]
    space = _search_space(settings)
    flat = {"model": _as_text(settings["defaults"]["model"]), _TUNED: _as_text(bool(space))}
    for group in groups:
        if group in settings["defaults"] and group != "trainer":
            choice = settings["defaults"][group]
            is_single = isinstance(choice, list) and len(choice) == 1
            flat[group] = _as_text(choice[0] if is_single else choice)
    if space:
        flat["sweep.space"] = _as_text(sorted(space))
    for group in groups:
        flat |= _flatten(settings.get(group) or {}, group)
    for key in (*space, *CALIBRATION_KEYS, "sweep.storage"):
        if key != "model":
            flat.pop(key, None)
    for key in LOCAL_KEYS:
        group, _, name = key.partition(".")
        flat.pop(key, None)  # It is added again below, so that it comes last.
        if group not in NETWORK_GROUPS or group in groups:
            value = (settings.get(group) or {}).get(name) if name else settings.get(key)
            flat[key] = _as_text(value)
    return flat


def settings_key(flat: FlatSettings) -> frozenset[tuple[str, str]]:
    """Return a hashable value that is the same for equal settings.

    Keys with an empty value, such as `null` or `false`, are omitted. So a run from an earlier
    release, which did not have those keys, still matches.
    """
    return frozenset((key, value) for key, value in flat.items() if value not in _UNSET)


def calibration_trials(settings: dict[str, Any]) -> int | None:
    """Return the limit on the tested person's training trials, or None if there is no limit.

    The limit says how many of a person's own trials their decoder may learn from. `settings` is a
    config as nested dicts. For a `Config` object, use `Config.calibration_trials`.
    """
    count = (settings.get("pretrain") or {}).get("calibration_trials")
    if count and _may_train_network(settings):
        return count
    return settings["protocol"].get("calibration_trials")


def method_names(methods: Sequence[FlatSettings], given: Sequence[str | None]) -> list[str]:
    """Return a name for each method, built from the settings in which the methods differ.

    A method is a model with its preprocessing and training settings. For example, three methods may
    be named `csp_lda`, `eegnet optim.lr=0.1` and `eegnet optim.lr=0.3`.

    Args:
        methods: Each method's settings as text by dotted key, from `method_settings`.
        given: Each method's name from the user or from a recipe (`experiment=NAME`), or None. A
            given name is kept, and more words follow it only if several methods share it.
    """
    models_differ = len({flat["model"] for flat in methods}) > 1
    only_some_are_tuned = len({flat[_TUNED] for flat in methods}) > 1

    def given_name_or_model(index: int) -> tuple[str | None, str | None]:
        return (given[index], None) if given[index] else (None, methods[index]["model"])

    names = [""] * len(methods)
    # Words for settings are needed only among methods whose names start the same.
    for (name, model), indices in group_by(range(len(methods)), given_name_or_model).items():
        differences = distinguishing_words([methods[index] for index in indices])
        for index, words in zip(indices, differences, strict=True):
            if name:
                names[index] = " ".join([name, *words])
                continue
            if only_some_are_tuned and methods[index][_TUNED] == "true":
                words = [_TUNED, *(word for word in words if word != _TUNED)]
            needs_model = models_differ or not words or words[0] == _TUNED
            names[index] = " ".join([model, *words] if model and needs_model else words)
    return names


def distinguishing_words(settings: Sequence[FlatSettings]) -> list[list[str]]:
    """Return a few `key=value` words for each dict in `settings`, to show how the dicts differ.

    For example, two dicts that differ only in the learning rate return `[["optim.lr=0.1"],
    ["optim.lr=0.3"]]`.

    To keep the names short, the dicts are grouped by the first key that differs, and further words
    are added only within each group. Equal dicts get equal words.
    """
    for key in dict.fromkeys(key for flat in settings for key in flat):
        words = [_name_word(key, flat.get(key)) for flat in settings]
        if len(set(words)) == 1 or all(flat.get(key, "null") in _UNSET for flat in settings):
            continue
        words_of: list[list[str]] = [[] for _ in settings]
        for word, indices in group_by(range(len(words)), words.__getitem__).items():
            within_group = distinguishing_words([settings[index] for index in indices])
            for index, later_words in zip(indices, within_group, strict=True):
                words_of[index] = [word, *later_words] if word else later_words
        return words_of
    return [[] for _ in settings]


def grid_names(rows: Sequence[dict[str, Any]], varied: Sequence[dict[str, Any]]) -> list[str]:
    """Return a name for each run of a grid, such as `eegnet data=bci2a`.

    A grid is the set of runs that `train -m` starts. A name starts with the method, which is the
    model with its settings. Overrides of the data, protocol or seeds follow if they vary.

    Args:
        rows: Each run's config as plain values.
        varied: Each run's values of the overrides that vary in the grid.
    """
    names = []
    for method, overrides in zip(_grid_method_names(rows, varied), varied, strict=True):
        task = [_as_override(key, value) for key, value in overrides.items() if _changes_task(key)]
        names.append(" ".join([method, *task]))
    # Runs of one method may still differ, as in a learning rate that a classical model ignores.
    for indices in group_by(range(len(names)), names.__getitem__).values():
        for key in varied[0]:
            words = [_as_override(key, varied[index][key]) for index in indices]
            if len(set(words)) > 1:
                for index, word in zip(indices, words, strict=True):
                    names[index] += f" {word}"
    return names


def _grid_method_names(
    rows: Sequence[dict[str, Any]], varied: Sequence[dict[str, Any]]
) -> list[str]:
    """Return the name of each run's method. Runs that use the same method get the same name.

    A method is a model with its preprocessing and training settings. `rows` has each run's config,
    and `varied` each run's values of the overrides that differ between the runs.
    """
    # Settings such as the time window often come with the data set. They count as part of the
    # method only if the user varied them.
    incidental = [key for key in LOCAL_KEYS if key not in varied[0]]
    identities = []
    methods = {}
    for row, overrides in zip(rows, varied, strict=True):
        flat = {key: value for key, value in method_settings(row).items() if key not in incidental}
        recipe = overrides.get("experiment")
        given = row.get("name") or (None if recipe == "none" else recipe)
        identity = given, settings_key(flat)
        identities.append(identity)
        methods[identity] = flat
    names = method_names(list(methods.values()), [given for given, _ in methods])
    name_of = dict(zip(methods, names, strict=True))
    return [name_of[identity] for identity in identities]


def differences_first(names: Sequence[str]) -> list[str]:
    """Rewrite the names of a grid's runs so that they still differ when a display shortens them.

    The first words, which all names share, move to the end in brackets. If the remaining words are
    still long, `optim.lr` is shortened to `lr` and so on, unless two keys would then look the same.

    Example:
        >>> differences_first(["pilot optim.lr=0.1", "pilot optim.lr=0.3"])
        ['optim.lr=0.1 (pilot)', 'optim.lr=0.3 (pilot)']
        >>> differences_first(["optim.weight_decay=0.00001", "optim.weight_decay=0.00003"])
        ['weight_decay=0.00001', 'weight_decay=0.00003']
    """
    split_names = [name.split() for name in names]
    n_shared = 0
    for words_at_position in zip(*split_names, strict=False):
        if len(set(words_at_position)) > 1:
            break
        n_shared += 1
    differences = [words[n_shared:] for words in split_names]
    if any(len(" ".join(words)) > _VISIBLE_CHARACTERS for words in differences):
        differences = _without_obvious_groups(differences)
    rewritten = []
    for name, words, own_words in zip(names, split_names, differences, strict=True):
        if not own_words:
            rewritten.append(name)
        elif n_shared:
            rewritten.append(f"{' '.join(own_words)} ({' '.join(words[:n_shared])})")
        else:
            rewritten.append(" ".join(own_words))
    return rewritten


def _without_obvious_groups(split_names: list[list[str]]) -> list[list[str]]:
    """Shorten words such as `optim.lr=0.1` to `lr=0.1`, unless that makes two keys equal."""
    short = {word: _OBVIOUS_GROUP.sub("", word) for words in split_names for word in words}
    long_keys = {word.partition("=")[0] for word in short}
    short_keys = {word.partition("=")[0] for word in short.values()}
    if len(short_keys) < len(long_keys):
        return split_names
    return [[short[word] for word in words] for words in split_names]


def given_name(name: str, settings: dict[str, Any], in_grid: bool) -> str | None:
    """Return the part of a run's name that a user or a recipe (`experiment=NAME`) chose.

    For example, this returns `pilot` for a grid's run that is named `pilot data=bci2a`.

    Args:
        name: The run's name.
        settings: The run's config as plain values.
        in_grid: Whether the run is part of a grid, which adds words to its runs' names.

    Returns:
        The name without any words for the data, protocol or seeds. None if the whole name was
        generated.
    """
    model, protocol = settings["defaults"]["model"], settings["defaults"]["protocol"]
    data_names = (dataset_name(settings), settings["defaults"]["data"])
    if name in [f"{model} {data} {protocol}" for data in data_names]:
        return None
    if settings.get("sweep") and name.endswith(" sweep"):
        built_in_sweeps = [file.stem for file in SWEEPS.glob("*.yaml")]
        if name.removesuffix(" sweep") in built_in_sweeps:
            return None
    if not in_grid and not _SETTING.search(name):
        return name
    other_words = set(_SETTING.sub("", name).split())
    if other_words <= {model, _TUNED}:
        return None
    without_task = _SETTING.sub(lambda match: "" if _changes_task(match[1]) else match[0], name)
    return " ".join(without_task.split())


def task_settings(settings: dict[str, Any]) -> FlatSettings:
    """Return the settings that say which trials are decoded, and how they are split into folds."""
    flat = _flatten(settings["data"], "data") | _flatten(settings["protocol"], "protocol")
    return {key: value for key, value in flat.items() if key not in LOCAL_KEYS + CALIBRATION_KEYS}


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group items by the value of `key(item)`. Groups and their items keep the order of `items`."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _changes_task(key: str) -> bool:
    """Return whether a key changes the data, the split or the seeds, and not the method."""
    changes_data = key.split(".")[0] in ("data", "protocol") and key not in LOCAL_KEYS
    return changes_data or key == "seeds" or key in CALIBRATION_KEYS


def _search_space(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the config's `sweep.space`, which is empty if the config is not a search."""
    return (settings.get("sweep") or {}).get("space") or {}


def _may_train_network(settings: dict[str, Any]) -> bool:
    """Return whether the model is or contains a network, or a search could choose a network."""
    space = _search_space(settings)
    if "model" in space or "model.members" in space or "model" not in settings:
        return True
    return any(is_network(model) for model in members(settings["model"]))


def _flatten(values: dict[str, Any], prefix: str) -> FlatSettings:
    """Return nested settings as text by dotted key. Every key starts with `prefix`.

    The key of a preprocessing step contains the step's name, as in `preprocess.bandpass.low`. The
    key of a preprocessing step that occurs more than once, or of a model in an ensemble, contains
    its position, as in `model.members.0.pool`.
    """
    flat: FlatSettings = {}
    for name, value in values.items():
        key = f"{prefix}.{name}"
        if isinstance(value, dict) and key != "data.events":
            flat |= _flatten(value, key)
        elif value and isinstance(value, list) and all(_has_name(part) for part in value):
            names = [part["name"] for part in value]
            flat[key] = _as_text(names)
            for position, part in enumerate(value):
                is_unique_step = key == "preprocess.steps" and names.count(part["name"]) == 1
                address = f"preprocess.{part['name']}" if is_unique_step else f"{key}.{position}"
                flat |= _flatten({k: v for k, v in part.items() if k != "name"}, address)
        else:
            flat[key] = _as_text(value)
    return flat


def _has_name(value: Any) -> bool:
    """Return whether `value` is a dict with the key `name`.

    The settings of a preprocessing step, or of a model in an ensemble, have that form.
    """
    return isinstance(value, dict) and "name" in value


def _as_text(value: Any) -> str:
    """Return a value as it would be typed in an override. Both 1 and 1.0 give `1`."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else as_override_text(value)


def _as_override(key: str, value: Any) -> str:
    """Return `key=value` as a single word, with `_` in place of any spaces."""
    return "_".join(f"{key}={_as_text(value)}".split())


def _name_word(key: str, value: str | None) -> str:
    """Return the word that shows one setting in a method's name, such as `optim.lr=0.1`.

    The word for the model is only its value, such as `eegnet`. A long list is shortened to its
    first item and a count, as in `[C3,+21]`. Any other long value is cut to its last characters.
    The result is an empty string if `value` is None.
    """
    if value is None or key == "model":
        return value or ""
    if key == _TUNED:
        return _TUNED if value == "true" else ""
    if len(value) > _LONGEST_VALUE and value.startswith("["):
        first, *others = value[1:-1].split(",")
        value = f"[{first},+{len(others)}]" if others else value
    elif len(value) > _LONGEST_VALUE:
        value = "..." + value[-_LONGEST_VALUE:]
    return _as_override(key, value)
