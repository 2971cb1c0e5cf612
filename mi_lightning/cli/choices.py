"""This module is the `list` command, which shows the options for the model, the data and so on."""

from collections.abc import Mapping
from typing import Annotated

import typer

from mi_lightning.config import presets
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, suggestion

# The groups in the order in which they are shown. `sweeps` is not a config group, but is listed
# like one.
_HEADINGS = {
    "experiment": "recipes, which are named sets of settings",
    "data": "where the trials come from",
    "model": "the network or classical model",
    "protocol": "how trials are split for training and testing",
    "preprocess": "preprocessing steps, and presets of several steps",
    "augment": "augmentations of a network's training trials",
    "objective": "additions to a network's loss",
    "pretrain": "what a network starts from",
    "adapt": "how a decoder adapts during a session",
    "optim": "the optimiser",
    "trainer": "the devices of one fit",
    "launcher": "where the fits run",
    "sweeps": "searches for `mi-lightning sweep`",
}
_PAPER_HEADINGS = {
    "experiment": "recipes that follow a paper",
    "sweeps": "searches and ablation tables that follow a paper",
}
# Every other built-in recipe follows a paper.
_GENERAL_RECIPES = (
    "imagery",
    "plain",
    "recommended",
    "recommended_rhythms",
    "recommended_v1",
    "starter",
)
# These come first in their group, in this order. The other choices follow alphabetically.
_COMMON_CHOICES = {
    "experiment": ("imagery", "plain"),
    "data": ("files", "simulated", "bci2a", "bci2b", "physionet", "moabb"),
    "model": ("eegnet", "shallow", "atcnet", "csp_lda", "tangent_space", "ensemble"),
    "protocol": ("cross_session", "within_session", "loso", "final"),
    "preprocess": ("standard", "live", "none", "bandpass", "zscore"),
    "augment": ("sr",),
    "pretrain": ("none", "starter"),
    "adapt": ("none",),
    "trainer": ("default",),
    "sweeps": ("learning_rate", "shrinkage"),
}

Choices = Mapping[str, presets.ChoiceSource]


def list_choices(
    group: Annotated[
        str | None,
        typer.Argument(
            metavar="GROUP",
            help="Show only this group, such as model, data or sweeps.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """List the choices of model, data, protocol and other groups of settings.

    The common choices of each group come first, and the recipes (named sets of settings) that
    follow a paper come last. Make a choice as GROUP=NAME, as in `mi-lightning train model=eegnet`.
    """
    all_groups = list(dict.fromkeys([*_HEADINGS, *presets.groups()]))
    if group and group not in all_groups:
        raise UserError(
            f"Unknown group '{group}'. A group is a part of the settings, such as model or data. "
            f"{suggestion(group, all_groups)}"
        )
    sections, paper_sections = [], []
    for name in [group] if group else all_groups:
        general, from_papers = _general_and_paper_choices(name)
        sections.append(_format_section(name, _HEADINGS.get(name), general))
        if from_papers:
            paper_sections.append(_format_section(name, _PAPER_HEADINGS[name], from_papers))
    print("\n\n".join(sections + paper_sections))


def _general_and_paper_choices(group: str) -> tuple[Choices, Choices]:
    """Return a group's choices in two parts: the general ones, and those that follow a paper.

    `group` is a part of the settings, such as "model". The most common choices come first among the
    general ones.
    """
    choices: Choices = presets.shipped_sweeps() if group == "sweeps" else presets.choices(group)
    general, from_papers = {}, {}
    for name in dict.fromkeys([*_COMMON_CHOICES.get(group, ()), *choices]):
        if _follows_paper(group, name):
            from_papers[name] = choices[name]
        else:
            general[name] = choices[name]
    return general, from_papers


def _follows_paper(group: str, name: str) -> bool:
    """Return whether the choice `name`, in a group of settings, follows a published paper.

    Such a choice is a recipe (a named set of settings, chosen with `experiment=NAME`), or a sweep
    (a list of settings to try) that builds on such a recipe.
    """
    if group == "experiment":
        return name not in _GENERAL_RECIPES and name in presets.builtin_choices(group)
    if group == "sweeps":
        recipe = read_yaml(presets.shipped_sweeps()[name]).get("defaults", {}).get("experiment")
        return recipe is not None and recipe not in _GENERAL_RECIPES
    return False


def _format_section(group: str, heading: str | None, choices: Choices) -> str:
    """Return the text that lists the choices of one group of settings, such as `model`.

    It has a heading and a line for each choice. A user's own choice also shows its file.
    """
    lines = [f"{group}: {heading}" if heading else group]
    builtin_names = (
        presets.shipped_sweeps() if group == "sweeps" else presets.builtin_choices(group)
    )
    width = max(map(len, choices), default=0)
    for name, source in choices.items():
        line = f"  {name:{width}}  {presets.description(source)}"
        if name not in builtin_names:
            line += f" ({source})"
        lines.append(line)
    return "\n".join(lines)
