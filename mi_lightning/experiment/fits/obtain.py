"""Brings a fit's decoder into a folder of a run: from the store, or else by training it.

The folder is the run's own, so a fit that is stopped resumes without the store. Its `fit.json` has
the key under which training began, and once the fit is finished, what it cost.
"""

import json
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from filelock import FileLock

from mi_lightning.atomic import write_atomically
from mi_lightning.data.trials import Trials
from mi_lightning.decoding import storage
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.key import key_of, name_of
from mi_lightning.experiment.launchers.devices import device_name, kind_of_device
from mi_lightning.runs.fold_folder import (
    CHECKPOINT,
    DECODER,
    HISTORY,
    RECORD,
    History,
    OnEpoch,
    read_history,
    seconds_in_epochs,
)
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import read_json, write_json
from mi_lightning.training import ranks
from mi_lightning.training.fold import fit_decoder
from mi_lightning.training.prepared import describe_decoder


def obtain(
    fit: Fit, trials: Trials, folder: Path, workspace: Path, on_epoch: OnEpoch | None = None
) -> FitRecord:
    """Leave the finished fit in `folder`, and return its record. Every rank calls this.

    Args:
        fit: What to obtain.
        trials: The run's trials.
        folder: Where its files go. Progress that is found there is continued.
        workspace: Where its pre-trainings get their folders.
        on_epoch: Called for each epoch that is trained now.
    """
    key = local_key(fit, trials)
    if record := ranks.on_first(reuse, fit, trials, folder, key):
        return record
    starts: list[Decoder | None] = []
    pretrainings = {}
    for start in fit.starts(trials):
        if start is None:
            starts.append(None)
            continue
        name, record = obtain_shared(start, trials, workspace)
        starts.append(Decoder.load(workspace / name / DECODER, trust_code=True))
        pretrainings[name] = {field: record[field] for field in ("seconds", "reused")}
        if record["key"] != local_key(start, trials):
            key = None  # this fit will start from other weights than its key would say
    with _claimed(key if fit.config.reuse else None):
        if record := ranks.on_first(reuse, fit, trials, folder, key):  # another command had it
            return record
        return _train(fit, trials, folder, key, starts, pretrainings, on_epoch)


def obtain_shared(fit: Fit, trials: Trials, workspace: Path) -> tuple[str, FitRecord]:
    """As `obtain`, for a fit that others start from. Also returns its folder's name."""
    name = ranks.from_first(name_of(fit, trials))
    workspace.mkdir(parents=True, exist_ok=True)
    with FileLock(workspace / f".{name}.lock") if ranks.rank() == 0 else nullcontext():
        return name, obtain(fit, trials, workspace / name, workspace)


def local_key(fit: Fit, trials: Trials) -> str | None:
    """The key in the store, for the code and the device that this very process has."""
    config = fit.config
    device = kind_of_device(config.trainer.accelerator) if config.has_network else "cpu"
    return key_of(fit, trials, device)


def reuse(fit: Fit, trials: Trials, folder: Path, key: str | None) -> FitRecord | None:
    """The fit's record, if it is finished in `folder` or can be copied there from the store."""
    if record := finished_record(folder):
        return record
    if not (key and fit.config.reuse and can_reuse(folder, key)):
        return None
    files = store.read(key)
    if files is None:
        return None
    record = _as_reused(json.loads(files.pop(RECORD)))
    for name, content in files.items():
        write_atomically(folder / name, content)
    # The weights are the same, but the data's path, the test-time settings and the names are not.
    state = storage.load_arrays("decoder", folder / DECODER)
    fields = describe_decoder(fit.config, fit.own_trials(trials), fit.fold, state["about"]["notes"])
    fields["adapt"] = fields["adapt"] and fields["adapt"].model_dump()
    storage.save_arrays("decoder", state | fields, folder / DECODER)
    write_json(record, folder / RECORD)
    return record


def can_reuse(folder: Path, key: str | None) -> bool:
    """Whether the store seems to have the fit, and `folder` holds no other progress on it."""
    return bool(key and store.has(key) and _continues(folder, key))


def finished_record(folder: Path) -> FitRecord | None:
    """The record of the fit in `folder`, if that is finished."""
    if not ((folder / RECORD).exists() and (folder / DECODER).exists()):
        return None
    record = read_json(folder / RECORD)
    return record if "seconds" in record else None


def keep_epochs(folder: Path) -> FitRecord:
    """Store the epochs of a fit that a search has pruned, so that they can prune it again."""
    record = read_json(folder / RECORD) | {"reused": False}
    if record["key"]:
        files = {RECORD: json.dumps(record).encode(), HISTORY: (folder / HISTORY).read_bytes()}
        store.write(f"{record['key']}-pruned", files)
        store.remove(str(record["key"]))  # with reuse=false, these epochs may replace a whole fit
    return record


def kept_epochs(fit: Fit, trials: Trials) -> tuple[FitRecord, History] | None:
    """What `keep_epochs` has stored of this fit."""
    key = local_key(fit, trials) if fit.config.reuse else None
    files = store.read(f"{key}-pruned") if key else None
    if files is None:
        return None
    return _as_reused(json.loads(files[RECORD])), read_history(files[HISTORY].decode())


def _as_reused(record: FitRecord) -> FitRecord:
    pretrainings = {name: own | {"reused": True} for name, own in record["pretrainings"].items()}
    return record | {"reused": True, "pretrainings": pretrainings}


def _claimed(key: str | None) -> AbstractContextManager[None]:
    return store.training(key) if key and store.limit() and ranks.rank() == 0 else nullcontext()


def _continues(folder: Path, key: str | None) -> bool:
    """Whether all progress in `folder` was made under `key`.

    It was not if the fit has since been given more epochs, another device or a newer release.
    """
    if not any(folder.rglob(CHECKPOINT)):
        return True
    return (folder / RECORD).exists() and read_json(folder / RECORD)["key"] == key


def _train(
    fit: Fit,
    trials: Trials,
    folder: Path,
    key: str | None,
    starts: list[Decoder | None],
    pretrainings: dict[str, FitRecord],
    on_epoch: OnEpoch | None,
) -> FitRecord:
    record: FitRecord = {"pretrainings": pretrainings}
    if ranks.rank() == 0:
        record["key"] = key if _continues(folder, key) else None
        if fit.n_epochs:
            write_json(record, folder / RECORD)
    began, in_epochs = time.perf_counter(), []

    def count_epoch(row: dict[str, float]) -> None:
        in_epochs.append(row["seconds"])
        if on_epoch:
            on_epoch(row)

    trials = fit.own_trials(trials)
    decoder = fit_decoder(fit.config, trials, fit.fold, fit.seed, folder, starts, count_epoch)
    if ranks.rank() == 0:
        # The history also has the epochs from before a resume.
        seconds = time.perf_counter() - began - sum(in_epochs) + seconds_in_epochs(folder)
        record |= {"seconds": seconds, "device": device_name(fit.config), "reused": False}
        decoder.save(folder / DECODER)
        if record["key"] and store.limit():
            record |= _publish(folder, record)
        write_json(record, folder / RECORD)
    return ranks.from_first(record)


def _publish(folder: Path, record: FitRecord) -> FitRecord:
    """Returns what must be added to the record."""
    paths = [path for name in (DECODER, CHECKPOINT, HISTORY) for path in folder.rglob(name)]
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    refusal = store.write(record["key"], files | {RECORD: json.dumps(record).encode()})
    store.remove(f"{record['key']}-pruned")
    return {"not_stored": refusal} if refusal else {}
