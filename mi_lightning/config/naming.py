"""Which settings make a method, and the short names that grids and `compare` give to methods.

All of it works on a config's plain values, as `config.yaml` stores them, and imports no class.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from mi_lightning.config.data import data_name
from mi_lightning.config.model import is_network, members
from mi_lightning.config.overrides import as_override_text
from mi_lightning.config.presets import SWEEPS
from mi_lightning.config.schema import Config

FlatSettings = dict[str, str]  # dotted keys, with their values as they would be typed
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

# These often follow the data set or the machine. So they tell two methods apart only if both
# values were tried on the same data.
LOCAL_KEYS = (
    *("data.channels", "data.tmin", "data.tmax", "data.resample", "data.window", "data.stride"),
    "data.imagery_end",
    *("protocol.val_fraction", "protocol.val_by", "sweep.nested", "sweep.inner_splits"),
    *("layers", "compile", "trainer.accelerator", "trainer.devices"),
)
CALIBRATION_KEYS = ("protocol.calibration_trials", "pretrain.calibration_trials")
NETWORK_GROUPS = ("objective", "augment", "pretrain", "optim", "trainer")
_METHOD_GROUPS = ("model", "preprocess", "adapt", *NETWORK_GROUPS, "sweep")
_TUNED = "tuned"
_UNSET = ("null", "false", "auto", "none", "[]", "{}")
_LONGEST_VALUE = 24  # characters in a name
_VISIBLE_CHARACTERS = 22  # of a name in a narrow column or legend
# A key of these groups is still clear without the group, as `lr` is for `optim.lr`.
_OBVIOUS_GROUP = re.compile(r"^(?:model|optim|preprocess|trainer)\.(?=[^=]+=)")
_SETTING = re.compile(
    rf"(?<!\S)((?:{'|'.join([*Config.model_fields, 'experiment'])})(?:\.[^\s=]+)?)"
    r"=(?:\{.*?\}(?!\S)|\[.*?\](?!\S)|\S*)"
)


def method_settings(settings: dict[str, Any]) -> FlatSettings:
    """The settings that say how a decoder is made, with the most telling first.

    Those of a sweep are its base settings and its search, and not the values that won.
    """
    groups = [g for g in _METHOD_GROUPS if g not in NETWORK_GROUPS or _may_train_network(settings)]
    space = (settings.get("sweep") or {}).get("space") or {}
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
        flat.pop(key, None)  # so that it comes last
        if group not in NETWORK_GROUPS or group in groups:
            value = (settings.get(group) or {}).get(name) if name else settings.get(key)
            flat[key] = _as_text(value)
    return flat


def settings_key(flat: FlatSettings) -> frozenset[tuple[str, str]]:
    """What is equal for equal settings, even if an earlier release had fewer keys."""
    return frozenset((key, value) for key, value in flat.items() if value not in _UNSET)


def calibration_trials(settings: dict[str, Any]) -> int | None:
    """As `Config.calibration_trials`, from plain values."""
    count = (settings.get("pretrain") or {}).get("calibration_trials")
    if count and _may_train_network(settings):
        return count
    return settings["protocol"].get("calibration_trials")


def method_names(methods: Sequence[FlatSettings], given: Sequence[str | None]) -> list[str]:
    """A name for each method, made of what tells it from the others.

    Args:
        methods: Each one's `method_settings`.
        given: Each one's name from a user or a recipe, or None. Such a name stays, and more words
            follow it only if several methods share it.
    """
    has_one_model = len({flat["model"] for flat in methods}) == 1
    has_one_kind = len({flat[_TUNED] for flat in methods}) == 1
    starts = [
        (name, None if name else flat["model"]) for name, flat in zip(given, methods, strict=True)
    ]
    names = [""] * len(methods)
    for (name, model), indices in group_by(range(len(methods)), starts.__getitem__).items():
        differences = distinguishing_words([methods[index] for index in indices])
        for index, words in zip(indices, differences, strict=True):
            if not name and not has_one_kind and methods[index][_TUNED] == "true":
                words = [_TUNED, *(word for word in words if word != _TUNED)]
            needs_model = not has_one_model or not words or words[0] == _TUNED
            start = name or (model if needs_model else None)
            names[index] = " ".join([start, *words] if start else words)
    return names


def distinguishing_words(settings: Sequence[FlatSettings]) -> list[list[str]]:
    """For each of these settings, a few `key=value` words that tell it from the others.

    The first key that differs splits them, and so on within each part. Equal settings stay equal.
    """
    for key in dict.fromkeys(key for flat in settings for key in flat):
        words = [_word(key, flat.get(key)) for flat in settings]
        if len(set(words)) == 1 or all(flat.get(key, "null") in _UNSET for flat in settings):
            continue
        found: list[list[str]] = [[] for _ in settings]
        for word, indices in group_by(range(len(words)), words.__getitem__).items():
            further = distinguishing_words([settings[index] for index in indices])
            for index, more in zip(indices, further, strict=True):
                found[index] = [word, *more] if word else more
        return found
    return [[] for _ in settings]


def grid_names(rows: Sequence[dict[str, Any]], varied: Sequence[dict[str, Any]]) -> list[str]:
    """The names of a grid's runs: the method's name, and then the data, protocol or seeds.

    Args:
        rows: Each run's config as plain values.
        varied: Each run's values of the overrides that vary in the grid.
    """
    # A window or a list of channels that merely came with a data set tells no methods apart.
    incidental = [key for key in LOCAL_KEYS if key not in varied[0]]
    methods = [
        {key: value for key, value in method_settings(row).items() if key not in incidental}
        for row in rows
    ]
    given = []
    for row, own in zip(rows, varied, strict=True):
        recipe = own.get("experiment")
        given.append(row.get("name") or (None if recipe == "none" else recipe))
    keys = list(zip(given, map(settings_key, methods), strict=True))
    distinct = dict(zip(keys, methods, strict=True))
    short = method_names(list(distinct.values()), [name for name, _ in distinct])
    name_of = dict(zip(distinct, short, strict=True))
    names = [
        " ".join([name_of[key], *(_typed(k, v) for k, v in own.items() if _is_of_the_task(k))])
        for key, own in zip(keys, varied, strict=True)
    ]
    # Runs of one method may still differ, as in a learning rate that a classical model ignores.
    for indices in group_by(range(len(names)), names.__getitem__).values():
        for key in varied[0]:
            words = [_typed(key, varied[index][key]) for index in indices]
            if len(set(words)) > 1:
                for index, word in zip(indices, words, strict=True):
                    names[index] += f" {word}"
    return names


def differences_first(names: Sequence[str]) -> list[str]:
    """Rewrite the names of a grid's runs so that they still differ when they are cut off.

    The leading words that all names share move to the end, in brackets. If the rest is still long,
    keys lose their group, unless two keys would then look the same.

    Example:
        >>> differences_first(["pilot optim.lr=0.1", "pilot optim.lr=0.3"])
        ['optim.lr=0.1 (pilot)', 'optim.lr=0.3 (pilot)']
        >>> differences_first(["optim.weight_decay=0.00001", "optim.weight_decay=0.00003"])
        ['weight_decay=0.00001', 'weight_decay=0.00003']
    """
    split_names = [name.split() for name in names]
    n_shared = 0
    for words in zip(*split_names, strict=False):
        if len(set(words)) > 1:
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
    """The part of a run's name that a user or a recipe chose, or None if we made all of it."""
    model, protocol = settings["defaults"]["model"], settings["defaults"]["protocol"]
    sets = (data_name(settings), settings["defaults"]["data"])
    if name in [f"{model} {data} {protocol}" for data in sets]:
        return None
    stem = name.removesuffix(" sweep")
    if settings.get("sweep") and stem != name and stem in (f.stem for f in SWEEPS.glob("*.yaml")):
        return None
    if not in_grid and not _SETTING.search(name):
        return name
    if set(_SETTING.sub("", name).split()) <= {model, _TUNED}:
        return None
    kept = _SETTING.sub(lambda found: "" if _is_of_the_task(found[1]) else found[0], name)
    return " ".join(kept.split())


def task_settings(settings: dict[str, Any]) -> FlatSettings:
    """The settings that say which trials are decoded, and how they are split."""
    flat = _flatten(settings["data"], "data") | _flatten(settings["protocol"], "protocol")
    return {key: value for key, value in flat.items() if key not in LOCAL_KEYS + CALIBRATION_KEYS}


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items that share each key, in the order in which they come."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _is_of_the_task(key: str) -> bool:
    """Whether an override changes the data, the split or the seeds, and leaves the method."""
    is_of_the_data = key.split(".")[0] in ("data", "protocol") and key not in LOCAL_KEYS
    return is_of_the_data or key == "seeds" or key in CALIBRATION_KEYS


def _may_train_network(settings: dict[str, Any]) -> bool:
    space = (settings.get("sweep") or {}).get("space") or {}
    if "model" in space or "model.members" in space or "model" not in settings:
        return True
    return any(is_network(model) for model in members(settings["model"]))


def _flatten(values: dict[str, Any], prefix: str) -> FlatSettings:
    """Steps and ensemble members go by their names, as in `preprocess.bandpass.low`."""
    flat: FlatSettings = {}
    for name, value in values.items():
        key = f"{prefix}.{name}"
        if isinstance(value, dict) and key != "data.events":
            flat |= _flatten(value, key)
        elif value and isinstance(value, list) and all(_is_named(part) for part in value):
            names = [part["name"] for part in value]
            flat[key] = _as_text(names)
            for position, part in enumerate(value):
                is_unique_step = key == "preprocess.steps" and names.count(part["name"]) == 1
                address = f"preprocess.{part['name']}" if is_unique_step else f"{key}.{position}"
                flat |= _flatten({k: v for k, v in part.items() if k != "name"}, address)
        else:
            flat[key] = _as_text(value)
    return flat


def _is_named(value: Any) -> bool:
    return isinstance(value, dict) and "name" in value


def _as_text(value: Any) -> str:
    """A whole number reads the same whether it was stored as 1 or as 1.0."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else as_override_text(value)


def _typed(key: str, value: Any) -> str:
    return "_".join(f"{key}={_as_text(value)}".split())


def _word(key: str, value: str | None) -> str:
    """How a name mentions a setting. It is empty for a key that these settings do not have."""
    if value is None or key == "model":
        return value or ""
    if key == _TUNED:
        return _TUNED if value == "true" else ""
    if len(value) > _LONGEST_VALUE and value.startswith("["):
        first, *others = value[1:-1].split(",")
        value = f"[{first},+{len(others)}]" if others else value
    elif len(value) > _LONGEST_VALUE:
        value = "..." + value[-_LONGEST_VALUE:]
    return _typed(key, value)
