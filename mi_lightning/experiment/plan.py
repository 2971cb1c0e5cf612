"""All that can be found out, or found wrong, before a run folder is made."""

import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from mi_lightning.analysis.audit.before_training import find_confounds
from mi_lightning.config.data import data_name
from mi_lightning.config.ineffective_keys import ineffective_key_notes
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets
from mi_lightning.config.user_code import code_of
from mi_lightning.data.balance import imbalance_notes
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import Fold, SplitSettings, make_folds, untested_notes
from mi_lightning.data.trials import Trials
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.key import why_always_trained
from mi_lightning.training.learnt import check_unseen
from mi_lightning.training.other_datasets import load_pool
from mi_lightning.training.preflight import dry_run
from mi_lightning.training.starting_point import (
    check_start,
    has_outside_start,
    match_input_to_start,
)

_LIBRARIES = (
    "mi-lightning",
    "torch",
    "lightning",
    "mne",
    "moabb",
    "mlflow",
    "optuna",
    "numpy",
    "scipy",
    "scikit-learn",
)


@dataclass(frozen=True)
class Plan:
    """A config that has passed every check, with its trials and folds."""

    config: Config
    trials: Trials
    folds: list[Fold]
    setting_notes: list[str]  # about the data and the settings
    audited_like: "Plan | None" = None  # another plan with the same trials and folds

    @cached_property
    def _audit(self) -> tuple[list[str], list[str]]:
        """Made on first use, because a search plans many configs and reports only its winners."""
        if self.audited_like:
            return self.audited_like._audit
        return find_confounds(self.config, self.trials, self.folds)

    @property
    def confounds(self) -> list[str]:
        """The names of the audit's checks that the labels and folds alone fail."""
        return self._audit[0]

    @property
    def notes(self) -> list[str]:
        """All that the user should be told about this plan."""
        return self.setting_notes + self._audit[1]

    @property
    def name(self) -> str:
        chosen, data = self.config.defaults, data_name(self.config.model_dump())
        return self.config.name or f"{chosen['model']} {data} {chosen['protocol']}"

    @property
    def fit_bytes(self) -> int:
        """The size of the trials that its largest fit trains on."""
        n_trials = max(max(len(fold.train), len(fold.pretrain)) for fold in self.folds)
        pool = self._pool
        return max(n_trials * self.trials.x[0].nbytes, pool.x.nbytes if pool else 0)

    @property
    def _pool(self) -> Trials | None:
        """The trials of the other data sets that it pre-trains on."""
        if has_outside_start(self.config) and isinstance(self.config.pretrain, FromDatasets):
            return load_pool(self.config, self.trials)
        return None

    def describe(self) -> dict[str, Any]:
        """For run.json."""
        n_trials, _, n_times = self.trials.x.shape
        data = {
            key: getattr(self.trials, key)
            for key in ("digest", "classes", "channels", "sfreq", "tmin")
        }
        if pool := self._pool:  # so that a resume notices if those recordings have changed
            data["pretraining_digest"] = pool.digest
        return {
            "name": self.name,
            "data": data | {"n_trials": n_trials, "n_times": n_times},
            "folds": [fold.name for fold in self.folds],
            "seeds": self.config.seeds,
            "notes": self.notes,
            "versions": versions(),
        }


def make_plan(config: Config) -> Plan:
    """Load and split the data, and check the config against it. Nothing trains without this."""
    code_of(config.all_classes)  # looked at now, before running them changes their state
    trials = load(config.data, config.preprocess.continuous)
    notes: list[str] = []
    if has_outside_start(config):
        config, notes = match_input_to_start(config, trials)
        trials = load(config.data, config.preprocess.continuous)
    folds = make_folds(config, trials.table)
    notes += [*trials.notes, *config.recipe_notes, *ineffective_key_notes(config)]
    notes += untested_notes(config.protocol, folds, trials.table)
    if has_outside_start(config):
        notes += check_start(config, trials) + check_unseen(config, trials, folds)
    if config.preprocess.adaptive:
        tested = np.unique(np.concatenate([fold.test for fold in folds]))
        notes += imbalance_notes(trials.table.iloc[tested], trials.classes)
    notes += dry_run(config, trials, folds)
    reason = why_always_trained(config)
    if reason and config.reuse and store.limit():
        notes.append(f"These fits are trained anew and not kept for reuse, because {reason}.")
    return Plan(config, trials, folds, notes)


def sharing(plans: Iterable[Plan]) -> list[Plan]:
    """The same plans, with what they have in common held once.

    There may be thousands. Each copy of the trials keeps a file open, and each audit takes seconds.
    """
    trials: dict[str, Trials] = {}
    designs: dict[str, Plan] = {}
    shared = []
    for plan in plans:
        config = plan.config
        recipe = repr((config.data, config.preprocess.continuous))
        design = repr((config.data, SplitSettings.of(config)))
        own = replace(
            plan, trials=trials.setdefault(recipe, plan.trials), audited_like=designs.get(design)
        )
        designs.setdefault(design, own)
        shared.append(own)
    return shared


def versions() -> dict[str, str]:
    found = {name: version(name) for name in _LIBRARIES} | {"python": python_version()}
    checkout = Path(__file__).parents[2]
    if (checkout / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40"]
            found["code"] = subprocess.check_output(
                command, cwd=checkout, encoding="utf-8", stderr=subprocess.DEVNULL
            ).strip()
    return found
