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
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.key import fit_folder_name
from mi_lightning.experiment.fits.obtain import finished_record
from mi_lightning.runs.fit_folder import DECODER, RECORD, FitFolder, seconds_in_epochs
from mi_lightning.runs.folder import FORMAT_VERSION, Run
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import read_json, write_json

OLD_SCORES_FILE = "scores.json"  # In format 1, the scores of a search trial's finished fits.


def upgrade_run(run: Run, folds: list[Fold]) -> None:
    """Begin to convert a run folder from the old layout (format 1) to the current layout.

    Some parts depend on the settings that a hyperparameter search chooses. They are converted
    later, by `migrate_fold_training` and `migrate_search_candidate`.

    Args:
        run: The run. Nothing happens if it already has the current format.
        folds: The run's folds.
    """
    if run.about["format_version"] == FORMAT_VERSION:
        return
    _rename_pretrainings_of_first_release(run, folds)
    # A hyperparameter search kept a subfolder here for each set of settings that it was trying.
    old_search_folder = run.run_dir / "unfinished-trials"
    for folder in old_search_folder.glob("*"):
        _move(folder, run.pretraining_and_search_dir / f"trial-{folder.name}")
    shutil.rmtree(old_search_folder, ignore_errors=True)
    run.about |= {"format_version": FORMAT_VERSION, "began_in_format": 1}


def migrate_fold_training(run: Run, spec: FitSpec, trials: Trials, folder: FitFolder) -> list[str]:
    """Convert the files of one fold and seed from an older release's layout, and check them.

    Args:
        run: The run. Nothing happens unless its folder was created in the old layout (format 1).
        spec: The settings, fold and seed with which this release would train the model.
        trials: The run's trials.
        folder: The folder of this fold and seed.

    Returns:
        A note for the user if the older release trained on a different number of trials.
    """
    if run.about.get("began_in_format") != 1:
        return []
    old_root, new_root = _old_pretraining_root(run, folder.fold), run.pretraining_and_search_dir
    pretraining_folders = _move_pretrainings(spec, trials, old_root, new_root)
    if not folder.is_done:
        return []
    result = folder.result()
    if "pretrainings" not in result:  # The older release did not record their durations here.
        durations = _read_pretraining_durations(pretraining_folders)
        write_json(result | {"pretrainings": durations}, folder.result_path)
    if result["trials"]["train"] == len(spec.fold.train):
        return []
    return [
        "An earlier release of mi-lightning trained some of this run's models, and that release "
        "chose the training trials differently. To train all models in the same way, start a new "
        "run."
    ]


def migrate_search_candidate(
    specs: list[FitSpec], eeg_trials: Trials, folder: Path
) -> list[tuple[float, FitRecord]]:
    """Convert the folder of one hyperparameter candidate from an older release's layout.

    A candidate is one set of settings. It is scored by training a model on each validation fold.

    Args:
        specs: The settings, fold and seed of each of those trainings, in their order.
        eeg_trials: The run's EEG trials.
        folder: The candidate's folder.

    Returns:
        A pair (score, {"seconds": duration}) for each training that the older release finished.
    """
    for number, spec in enumerate(specs, 1):
        if (folder / "pretraining").exists():
            _move_pretrainings(spec, eeg_trials, old_root=folder / "pretraining", new_root=folder)
        if (folder / f"fit-{number}").exists():
            _move(folder / f"fit-{number}", folder / fit_folder_name(spec, eeg_trials))
    if not (folder / OLD_SCORES_FILE).exists():
        return []
    saved = read_json(folder / OLD_SCORES_FILE)
    mean_seconds = saved.get("seconds", 0) / len(saved["scores"])  # Only the total was saved.
    return [(score, {"seconds": mean_seconds}) for score in saved["scores"]]


def _move_pretrainings(spec: FitSpec, trials: Trials, old_root: Path, new_root: Path) -> list[Path]:
    """Move the folders of the pre-trained networks that one model starts from to a new parent.

    Args:
        spec: The settings, fold and seed of the model. An ensemble may start from several networks.
        trials: The run's trials.
        old_root: The parent folder in the old layout. It is deleted if it becomes empty.
        new_root: The parent folder in the current layout.

    Returns:
        The new path of each network's folder, whether or not the folder exists.
    """
    new_folders = []
    for network_index, pretraining in enumerate(spec.pretrainings(trials)):
        if pretraining is None:
            continue
        old_folder = old_root / _old_pretraining_name(spec.fold, spec.seed, network_index)
        new_folder = new_root / fit_folder_name(pretraining, trials)
        if (old_folder / "pretrained.pt").exists():
            _convert_finished_pretraining(old_folder)
        if old_folder.exists():
            _move(old_folder, new_folder)
        new_folders.append(new_folder)
    if old_root.exists() and not any(old_root.iterdir()):
        old_root.rmdir()
    return new_folders


def _read_pretraining_durations(folders: list[Path]) -> dict[str, FitRecord]:
    """Return {folder name: {"seconds": ..., "reused": False}} for the finished pre-trainings.

    This is the form of the entry "pretrainings" in a fold's result.json.
    """
    cost_by_name = {}
    for folder in folders:
        record = finished_record(folder)
        if record:
            # `reused` means copied from the cache of trained models, which older releases lacked.
            cost_by_name[folder.name] = {"seconds": record["seconds"], "reused": False}
    return cost_by_name


def _convert_finished_pretraining(folder: Path) -> None:
    """Rename an older release's pretrained.pt, and write the record that marks it as finished."""
    result_path = folder / "result.json"
    if result_path.exists():
        seconds = read_json(result_path)["seconds"]
    else:
        seconds = seconds_in_epochs(folder)
    record: FitRecord = {"key": None, "seconds": seconds, "reused": False, "pretrainings": {}}
    write_json(record, folder / RECORD)
    (folder / "pretrained.pt").replace(folder / DECODER)


def _move(old: Path, new: Path) -> None:
    """Move the folder `old` to `new`. If `new` already exists, only delete `old`.

    In that case `old` is a duplicate. If each fold had its own hyperparameter search, two folds may
    each have a folder with the same pre-trained network.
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


def _old_pretraining_name(fold: Fold, seed: int, network_index: int) -> str:
    """Return the folder name that older releases gave to the pre-training of one network.

    `network_index` is the network's index in an ensemble, or 0 for a single network.
    """
    described = json.dumps([seed, network_index, fold.pretrain.tolist()])
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def _rename_pretrainings_of_first_release(run: Run, folds: list[Fold]) -> None:
    """Rename the pre-training folders of a run that this package's very first release wrote.

    Only that release (commit 078ae45) named each folder by a hash of the pre-training's settings.
    After the renaming, the folders look like those of any other old run, and `_move_pretrainings`
    can move them to the current layout.
    """
    if not (run.run_dir / "pretraining").exists():
        return
    copied_folders = set()  # Several folds may share a folder, so it is deleted only at the end.
    for fold in folds:
        config = read_yaml(run.fold_config_path(fold.name))
        if config["format_version"] != 1:  # The first release wrote only version 1.
            return
        model, pretraining_rows = config["model"], fold.pretrain.tolist()
        is_ensemble = model["name"] == "ensemble"
        # An ensemble holds its list of members `repeats` times.
        networks = model["members"] * model["repeats"] if is_ensemble else [model]
        for seed in run.about["seeds"]:
            for index, network in enumerate(networks):
                inputs = [
                    _settings_in_first_release(config, network),
                    seed,
                    index,
                    pretraining_rows,
                ]
                digest = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
                source = run.run_dir / "pretraining" / digest[:16]
                if source.exists():
                    target_name = _old_pretraining_name(fold, seed, index)
                    target = _old_pretraining_root(run, fold.name) / target_name
                    shutil.copytree(source, target, dirs_exist_ok=True)
                    copied_folders.add(source)
    for folder in copied_folders:
        shutil.rmtree(folder)


def _settings_in_first_release(stored: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    """Return the settings of `model`'s pre-training, as the first release wrote them.

    That release (commit 078ae45) used a hash of these settings as the pre-training's folder name.
    To give the same hash, the result must have exactly the keys and fixed values that it used.

    Args:
        stored: The config that is saved in the run's folder.
        model: The settings of the network, or of one member of an ensemble.
    """
    # The first release listed every loss and augmentation, with None for those that were off.
    # ("sr" is the augmentation "segmentation and recombination".)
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
