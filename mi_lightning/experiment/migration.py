"""Brings a run folder of format 1 up to date, when it is resumed.

Format 1 kept pre-trainings in `pretraining/`, and a search trial's fits in `unfinished-trials/`.
Both now lie in `fits/`. They have no key, so they finish their run but never enter the store.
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
from mi_lightning.experiment.fits.key import name_of
from mi_lightning.experiment.fits.obtain import finished_record
from mi_lightning.runs.fold_folder import DECODER, RECORD, FitFolder, seconds_in_epochs
from mi_lightning.runs.folder import FORMAT_VERSION, Run
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import read_json, write_json

TRIAL_SCORES = "scores.json"  # of the fits that a search trial had finished


def upgrade_run(run: Run, folds: list[Fold]) -> None:
    """Do what needs no winner of a search. `adopt_fold` and `adopt_trial` do the rest."""
    if run.about["format_version"] == FORMAT_VERSION:
        return
    _rename_oldest_pretrainings(run, folds)
    trials = run.run_dir / "unfinished-trials"
    for folder in trials.glob("*"):
        _move(folder, run.workspace / f"trial-{folder.name}")
    shutil.rmtree(trials, ignore_errors=True)
    run.about |= {"format_version": FORMAT_VERSION, "began_in_format": 1}


def adopt_fold(run: Run, fit: Fit, trials: Trials, folder: FitFolder) -> list[str]:
    """Move this fit's pre-trainings, and add their cost to its result. Returns notes."""
    if run.about.get("began_in_format") != 1:
        return []
    pretrainings = _adopt_pretrainings(fit, trials, _old_root(run, folder.fold), run.workspace)
    if not folder.is_done:
        return []
    result = folder.result()
    if "pretrainings" not in result:
        write_json(result | {"pretrainings": pretrainings}, folder.result_path)
    if result["trials"]["train"] == len(fit.fold.train):
        return []
    return [
        "An earlier release finished some of this run's fits, and gave them other training trials "
        "than this one would. Start a new run to train all fits alike."
    ]


def adopt_trial(fits: list[Fit], trials: Trials, workspace: Path) -> list[tuple[float, FitRecord]]:
    """Move a search trial's progress. Returns the score and cost of each fit it had finished."""
    for number, fit in enumerate(fits, 1):
        if (workspace / "pretraining").exists():
            _adopt_pretrainings(fit, trials, workspace / "pretraining", workspace)
        if (workspace / f"fit-{number}").exists():
            _move(workspace / f"fit-{number}", workspace / name_of(fit, trials))
    if not (workspace / TRIAL_SCORES).exists():
        return []
    saved = read_json(workspace / TRIAL_SCORES)
    cost = {"seconds": saved.get("seconds", 0) / len(saved["scores"])}
    return [(score, cost) for score in saved["scores"]]


def _adopt_pretrainings(
    fit: Fit, trials: Trials, root: Path, workspace: Path
) -> dict[str, FitRecord]:
    costs = {}
    for member, start in enumerate(fit.starts(trials)):
        if start is None:
            continue
        old, name = root / _old_name(fit.fold, fit.seed, member), name_of(start, trials)
        if (old / "pretrained.pt").exists():
            timed = old / "result.json"
            seconds = read_json(timed)["seconds"] if timed.exists() else seconds_in_epochs(old)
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
        if finished := finished_record(workspace / name):
            costs[name] = {"seconds": finished["seconds"], "reused": False}
    if root.exists() and not any(root.iterdir()):
        root.rmdir()
    return costs


def _move(old: Path, new: Path) -> None:
    """Two folds of a nested search could each have a copy of the same pre-training."""
    new.parent.mkdir(exist_ok=True)
    if new.exists():
        shutil.rmtree(old)
    else:
        old.rename(new)


def _old_root(run: Run, fold: str) -> Path:
    own = run.fold_dir(fold)
    return (own if (own / "config.yaml").exists() else run.run_dir) / "pretraining"


def _old_name(fold: Fold, seed: int, member: int) -> str:
    described = json.dumps([seed, member, fold.pretrain.tolist()])
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def _rename_oldest_pretrainings(run: Run, folds: list[Fold]) -> None:
    """Release 078ae45 named a pre-training after all its settings, as they were then spelt."""
    used = set()
    for fold in folds if (run.run_dir / "pretraining").exists() else ():
        stored = read_yaml(run.fold_config_path(fold.name))
        if stored["format_version"] != 1:
            return
        model, pool = stored["model"], fold.pretrain.tolist()
        members = model["members"] * model["repeats"] if model["name"] == "ensemble" else [model]
        for seed in run.about["seeds"]:
            for index, member in enumerate(members):
                recipe = json.dumps([_settings(stored, member), seed, index, pool], sort_keys=True)
                old = run.run_dir / "pretraining" / hashlib.sha256(recipe.encode()).hexdigest()[:16]
                if old.exists():
                    new = _old_root(run, fold.name) / _old_name(fold, seed, index)
                    shutil.copytree(old, new, dirs_exist_ok=True)
                    used.add(old)
    for old in used:
        shutil.rmtree(old)


def _settings(stored: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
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
