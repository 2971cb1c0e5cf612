"""This module applies the vectors that have one value for each cut trial.

They give each trial's subject, session and run, and say which trials must stay together.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.roles import SPLIT_WORDS, field_name
from mi_lightning.data.formats.content import (
    Content,
    UnusedNote,
    as_text,
    index_for_role,
    split_words,
)
from mi_lightning.errors import UserError, format_list

# When Epochs are saved as arrays, the names of their metadata columns start with this.
METADATA_PREFIX = "epochs_metadata."
ID_FIELDS = ("subject", "session", "run")  # These identify the recording that a trial belongs to.
_SUBJECT_NAME = re.compile(
    r"(subject|subj|sub|participant|patient|person)s?(id|no|nr|num|number|name)?s?"
)
_GROUP_NAME = re.compile(r"groups?(id|idx|index|no|nr|num|number)?s?")
_TRIAL_NAME = re.compile(r"trials?(id|idx|index|no|nr|num|number)?s?")


def split_by_ids(
    content: Content, ids: dict[str, list[str]], origin: object, config: Files
) -> list[Content]:
    """Apply the `metadata` of cut trials, and split them by subject, session and run.

    Args:
        content: The trials. Its `metadata` holds the file's vectors that have no other role.
        ids: Each trial's subject, session and run, as far as they are known already.
        origin: The file's name, for messages.
        config: The data settings. `variables` may name a vector for each role.

    Returns:
        A recording for each combination of subject, session and run.
    """
    n_trials, unused, ids = len(content.signal), dict(content.metadata), dict(ids)

    def take_vector(role: str, patterns: list[re.Pattern[str]]) -> tuple[str, list[str]] | None:
        """Remove the vector for `role` from `unused`, and return its name and its values."""
        name = _find_vector(role, patterns, unused, n_trials, origin, config)
        if name is None:
            return None
        content.used_keys.add(f"variables.{role}")
        values = unused.pop(name)
        check_length(name, values, n_trials, origin)
        return name, [as_text(value) for value in values.tolist()]

    for role in ID_FIELDS:
        patterns = [_SUBJECT_NAME] if role == "subject" and role not in ids else []
        vector = take_vector(role, patterns)
        if vector:
            name, ids[role] = vector
            if "" in ids[role]:
                trial = ids[role].index("") + 1
                raise UserError(f"{origin}: '{name}' has no value for trial {trial}. Fill it in.")
    groups = take_vector("trial", [_GROUP_NAME, _TRIAL_NAME])
    if groups and content.markers:
        _add_groups(content, *groups, ids, config)
    ignored = [f"'{name}'" for name, values in unused.items() if len(values) == n_trials > 1]
    if ignored and content.markers:
        note = (
            "these variables are not used, although they have a value for each trial: "
            f"{format_list(ignored, 8)}. If one gives the subject, session or run, name it in "
            "data.variables.subject, .session or .run. If one says which trial each window was "
            "cut from, name it in data.variables.trial."
        )
        content.notes.append(UnusedNote(note))
    if not ids:
        return [content]
    return [
        replace(
            content,
            signal=content.signal[rows.index],
            markers=[content.markers[row] for row in rows.index] if content.markers else [],
            ids=dict(zip(ids, key, strict=True)),
            notes=list(content.notes),
        )
        for key, rows in pd.DataFrame(ids).groupby(list(ids), sort=False)
    ]


def check_length(name: str, values: np.ndarray, n_trials: int, origin: object) -> None:
    """Refuse a vector that does not have exactly one value for each trial.

    Args:
        name: The vector's name, for the message.
        values: The vector.
        n_trials: The number of trials.
        origin: The file's name, for the message.
    """
    if len(values) != n_trials:
        raise UserError(
            f"{origin}: '{name}' has {len(values)} values, but there are {n_trials} trials. Give "
            "it one for each trial, or remove it."
        )


def seems_per_trial(values: np.ndarray, n_trials: int) -> bool:
    """Return whether the vector `values` seems meant to have a value for each of `n_trials`.

    It must vary. If its length is wrong, it must also repeat a value: a vector with no repeats is
    more likely a plain list, such as the names of the subjects.
    """
    n_distinct = len(pd.unique(values))
    return n_distinct > 1 and (len(values) == n_trials or n_distinct < len(values))


def suggests_subject_or_group(name: str) -> bool:
    """Return whether a variable called `name` would give each trial's subject or group."""
    key = _name_key(name)
    return any(pattern.fullmatch(key) for pattern in (_SUBJECT_NAME, _GROUP_NAME, _TRIAL_NAME))


def _name_key(name: str) -> str:
    """Reduce a name for matching: `data.train_Subject_ID` gives `subjectid`."""
    return "".join(word for word in split_words(field_name(name)) if word not in SPLIT_WORDS)


def _find_vector(
    role: str,
    patterns: list[re.Pattern[str]],
    vectors: dict[str, np.ndarray],
    n_trials: int,
    origin: object,
    config: Files,
) -> str | None:
    """Return the name of the vector that the user chose for `role`, or that matches a pattern."""
    names = list(vectors)
    if config.variable_for(role):
        in_structs = [name for name in names if name.endswith(f".{config.variable_for(role)}")]
        if in_structs:
            return in_structs[0]
        return names[index_for_role(config, role, names, origin, "variable")]
    for pattern in patterns:
        for name in names:
            if pattern.fullmatch(_name_key(name)) and seems_per_trial(vectors[name], n_trials):
                return name
    return None


def _add_groups(
    content: Content, name: str, values: list[str], ids: dict[str, list[str]], config: Files
) -> None:
    """Put the trials of a session that share a value of the vector `name` into one group."""
    labels = [marker.text for marker in content.markers]
    table = pd.DataFrame(dict.fromkeys(ID_FIELDS, "") | ids | {"value": values, "label": labels})
    table = table[table["value"] != ""]
    keys = ["subject", "session", "value"]
    may_be_counter = not config.variable_for("trial") and _TRIAL_NAME.fullmatch(_name_key(name))
    if may_be_counter:
        keys += ["run", "label"]  # Trial numbers may start again in each run or class.
        if _is_restarting_counter(table):
            content.notes.append(
                f"'{name}' is taken to be a trial counter that sometimes starts again, so it forms "
                "no groups. If it says which trial each window was cut from, set "
                f"data.variables.trial={name}."
            )
            return
    groups = table.groupby(keys, sort=False)
    if groups.ngroups == len(table):
        return
    if groups.ngroups == table.groupby(["subject", "session"]).ngroups:
        content.notes.append(f"'{name}' has one value in each session, so the splits ignore it.")
        return
    for row, group in groups.ngroup().items():
        content.markers[row] = content.markers[row]._replace(group=group)
    content.notes.append(
        f"'{name}' ties its {len(table)} trials into {groups.ngroups} groups. Each group stays on "
        "one side of every split."
    )
    if not may_be_counter and (table.groupby("value")[list(ID_FIELDS)].nunique() > 1).any(
        axis=None
    ):
        content.notes.append(
            f"a value of '{name}' occurs in several runs, sessions or subjects. A protocol that "
            "holds out whole runs, sessions or subjects can still separate the trials with that "
            "value."
        )


def _is_restarting_counter(table: pd.DataFrame) -> bool:
    """Return whether the column `value` only counts trials, in runs that the file does not name.

    Such a counter mostly goes up by 1. A value recurs with different labels, and not equally often.
    """
    steps = pd.to_numeric(table["value"], errors="coerce").diff()
    keys = ["subject", "session", "value", "run"]
    mixes_classes = (table.groupby(keys)["label"].nunique() > 1).any()
    sizes_differ = table.groupby([*keys, "label"]).size().nunique() > 1
    return bool(mixes_classes and (steps == 1).mean() > 0.8 and sizes_differ)
