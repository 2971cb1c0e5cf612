"""Public data sets, read through MOABB's loaders but filtered and cut by ours."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Moabb
from mi_lightning.data.names import in_order, select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, suggestion


def files(config: Moabb) -> list[Path]:
    """None: asking MOABB would cost its import. Each recording names its own files instead."""
    return []


def read(config: Moabb) -> Iterator[Recording]:
    with _settings(config.path) as folder:
        dataset = _dataset(config.name)
        classes = classes_by_name(config, dataset.event_id)
        # A few sets number their subjects from 0.
        shift = 1 if 0 in dataset.subject_list else 0
        subjects = {str(subject + shift): subject for subject in dataset.subject_list}
        for subject in select(config.subjects, subjects, "subject"):
            sessions = _fetch(dataset, subjects[subject], folder)
            for number, session in enumerate(in_order(sessions), 1):
                for run, name in enumerate(in_order(sessions[session]), 1):
                    raw = sessions[session][name]
                    # MOABB's annotations already start at the cue: `interval[0]` is added in.
                    cues = [
                        Cue(
                            classes[a["description"]],
                            float(a["onset"] - raw.first_time),
                            float(a["duration"]),
                        )
                        for a in raw.annotations
                        if a["description"] in classes
                    ]
                    kinds = np.array(raw.get_channel_types())
                    microvolts = raw.get_data() * dataset.unit_factor
                    yield Recording(
                        origin=f"{config.name} subject {subject}, session {number}, run {run}",
                        signal=microvolts[kinds == "eeg"],
                        eog=microvolts[kinds == "eog"] if "eog" in kinds else None,
                        sfreq=raw.info["sfreq"],
                        channels=tuple(np.array(raw.ch_names)[kinds == "eeg"].tolist()),
                        cues=tuple(cues),
                        subject=subject,
                        session=str(number),
                        run=str(run),
                        official_test="test" in session,
                        files=tuple(Path(file) for file in raw.filenames if file),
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


def _fetch(dataset: Any, subject: int, folder: Path) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return dataset.get_data([subject])[subject]
    except Exception as error:  # each loader and downloader fails in its own way
        raise UserError(
            f"MOABB could not load subject {subject} of {type(dataset).__name__} from {folder}: "
            f"{type(error).__name__}: {str(error)[:300]}\n"
            "Missing files are downloaded, which needs a network. If a download was cut short, "
            "delete that file. To use a copy you have, set data.path to its MNE data folder."
        ) from error


@contextmanager
def _settings(path: str | None) -> Iterator[Path]:
    """Steer MNE and MOABB by the environment, since they would write to MNE's own config file."""
    import mne

    stored = mne.get_config()
    folder = Path(path or stored.get("MNE_DATA") or Path.home() / "mne_data")
    if path and not folder.is_dir():
        raise UserError(f"data.path: there is no folder {folder}. Create it to download there.")
    folder.mkdir(parents=True, exist_ok=True)
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as home, mne.use_log_level("ERROR"):
        # Without `upstream`, MOABB asks a mirror even for files that are already on disk.
        os.environ.update({"MOABB_DOWNLOAD_PROVIDER": "upstream"} | stored)
        os.environ.update(MNE_DATA=str(folder), _MNE_FAKE_HOME_DIR=home)
        for key in stored:
            if path and key.startswith("MNE_DATASETS_"):
                del os.environ[key]
        try:
            yield folder
        finally:
            os.environ.clear()
            os.environ.update(before)
