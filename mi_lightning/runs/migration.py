"""Brings a run folder of format 1 up to date, when it is resumed."""

import hashlib
import json
import shutil
from typing import Any

from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.runs.fold_folder import pretraining_key
from mi_lightning.runs.folder import Run


def rename_pretraining(run: Run, folds: list[Fold]) -> None:
    """Format 1 named a pre-trained network after all its settings, as they were then spelt."""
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
                    new = run.pretraining_dir(fold.name) / pretraining_key(pool, seed, index)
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
