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
DATA_OR_MACHINE_KEYS = (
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
_DROPPABLE_PREFIX = re.compile(r"^(?:model|optim|preprocess|trainer)\.(?=[^=]+=)")
# A word `key=value` in a name, with the key as group 1. A value in brackets may contain spaces.
_KEY_VALUE_WORD = re.compile(
    rf"(?<!\S)((?:{'|'.join([*Config.model_fields, 'experiment'])})(?:\.[^\s=]+)?)"
    r"=(?:\{.*?\}(?!\S)|\[.*?\](?!\S)|\S*)"
)


def method_settings(settings: dict[str, Any]) -> FlatSettings:
    """Return the settings that define how a decoder is made, as a flat dict of strings.

    An example is `{"model": "eegnet", "augment": "sr", "optim.lr": "0.001", ...}`.
    The keys that are most useful in a name come first.

    A key that a hyperparameter search varies has no fixed value, so it is normally left out.
    `_chosen_names` lists such keys in the entry "sweep.space" instead.

    Args:
        settings: A config as nested dicts.
    """
    ignored_groups = () if _may_train_network(settings) else NETWORK_GROUPS
    groups = [group for group in _METHOD_GROUPS if group not in ignored_groups]
    flat = _chosen_names(settings, groups)
    for group in groups:
        flat |= _flatten(settings.get(group) or {}, group)
    searched_keys = _search_space(settings)  # These have no fixed value.
    keys_outside_method = (*CALIBRATION_KEYS, "sweep.storage")
    for key in (*searched_keys, *keys_outside_method):
        if key != "model":  # Every name needs the model, even if a search varies it.
            flat.pop(key, None)
    # Keys that often come with the data set or the machine, such as `data.tmin`, go last.
    for key in DATA_OR_MACHINE_KEYS:
        flat.pop(key, None)
        group, _, name = key.partition(".")
        if group not in ignored_groups:
            value = (settings.get(group) or {}).get(name) if name else settings.get(key)
            flat[key] = _as_text(value)
    return flat


def _chosen_names(settings: dict[str, Any], groups: list[str]) -> FlatSettings:
    """Return the names of the model, the augmentation and the other parts that a config chooses.

    An example is `{"model": "eegnet", "tuned": "false", "augment": "noise", "optim": "adam"}`. For
    a hyperparameter search, "tuned" is "true", and the entry "sweep.space" lists the searched keys.

    Args:
        settings: A config as nested dicts.
        groups: The top-level keys of the config to include, such as "augment" and "optim".
    """
    name_by_group = settings["defaults"]  # the choices, such as {"model": "eegnet", ...}
    searched_keys = sorted(_search_space(settings))
    flat = {"model": _as_text(name_by_group["model"]), _TUNED: _as_text(bool(searched_keys))}
    for group in groups:
        # The trainer's name is skipped, because it adds nothing to the trainer's values. For
        # example, `trainer=ddp` only sets values such as `trainer.devices=2`.
        if group == "trainer" or group not in name_by_group:
            continue
        name = name_by_group[group]
        is_list_of_one = isinstance(name, list) and len(name) == 1
        flat[group] = _as_text(name[0] if is_list_of_one else name)
    if searched_keys:
        flat["sweep.space"] = _as_text(searched_keys)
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
    # Two keys can set the limit. The one under `pretrain` applies only to neural networks.
    limit_for_networks = (settings.get("pretrain") or {}).get("calibration_trials")
    if limit_for_networks and _may_train_network(settings):
        return limit_for_networks
    return settings["protocol"].get("calibration_trials")


def method_names(methods: Sequence[FlatSettings], given_names: Sequence[str | None]) -> list[str]:
    """Return a name for each method, built from the settings in which the methods differ.

    A method is a model with its preprocessing and training settings. For example, three methods may
    be named `csp_lda`, `eegnet optim.lr=0.1` and `eegnet tuned`. The word "tuned" marks a method
    whose settings come from a hyperparameter search.

    Args:
        methods: Each method's settings as a flat dict of strings, from `method_settings`.
        given_names: Each method's name from the user or from `experiment=NAME`, or None. A given
            name is kept, and more words follow it only if several methods share it.
    """
    models_differ = len({method["model"] for method in methods}) > 1
    only_some_are_tuned = len({method[_TUNED] for method in methods}) > 1
    # A name starts with the given name, or else with the model. Only methods with the same start
    # need settings in their names. The tags keep a given name "eegnet" apart from that model.
    name_starts = [
        ("given name", name) if name else ("model", method["model"])
        for name, method in zip(given_names, methods, strict=True)
    ]
    names = [""] * len(methods)
    for indices in _indices_by_value(name_starts).values():
        differences = distinguishing_words([methods[index] for index in indices])
        for index, words in zip(indices, differences, strict=True):
            name = given_names[index]
            if name:
                names[index] = " ".join([name, *words])
            else:
                names[index] = _generate_name(
                    methods[index], words, models_differ, only_some_are_tuned
                )
    return names


def _generate_name(
    method: FlatSettings, words: list[str], models_differ: bool, only_some_are_tuned: bool
) -> str:
    """Return a name such as `eegnet tuned optim.lr=0.1` for a method that the user did not name.

    Args:
        method: The settings of a model and its training, as a flat dict of strings.
        words: The settings in which it differs from similar methods, such as `["optim.lr=0.1"]`.
        models_differ: Whether the methods that are being compared use different models.
        only_some_are_tuned: Whether some of them, but not all, come from a hyperparameter search.
    """
    if only_some_are_tuned and method[_TUNED] == "true":  # The word "tuned" then goes first.
        words = [_TUNED, *(word for word in words if word != _TUNED)]
    # If all methods have the same model, a setting such as "optim.lr=0.1" is enough as a name.
    # An empty name, or one that starts with "tuned", gets the model in front.
    starts_with_setting = bool(words) and words[0] != _TUNED
    needs_model = models_differ or not starts_with_setting
    if needs_model and method["model"]:
        words = [method["model"], *words]
    return " ".join(words)


def distinguishing_words(settings: Sequence[FlatSettings]) -> list[list[str]]:
    """Return a few `key=value` words for each dict in `settings`, to show how the dicts differ.

    For example, two dicts that differ only in the learning rate return `[["optim.lr=0.1"],
    ["optim.lr=0.3"]]`.

    To keep the names short, the dicts are grouped by the first key that differs, and further words
    are added only within each group. Equal dicts get equal words.
    """
    result: list[list[str]] = [[] for _ in settings]
    key = _first_differing_key(settings)
    if key is None:
        return result
    first_words = [_setting_as_word(key, flat.get(key)) for flat in settings]
    for first_word, indices in _indices_by_value(first_words).items():
        group = [settings[index] for index in indices]
        for index, further_words in zip(indices, distinguishing_words(group), strict=True):
            result[index] = [first_word, *further_words] if first_word else further_words
    return result


def _first_differing_key(settings: Sequence[FlatSettings]) -> str | None:
    """Return the first key whose value differs between the dicts, or None.

    Long values are first shortened, as they are in a run's name. A key is skipped if, in every
    dict, it is missing or has an empty value such as `null`.
    """
    all_keys = dict.fromkeys(key for flat in settings for key in flat)
    for key in all_keys:
        shown_values = {_setting_as_word(key, flat.get(key)) for flat in settings}
        is_set_anywhere = any(key in flat and flat[key] not in _UNSET for flat in settings)
        if len(shown_values) > 1 and is_set_anywhere:
            return key
    return None


def grid_names(
    configs: Sequence[dict[str, Any]], varied_overrides: Sequence[dict[str, Any]]
) -> list[str]:
    """Return a name, such as `eegnet data=bci2a`, for each run of a grid.

    A grid has one run for each combination of values, as in `-m model=eegnet,cltnet`.

    A name starts with the method, which is the model with its settings. Overrides of the data,
    protocol or seeds follow if they vary.

    Args:
        configs: Each run's config as nested dicts.
        varied_overrides: For each run, the overrides that differ between the runs, such as
            `{"model": "eegnet", "data": "bci2a"}`.
    """
    names = []
    methods = _grid_method_names(configs, varied_overrides)
    for method, overrides in zip(methods, varied_overrides, strict=True):
        evaluation_words = [
            _as_override(key, value) for key, value in overrides.items() if _is_evaluation_key(key)
        ]
        names.append(" ".join([method, *evaluation_words]))
    # Some runs may still share a name. Add the overrides in which those runs differ.
    varied_keys = list(varied_overrides[0])
    for same_name_indices in _indices_by_value(names).values():
        for key in varied_keys:
            words = [_as_override(key, varied_overrides[index][key]) for index in same_name_indices]
            if len(set(words)) > 1:
                for index, word in zip(same_name_indices, words, strict=True):
                    names[index] += f" {word}"
    return names


def _grid_method_names(
    configs: Sequence[dict[str, Any]], varied_overrides: Sequence[dict[str, Any]]
) -> list[str]:
    """Return the name of each run's method. Runs that use the same method get the same name.

    A method is a model with its preprocessing and training settings.

    Args:
        configs: Each run's config as nested dicts.
        varied_overrides: For each run, the overrides that differ between the runs, such as
            `{"model": "eegnet", "data": "bci2a"}`.
    """
    # `data.tmin` may differ just because the data sets differ, and `trainer.devices` because the
    # computers do. Such keys count as part of the method only if the user varied them.
    ignored_keys = set(DATA_OR_MACHINE_KEYS) - varied_overrides[0].keys()
    method_id_of_each_run = []
    settings_by_method_id = {}
    for config, overrides in zip(configs, varied_overrides, strict=True):
        settings = {
            key: value for key, value in method_settings(config).items() if key not in ignored_keys
        }
        # Two runs use the same method if they have the same `name=...` and the same settings.
        method_id = _name_from_user(config, overrides), settings_key(settings)
        method_id_of_each_run.append(method_id)
        settings_by_method_id[method_id] = settings
    # Name each distinct method once, and then look up the name for each run.
    names_from_user = [name for name, _ in settings_by_method_id]
    names = method_names(list(settings_by_method_id.values()), names_from_user)
    name_by_method_id = dict(zip(settings_by_method_id, names, strict=True))
    return [name_by_method_id[method_id] for method_id in method_id_of_each_run]


def _name_from_user(config: dict[str, Any], overrides: dict[str, Any]) -> str | None:
    """Return a run's `name` setting, or else NAME from the override `experiment=NAME`, or None."""
    experiment = overrides.get("experiment")
    return config.get("name") or (None if experiment == "none" else experiment)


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
    words_of_each_name = [name.split() for name in names]
    n_shared = 0
    for words_at_position in zip(*words_of_each_name, strict=False):
        if len(set(words_at_position)) > 1:
            break
        n_shared += 1
    differences = [words[n_shared:] for words in words_of_each_name]
    if any(len(" ".join(words)) > _VISIBLE_CHARACTERS for words in differences):
        differences = _drop_key_prefixes(differences)
    rewritten = []
    for name, words, own_words in zip(names, words_of_each_name, differences, strict=True):
        if not own_words:
            rewritten.append(name)
        elif n_shared:
            rewritten.append(f"{' '.join(own_words)} ({' '.join(words[:n_shared])})")
        else:
            rewritten.append(" ".join(own_words))
    return rewritten


def _drop_key_prefixes(words_of_each_name: list[list[str]]) -> list[list[str]]:
    """Shorten words such as `optim.lr=0.1` to `lr=0.1`, unless that makes two keys equal."""
    long_words = {word for words in words_of_each_name for word in words}
    short_by_long = {word: _DROPPABLE_PREFIX.sub("", word) for word in long_words}
    long_keys = {word.partition("=")[0] for word in long_words}
    short_keys = {word.partition("=")[0] for word in short_by_long.values()}
    if len(short_keys) < len(long_keys):
        return words_of_each_name
    return [[short_by_long[word] for word in words] for words in words_of_each_name]


def given_name(name: str, settings: dict[str, Any], in_grid: bool) -> str | None:
    """Return the part of a run's name that a person chose, or None if all of it was generated.

    A name counts as generated if it has only the model, "tuned" and `key=value` words. From any
    other name, only the words for the data, protocol and seeds are removed. For example:

        eegnet optim.lr=0.1  ->  None
        pilot data=bci2a     ->  pilot
        pilot optim.lr=0.1   ->  pilot optim.lr=0.1

    Args:
        name: The run's name.
        settings: The run's config as nested dicts.
        in_grid: Whether one command started this run and others, one for each combination of
            values. Words such as the model and `data=bci2a` are then added to the runs' names.
    """
    if _is_default_name(name, settings):
        return None
    has_added_words = in_grid or _KEY_VALUE_WORD.search(name)
    if not has_added_words:
        return name
    plain_words = set(_KEY_VALUE_WORD.sub("", name).split())
    generated_words = {settings["defaults"]["model"], _TUNED}  # such as "eegnet" and "tuned"
    if plain_words.issubset(generated_words):
        return None
    return _drop_evaluation_words(name)


def _is_default_name(name: str, settings: dict[str, Any]) -> bool:
    """Return whether `name` is one that a run with these settings gets if the user gives none.

    Such a name is like `eegnet bci2a loso`, or like `cltnet sweep` for a built-in sweep file.
    """
    choices = settings["defaults"]
    for data in (dataset_name(settings), choices["data"]):
        if name == f"{choices['model']} {data} {choices['protocol']}":
            return True
    if settings.get("sweep") and name.endswith(" sweep"):
        built_in_sweeps = [file.stem for file in SWEEPS.glob("*.yaml")]
        return name.removesuffix(" sweep") in built_in_sweeps
    return False


def _drop_evaluation_words(name: str) -> str:
    """Remove the words for the data, protocol and seeds, such as `data=bci2a`, from a name."""

    def keep_or_drop(match: re.Match[str]) -> str:
        """Return the matched `key=value` word, or "" if its key is one of those to remove."""
        word, key = match[0], match[1]
        return "" if _is_evaluation_key(key) else word

    remaining_words = _KEY_VALUE_WORD.sub(keep_or_drop, name).split()
    return " ".join(remaining_words)


def task_settings(settings: dict[str, Any]) -> FlatSettings:
    """Return the settings that say which trials are decoded, and how they are split into folds."""
    flat = _flatten(settings["data"], "data") | _flatten(settings["protocol"], "protocol")
    return {
        key: value
        for key, value in flat.items()
        if key not in DATA_OR_MACHINE_KEYS + CALIBRATION_KEYS
    }


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group items by the value of `key(item)`. Groups and their items keep the order of `items`."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def _indices_by_value(values: Sequence[Key]) -> dict[Key, list[int]]:
    """Return the indices of each value: `["a", "b", "a"]` gives `{"a": [0, 2], "b": [1]}`."""
    return group_by(range(len(values)), key=lambda index: values[index])


def _is_evaluation_key(key: str) -> bool:
    """Return whether a config key says what a decoder is tested on, and not how it is made.

    These are the keys for the seeds, the number of calibration trials, the data and the split.
    """
    if key == "seeds" or key in CALIBRATION_KEYS:
        return True
    # This list has the `data` and `protocol` keys that also change how the decoder is made, such as
    # `data.tmin`. Its other keys, such as `trainer.devices`, are no evaluation keys either.
    if key in DATA_OR_MACHINE_KEYS:
        return False
    return key.split(".")[0] in ("data", "protocol")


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
    """Return nested settings as a flat dict of strings, whose keys start with `prefix`.

    For example, `_flatten({"lr": 0.1}, "optim")` returns `{"optim.lr": "0.1"}`.
    """
    flat: FlatSettings = {}
    for name, value in values.items():
        key = f"{prefix}.{name}"
        # The mapping of classes to markers in `data.events` counts as a single value.
        if isinstance(value, dict) and key != "data.events":
            flat |= _flatten(value, key)
        elif value and isinstance(value, list) and all(_has_name(item) for item in value):
            flat |= _flatten_named_items(value, key)
        else:
            flat[key] = _as_text(value)
    return flat


def _flatten_named_items(items: list[dict[str, Any]], key: str) -> FlatSettings:
    """Flatten the list at `key`, which contains preprocessing steps or an ensemble's models.

    A step that occurs only once gets keys with its name, such as `preprocess.bandpass.low`. Any
    other item gets keys with its position, such as `model.members.0.pool`.
    """
    names = [item["name"] for item in items]
    flat = {key: _as_text(names)}
    for position, item in enumerate(items):
        is_unique_step = key == "preprocess.steps" and names.count(item["name"]) == 1
        item_prefix = f"preprocess.{item['name']}" if is_unique_step else f"{key}.{position}"
        arguments = {name: value for name, value in item.items() if name != "name"}
        flat |= _flatten(arguments, item_prefix)
    return flat


def _has_name(value: Any) -> bool:
    """Return whether `value` is a dict with the key `name`.

    The settings of a preprocessing step, or of a model in an ensemble, have that form.
    """
    return isinstance(value, dict) and "name" in value


def _as_text(value: Any) -> str:
    """Return a value as it would be typed on the command line. Both 1 and 1.0 give `1`."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else as_override_text(value)


def _as_override(key: str, value: Any) -> str:
    """Return `key=value` as a single word, with `_` in place of any spaces."""
    return "_".join(f"{key}={_as_text(value)}".split())


def _setting_as_word(key: str, value: str | None) -> str:
    """Return the word that shows one setting in a method's name, such as `optim.lr=0.1`.

    The word for the model is only its value, such as `eegnet`. A long list is shortened to its
    first item and a count, as in `[C3,+21]`. Any other long value is cut to its last characters.
    The result is an empty string if `value` is None.
    """
    if value is None or key == "model":
        return value or ""
    if key == _TUNED:  # A method from a hyperparameter search is marked by the bare word "tuned".
        return _TUNED if value == "true" else ""
    if len(value) > _LONGEST_VALUE and value.startswith("["):
        first, *others = value[1:-1].split(",")
        value = f"[{first},+{len(others)}]" if others else value
    elif len(value) > _LONGEST_VALUE:
        value = "..." + value[-_LONGEST_VALUE:]
    return _as_override(key, value)
