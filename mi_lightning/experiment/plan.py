"""Loads and splits the data and checks the config before training, so that errors come early.

All this happens before the run's folder is made.
"""

import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, NamedTuple

import numpy as np

from mi_lightning.analysis.audit.before_training import find_confounds
from mi_lightning.config.data import dataset_name
from mi_lightning.config.ineffective_keys import ineffective_key_notes
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDatasets
from mi_lightning.config.user_code import code_digests
from mi_lightning.data.balance import imbalance_notes
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import Fold, SplitSettings, make_folds, untested_notes
from mi_lightning.data.trials import Trials
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.key import reason_not_reusable
from mi_lightning.experiment.launchers.devices import expected_device
from mi_lightning.training.learnt import check_unseen
from mi_lightning.training.other_datasets import load_pretraining_pool
from mi_lightning.training.preflight import dry_run
from mi_lightning.training.starting_point import (
    check_pretraining_source,
    match_trials_to_pretraining,
    pretrains_on_other_data,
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


class _ConfoundAudit(NamedTuple):
    """The names of the confounds that were found in the data, and notes on them for the user."""

    confound_names: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Plan:
    """Everything that a training run needs to start: a checked config, the trials and the folds.

    Attributes:
        config: The config. If the run starts from a saved decoder or from other data sets, the
            config has been changed to match their channels, sampling rate and trial length.
        trials: All trials of the run.
        folds: The splits of those trials.
        setting_notes: Notes for the user about the data and the settings.
        shares_audit_with: Another plan with the same trials and folds, whose audit this one uses.
    """

    config: Config
    trials: Trials
    folds: list[Fold]
    setting_notes: list[str]
    shares_audit_with: "Plan | None" = None

    @cached_property
    def _confound_audit(self) -> _ConfoundAudit:
        """The names of the confounds that the audit finds before training, and notes on them.

        The audit checks whether something other than imagery, such as the trial order, reveals the
        class. It runs only on first use, because a hyperparameter search prepares many configs but
        reports only the best.
        """
        if self.shares_audit_with:
            return self.shares_audit_with._confound_audit
        return _ConfoundAudit(*find_confounds(self.config, self.trials, self.folds))

    @property
    def confounds(self) -> list[str]:
        """The names of the confounds, such as trial order, that are found before training."""
        return self._confound_audit.confound_names

    @property
    def notes(self) -> list[str]:
        """All notes for the user about this planned run, including those on confounds."""
        return self.setting_notes + self._confound_audit.notes

    @property
    def name(self) -> str:
        """The config's `name`, or else a name made from its model, data and protocol."""
        # `defaults` has the option chosen for each config section, such as {"model": "eegnet"}.
        chosen, data = self.config.defaults, dataset_name(self.config.model_dump())
        return self.config.name or f"{chosen['model']} {data} {chosen['protocol']}"

    @property
    def bytes_per_training(self) -> int:
        """The size in bytes of the largest set of trials that any one training uses."""
        # `fold.pretrain` is the part of this run's own trials that a fold pre-trains on.
        n_trials = max(max(len(fold.train), len(fold.pretrain)) for fold in self.folds)
        own_bytes = n_trials * self.trials.x[0].nbytes
        other_trials = self._trials_of_other_datasets  # A model may pre-train on these instead.
        return max(own_bytes, other_trials.x.nbytes if other_trials else 0)

    @property
    def _trials_of_other_datasets(self) -> Trials | None:
        """The trials of the data sets in `pretrain.data`, or None if they are not used."""
        if pretrains_on_other_data(self.config) and isinstance(self.config.pretrain, FromDatasets):
            return load_pretraining_pool(self.config, self.trials)
        return None

    def describe(self) -> dict[str, Any]:
        """Return the entries for run.json: name, data, folds, seeds, notes and versions."""
        n_trials, _, n_times = self.trials.x.shape
        data = {
            key: getattr(self.trials, key)
            for key in ("digest", "classes", "channels", "sfreq", "tmin")
        }
        pretraining_trials = self._trials_of_other_datasets
        if pretraining_trials:  # A resumed run compares this hash, to detect changed data.
            data["pretraining_digest"] = pretraining_trials.digest
        return {
            "name": self.name,
            "data": data | {"n_trials": n_trials, "n_times": n_times},
            "folds": [fold.name for fold in self.folds],
            "seeds": self.config.seeds,
            "notes": self.notes,
            "versions": versions(),
        }


def make_plan(config: Config) -> Plan:
    """Load and split the data, and check that the config can be trained on it.

    Every config passes through here before it is trained, whether a user or a hyperparameter search
    wrote it.

    Args:
        config: The config to plan.

    Returns:
        The plan, which is the checked config with its trials and folds. Use `plan.config`
        afterwards, because the config may have been changed to match a saved decoder or other data
        sets.

    Raises:
        UserError: If the data cannot be loaded or split, or does not suit the config.
    """
    # This call remembers a hash of the user's own Python classes, for the keys of cached models.
    # It must come before the classes run, because running may change their attributes.
    code_digests(config.all_classes)
    trials = load(config.data, config.preprocess.steps_before_cutting)
    notes: list[str] = []
    if pretrains_on_other_data(config):
        config, notes = match_trials_to_pretraining(config, trials)
        trials = load(config.data, config.preprocess.steps_before_cutting)
    folds = make_folds(config, trials.table)
    notes += [*trials.notes, *config.lost_settings_notes, *ineffective_key_notes(config)]
    notes += untested_notes(config.protocol, folds, trials.table)
    if pretrains_on_other_data(config):
        notes += check_pretraining_source(config, trials) + check_unseen(config, trials, folds)
    if config.preprocess.adaptive:
        tested = np.unique(np.concatenate([fold.test for fold in folds]))
        notes += imbalance_notes(trials.table.iloc[tested], trials.classes)
    notes += dry_run(config, trials, folds)
    if config.compile and config.has_network and expected_device(config) == "cpu":
        notes.append(
            "On a CPU, compile=true makes most built-in networks slower, because it cannot use "
            "their hand-optimised layers. `mi-lightning doctor` times both ways."
        )
    reason = reason_not_reusable(config)
    if reason and config.reuse and store.is_enabled():
        notes.append(
            "Trained models are usually cached, so that a later run with the same settings can "
            f"skip the training. This run does not use that cache, because {reason}. The results "
            "are not affected."
        )
    return Plan(config, trials, folds, notes)


def share_trials_and_audits(plans: Iterable[Plan]) -> list[Plan]:
    """Return all the plans, but let those with the same data share one `Trials` object.

    Plans that also have the same folds share one audit (the check for confounds).

    A plan is a checked config with its trials and folds. One command may make thousands of plans.
    Each `Trials` object keeps a file open, and each audit takes seconds.

    Args:
        plans: The plans. Pass an iterator, so that spare copies of the trials are freed early.
    """
    trials_by_settings: dict[str, Trials] = {}
    first_plan_by_split: dict[str, Plan] = {}
    sharing_plans = []
    for plan in plans:
        config = plan.config
        trials_key = repr((config.data, config.preprocess.steps_before_cutting))
        split_key = repr((config.data, SplitSettings.from_config(config)))
        shared = replace(
            plan,
            trials=trials_by_settings.setdefault(trials_key, plan.trials),
            shares_audit_with=first_plan_by_split.get(split_key),
        )
        first_plan_by_split.setdefault(split_key, shared)
        sharing_plans.append(shared)
    return sharing_plans


def versions() -> dict[str, str]:
    """Return the versions of Python and the main libraries, by name.

    If mi-lightning runs from a git checkout, the entry `code` gives its commit.
    """
    found = {name: version(name) for name in _LIBRARIES} | {"python": python_version()}
    checkout = Path(__file__).parents[2]
    if (checkout / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40"]
            found["code"] = subprocess.check_output(
                command, cwd=checkout, encoding="utf-8", stderr=subprocess.DEVNULL
            ).strip()
    return found
