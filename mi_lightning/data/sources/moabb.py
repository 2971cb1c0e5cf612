"""Public data sets, read through MOABB's loaders but filtered and cut by ours."""

import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Moabb
from mi_lightning.data.names import in_order, select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, suggestion

_PHYSIONET_SECONDS = 4.1  # each task's length in the files; MOABB's interval is the first 3 s


def files(config: Moabb) -> list[Path]:
    """None: asking MOABB would cost its import. Each recording names its own files instead."""
    return []


def read(config: Moabb) -> Iterator[Recording]:
    with _settings(config.path):
        dataset = _dataset(config.name)
    classes = classes_by_name(config, dataset.event_id)
    physionet = config.name == "PhysionetMI"
    seconds = float(dataset.interval[1] - dataset.interval[0])
    shift = 1 if 0 in dataset.subject_list else 0  # a few sets number their subjects from 0
    known = {str(subject + shift): subject for subject in dataset.subject_list}
    subjects = select(config.subjects, known, "subject")
    for done, subject in enumerate(subjects, 1):
        sessions, paths = _fetch(dataset, known[subject], config.path)
        for number, session in enumerate(in_order(sessions), 1):
            runs = [sessions[session][name] for name in in_order(sessions[session])]
            if physionet:  # MOABB lists the runs by task; they alternated
                runs.sort(key=lambda raw: Path(raw.filenames[0]).name)
            for run, raw in enumerate(runs, 1):
                kinds = np.array(raw.get_channel_types())
                microvolts = raw.get_data() * dataset.unit_factor
                yield Recording(
                    origin=f"{config.name} subject {subject}, session {number}, run {run}",
                    signal=microvolts[kinds == "eeg"],
                    eog=microvolts[kinds == "eog"] if "eog" in kinds else None,
                    sfreq=raw.info["sfreq"],
                    channels=tuple(np.array(raw.ch_names)[kinds == "eeg"].tolist()),
                    cues=_cues(raw, classes, _PHYSIONET_SECONDS if physionet else seconds),
                    seconds=seconds,
                    subject=subject,
                    session=str(number),
                    run=str(run),
                    official_test="test" in session,
                    files=paths,
                    progress=done / len(subjects),
                )


def _cues(raw: Any, classes: dict[str, str], duration: float) -> tuple[Cue, ...]:
    """MOABB's annotations already start at the cue: it adds `interval[0]` in."""
    return tuple(
        Cue(classes[marker["description"]], float(marker["onset"] - raw.first_time), duration)
        for marker in raw.annotations
        if marker["description"] in classes
    )


def _dataset(name: str) -> Any:
    from moabb.datasets.utils import dataset_list

    known = {cls.__name__: cls for cls in dataset_list if not cls.__name__.startswith("Fake")}
    if name not in known:
        raise UserError(f"MOABB has no data set '{name}'. {suggestion(name, known)}")
    dataset = known[name]()
    if dataset.paradigm != "imagery":
        raise UserError(f"{name} is a {dataset.paradigm} data set, not motor imagery.")
    return dataset


def _fetch(dataset: Any, subject: int, path: str | None) -> tuple[dict[str, Any], tuple[Path, ...]]:
    """A subject's sessions, and the files that they came from."""
    with _settings(path) as folder:
        try:
            sessions = dataset.get_data([subject])[subject]
        except MemoryError:
            raise
        except Exception as error:  # each loader and downloader fails in its own way
            raise UserError(
                f"MOABB could not load subject {subject} of {type(dataset).__name__} from "
                f"{folder}: {type(error).__name__}: {str(error)[:300]}\n"
                "Missing files are downloaded, which needs a network. If a file was cut short, "
                "delete it. To use a copy you have, set data.path to its MNE data folder."
            ) from error
        raws = [raw for runs in sessions.values() for raw in runs.values()]
        paths = [Path(file) for raw in raws for file in raw.filenames if file]
        if not paths:  # a loader of MAT files leaves no name in what it builds
            with suppress(Exception):  # nor does each set answer this in the same form
                paths = [Path(file) for file in np.ravel(dataset.data_path(subject))]
    return sessions, tuple(paths)


@contextmanager
def _settings(path: str | None) -> Iterator[Path]:
    """Steer MNE and MOABB by the environment, since they would write to MNE's own config file."""
    import mne
    import pooch  # MNE's and MOABB's downloader

    stored = {key: str(value) for key, value in mne.get_config().items()}
    folder = Path(path or stored.get("MNE_DATA") or Path.home() / "mne_data").expanduser()
    if path and not folder.is_dir():
        raise UserError(f"data.path: there is no folder {folder}. Create it to download there.")
    folder.mkdir(parents=True, exist_ok=True)
    before = dict(os.environ)
    loggers = [logging.getLogger("moabb"), pooch.get_logger()]
    levels = [logger.level for logger in loggers]
    with (
        tempfile.TemporaryDirectory() as home,
        mne.use_log_level("ERROR"),
        warnings.catch_warnings(action="ignore"),
    ):
        # Without `upstream`, MOABB asks a mirror even for files that are already on disk.
        os.environ.update({"MOABB_DOWNLOAD_PROVIDER": "upstream"} | stored | before)
        os.environ.update(MNE_DATA=str(folder), _MNE_FAKE_HOME_DIR=home)
        for key in list(os.environ):
            if path and key.startswith("MNE_DATASETS_"):
                del os.environ[key]
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield folder
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            for key in os.environ.keys() - before.keys():
                del os.environ[key]
            os.environ.update(before)
