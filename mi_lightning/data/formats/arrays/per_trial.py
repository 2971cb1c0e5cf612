"""What a file of cut trials says about each one: whose it is, and which trials belong together."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.roles import SPLITS, leaf
from mi_lightning.data.formats.content import Content, as_text, named_row, words
from mi_lightning.errors import UserError, listing

METADATA_PREFIX = "epochs_metadata."  # marks the columns of Epochs that were saved as arrays
OWNERS = ("subject", "session", "run")
_PERSON = re.compile(
    r"(subject|subj|sub|participant|patient|person)s?(id|no|nr|num|number|name)?s?"
)
_GROUP = re.compile(r"groups?(id|idx|index|no|nr|num|number)?s?")
_TRIAL = re.compile(r"trials?(id|idx|index|no|nr|num|number)?s?")


def divide(
    content: Content, owners: dict[str, list[str]], origin: object, config: Files
) -> list[Content]:
    """Apply a content's `metadata`, and make a content of each subject, session and run.

    Args:
        content: Cut trials. Its `metadata` holds the file's vectors that have no other role.
        owners: Each trial's subject, session and run, as far as they are known already.
        origin: Names the file in messages.
        config: Its `variables` may name a vector for each role.
    """
    count, unused, owners = len(content.signal), dict(content.metadata), dict(owners)

    def take(role: str, *forms: re.Pattern[str]) -> tuple[str, list[str]] | None:
        name = _variable(role, forms, unused, count, origin, config)
        if name is None:
            return None
        content.used.add(f"variables.{role}")
        values = unused.pop(name)
        check_length(name, values, count, origin)
        return name, [as_text(value) for value in values.tolist()]

    for role in OWNERS:
        forms = [_PERSON] if role == "subject" and role not in owners else []
        found = take(role, *forms)
        if found:
            name, owners[role] = found
            if "" in owners[role]:
                trial = owners[role].index("") + 1
                raise UserError(f"{origin}: '{name}' has no value for trial {trial}. Fill it in.")
    groups = take("trial", _GROUP, _TRIAL)
    if groups and content.markers:
        _add_groups(content, *groups, owners, config)
    others = [f"'{name}'" for name, values in unused.items() if len(values) == count > 1]
    if others and content.markers:
        content.notes.append(
            f"not used, though there is a value for each trial: {listing(others, 8)}. If one names "
            "the subject, session or run, or ties windows to their trial, give it as "
            "data.variables.subject, .session, .run or .trial."
        )
    if not owners:
        return [content]
    return [
        replace(
            content,
            signal=content.signal[rows.index],
            markers=[content.markers[row] for row in rows.index] if content.markers else [],
            names=dict(zip(owners, key, strict=True)),
            notes=list(content.notes),
        )
        for key, rows in pd.DataFrame(owners).groupby(list(owners), sort=False)
    ]


def check_length(name: str, values: np.ndarray, count: int, origin: object) -> None:
    """Refuse a vector that should have a value for each of `count` trials, and has not."""
    if len(values) != count:
        raise UserError(
            f"{origin}: '{name}' has {len(values)} values, but there are {count} trials. Give it "
            "one for each trial, or remove it."
        )


def is_for_each_trial(values: np.ndarray, count: int) -> bool:
    """Whether a vector tells trials apart. A list of another length with no repeats does not."""
    n_distinct = len(pd.unique(values))
    return n_distinct > 1 and (len(values) == count or n_distinct < len(values))


def names_owner_or_group(name: str) -> bool:
    """Whether a variable of this name would say whose trials they are, or tie them together."""
    return any(form.fullmatch(_key(name)) for form in (_PERSON, _GROUP, _TRIAL))


def _key(name: str) -> str:
    return "".join(word for word in words(leaf(name)) if word not in SPLITS)


def _variable(
    role: str,
    forms: tuple[re.Pattern[str], ...],
    vectors: dict[str, np.ndarray],
    count: int,
    origin: object,
    config: Files,
) -> str | None:
    names = list(vectors)
    if config.named(role):
        inner = [name for name in names if name.endswith(f".{config.named(role)}")]
        return inner[0] if inner else names[named_row(config, role, names, origin, "variable")]
    for form in forms:
        for name in names:
            if form.fullmatch(_key(name)) and is_for_each_trial(vectors[name], count):
                return name
    return None


def _add_groups(
    content: Content, name: str, values: list[str], owners: dict[str, list[str]], config: Files
) -> None:
    """Give one group to the trials of a session that share a value."""
    labels = [marker.text for marker in content.markers]
    table = pd.DataFrame(dict.fromkeys(OWNERS, "") | owners | {"value": values, "label": labels})
    table = table[table["value"] != ""]
    keys = ["subject", "session", "value"]
    if not config.named("trial") and _TRIAL.fullmatch(_key(name)):
        keys += ["run", "label"]  # the numbers of trials may start again in each run or class
        if _starts_again(table, keys):
            content.notes.append(
                f"'{name}' is taken to count the trials, starting again now and then. If it ties "
                f"windows to their trial, set data.variables.trial={name}."
            )
            return
    groups = table.groupby(keys, sort=False)
    if groups.ngroups == len(table):
        return
    if groups.ngroups == table.groupby(["subject", "session"]).ngroups:
        content.notes.append(f"'{name}' has one value in each session, so no split follows it.")
        return
    for row, group in groups.ngroup().items():
        content.markers[row] = content.markers[row]._replace(group=group)
    content.notes.append(
        f"'{name}' ties its {len(table)} trials into {groups.ngroups} groups. Each stays on one "
        "side of every split."
    )
    if "run" not in keys and (table.groupby("value")[list(OWNERS)].nunique() > 1).any(axis=None):
        content.notes.append(
            f"a value of '{name}' occurs in several runs, sessions or subjects. A protocol that "
            "holds those out still separates them."
        )


def _starts_again(table: pd.DataFrame, keys: list[str]) -> bool:
    """Whether the values count up through trials of any class, over several unnamed runs."""
    steps = pd.to_numeric(table["value"], errors="coerce").diff()
    mixes_classes = (table.groupby(keys[:-1])["label"].nunique() > 1).any()
    return bool(
        mixes_classes and (steps == 1).mean() > 0.8 and table.groupby(keys).size().nunique() > 1
    )
