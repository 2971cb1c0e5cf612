"""Converts a training run's folder from the old layout (format 1) when the run is resumed.

Format 1 kept pre-trainings in `pretraining/`, and a search trial's fits in `unfinished-trials/`.
The current format keeps both in `fits/`. The old fits have no key, so they serve their own run but
never enter the store.
"""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.key import fit_folder_name
from mi_lightning.experiment.fits.obtain import finished_record
from mi_lightning.runs.fit_folder import DECODER, RECORD, FitFolder, seconds_in_epochs
from mi_lightning.runs.folder import FORMAT_VERSION, Run
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import read_json, write_json

TRIAL_SCORES = "scores.json"  # In format 1, the scores of a search trial's finished fits.


def upgrade_run(run: Run, folds: list[Fold]) -> None:
    """Begin to convert a run folder from the old layout (format 1) to the current layout.

    Some parts depend on the settings that a hyperparameter search chooses. `migrate_fold_fit` and
    `migrate_search_trial` convert these parts later.

    Args:
        run: The run. Nothing happens if it already has the current format.
        folds: The run's folds.
    """
    if run.about["format_version"] == FORMAT_VERSION:
        return
    _rename_oldest_pretrainings(run, folds)
    trials = run.run_dir / "unfinished-trials"
    for folder in trials.glob("*"):
        _move(folder, run.workspace / f"trial-{folder.name}")
    shutil.rmtree(trials, ignore_errors=True)
    run.about |= {"format_version": FORMAT_VERSION, "began_in_format": 1}


def migrate_fold_fit(run: Run, fit: Fit, trials: Trials, folder: FitFolder) -> list[str]:
    """Move one fit's pre-trained networks from an older release's folder to the current folder.

    A fit is one training of a model, on one fold and with one seed. If the fit is finished, the
    durations of the pre-trainings are added to its result.json.

    Args:
        run: The run. Nothing happens unless its folder was created in the old layout (format 1).
        fit: The fit, as this release would train it.
        trials: The run's trials.
        folder: The fit's folder.

    Returns:
        A note for the user if the fit was finished with a different number of training trials.
    """
    if run.about.get("began_in_format") != 1:
        return []
    pretrainings = _move_pretrainings(
        fit, trials, _old_pretraining_root(run, folder.fold), run.workspace
    )
    if not folder.is_done:
        return []
    result = folder.result()
    if "pretrainings" not in result:
        write_json(result | {"pretrainings": pretrainings}, folder.result_path)
    if result["trials"]["train"] == len(fit.fold.train):
        return []
    return [
        "An earlier release of mi-lightning finished some fits of this run, and that release "
        "chose the training trials differently. To train all fits in the same way, start a new "
        "run."
    ]


def migrate_search_trial(
    fits: list[Fit], trials: Trials, workspace: Path
) -> list[tuple[float, FitRecord]]:
    """Move an unfinished search trial's files from an older release's folders to the current ones.

    A search trial is one set of settings that a hyperparameter search tries. A fit is one training
    of a model, on one fold and with one seed.

    Args:
        fits: The search trial's fits, in the order in which they are trained.
        trials: The EEG trials that the fits refer to.
        workspace: The search trial's folder.

    Returns:
        The score and the duration of each fit that was finished by the older release.
    """
    for number, fit in enumerate(fits, 1):
        if (workspace / "pretraining").exists():
            _move_pretrainings(fit, trials, workspace / "pretraining", workspace)
        if (workspace / f"fit-{number}").exists():
            _move(workspace / f"fit-{number}", workspace / fit_folder_name(fit, trials))
    if not (workspace / TRIAL_SCORES).exists():
        return []
    saved = read_json(workspace / TRIAL_SCORES)
    cost = {"seconds": saved.get("seconds", 0) / len(saved["scores"])}
    return [(score, cost) for score in saved["scores"]]


def _move_pretrainings(
    fit: Fit, trials: Trials, root: Path, workspace: Path
) -> dict[str, FitRecord]:
    """Move the pre-trained networks that one training starts from to the folder `workspace`.

    `root` is the folder in which older releases kept them. The result has the duration of each
    finished pre-training, by the name of its new folder.
    """
    costs = {}
    for member, pretraining in enumerate(fit.pretrainings(trials)):
        if pretraining is None:
            continue
        old, name = (
            root / _old_pretraining_name(fit.fold, fit.seed, member),
            fit_folder_name(pretraining, trials),
        )
        if (old / "pretrained.pt").exists():
            result_path = old / "result.json"
            if result_path.exists():
                seconds = read_json(result_path)["seconds"]
            else:
                seconds = seconds_in_epochs(old)
            record: FitRecord = {
                "key": None,
                "seconds": seconds,
                "reused": False,
                "pretrainings": {},
            }
            write_json(record, old / RECORD)
            (old / "pretrained.pt").replace(old / DECODER)
        if old.exists():
            _move(old, workspace / name)
        finished = finished_record(workspace / name)
        if finished:
            costs[name] = {"seconds": finished["seconds"], "reused": False}
    if root.exists() and not any(root.iterdir()):
        root.rmdir()
    return costs


def _move(old: Path, new: Path) -> None:
    """Move the folder `old` to `new`, or delete it if `new` already exists.

    `new` can exist because two folds may each have a copy of one pre-training. That happens if each
    fold had its own hyperparameter search.
    """
    new.parent.mkdir(exist_ok=True)
    if new.exists():
        shutil.rmtree(old)
    else:
        old.rename(new)


def _old_pretraining_root(run: Run, fold: str) -> Path:
    """Return the folder in which older releases kept this fold's pre-trained networks."""
    fold_dir = run.fold_dir(fold)
    if (fold_dir / "config.yaml").exists():  # A search chose settings for this fold alone.
        return fold_dir / "pretraining"
    return run.run_dir / "pretraining"


def _old_pretraining_name(fold: Fold, seed: int, member: int) -> str:
    """Return the folder name that older releases gave to the pre-training of one network.

    `member` is the network's index in an ensemble, or 0 for a single network.
    """
    described = json.dumps([seed, member, fold.pretrain.tolist()])
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def _rename_oldest_pretrainings(run: Run, folds: list[Fold]) -> None:
    """Rename the pre-training folders that the oldest release (commit 078ae45) wrote.

    That release named each folder by a hash of all the pre-training's settings. Later releases used
    other names, but still the old layout of a run folder (format 1). The folders get those names,
    so that `migrate_fold_fit` can find them and move them to the current layout.
    """
    if not (run.run_dir / "pretraining").exists():
        return
    used = set()
    for fold in folds:
        stored = read_yaml(run.fold_config_path(fold.name))
        if stored["format_version"] != 1:
            return
        model, pool = stored["model"], fold.pretrain.tolist()
        members = model["members"] * model["repeats"] if model["name"] == "ensemble" else [model]
        for seed in run.about["seeds"]:
            for index, member in enumerate(members):
                recipe = json.dumps(
                    [_oldest_settings(stored, member), seed, index, pool], sort_keys=True
                )
                old = run.run_dir / "pretraining" / hashlib.sha256(recipe.encode()).hexdigest()[:16]
                if old.exists():
                    new = _old_pretraining_root(run, fold.name) / _old_pretraining_name(
                        fold, seed, index
                    )
                    shutil.copytree(old, new, dirs_exist_ok=True)
                    used.add(old)
    for old in used:
        shutil.rmtree(old)


def _oldest_settings(stored: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of `model`'s pre-training, as the oldest release wrote them.

    That release (commit 078ae45) used a hash of these settings as the pre-training's folder name.
    """
    objective = dict.fromkeys(["center", "mixup", "adversarial", "domain", "penalty"])
    objective |= stored["objective"]
    if objective["domain"]:
        objective["domain"] |= {"transductive": False}
    return {
        "data": stored["data"],
        "preprocess": stored["preprocess"],
        "model": model,
        "objective": objective,
        "augment": dict.fromkeys(["sr", "shift", "scale", "noise"]) | stored["augment"],
        "optim": stored["optim"] | {"patience": None, "snapshots": False, "schedule": "cosine"},
        "trainer": stored["trainer"] | {"max_epochs": stored["pretrain"]["epochs"]},
    }
