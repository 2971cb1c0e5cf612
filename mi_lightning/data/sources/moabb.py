"""Public data sets, read through MOABB's loaders but filtered and cut by ours."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Moabb
from mi_lightning.data.names import in_order, select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.sources.moabb_files import loading, settings, unpack_weibo
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError, suggestion

_PHYSIONET_SECONDS = 4.1  # each task's length in the files; MOABB's interval is the first 3 s


def files(config: Moabb) -> list[Path]:
    """None: asking MOABB would cost its import. Each recording names its own files instead."""
    return []


def read(config: Moabb) -> Iterator[Recording]:
    with settings(config.path):
        dataset = _dataset(config.name)
    classes = classes_by_name(config, dataset.event_id)
    physionet = config.name == "PhysionetMI"
    seconds = float(dataset.interval[1] - dataset.interval[0])
    shift = 1 if 0 in dataset.subject_list else 0  # a few sets number their subjects from 0
    known = {str(subject + shift): subject for subject in dataset.subject_list}
    subjects = select(config.subjects, known, "subject")
    for done, subject in enumerate(subjects, 1):
        what = f"subject {subject} of {config.name}"
        with loading(what, config.path):
            sessions, paths = _fetch(dataset, known[subject])
        for number, session in enumerate(in_order(sessions), 1):
            runs = [sessions[session][name] for name in in_order(sessions[session])]
            if physionet:  # MOABB lists the runs by task; they alternated
                runs.sort(key=lambda raw: Path(raw.filenames[0]).name)
            for run, raw in enumerate(runs, 1):
                kinds = np.array(raw.get_channel_types())
                with loading(what, config.path):  # some loaders leave the reading until now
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
                    notes=_truncation(raw) if physionet else (),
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


def _fetch(dataset: Any, subject: int) -> tuple[dict[str, Any], tuple[Path, ...]]:
    """A subject's sessions, and the files that they came from."""
    if dataset.code == "Weibo2014":
        unpack_weibo(subject)
    sessions = dataset.get_data([subject])[subject]
    raws = [raw for runs in sessions.values() for raw in runs.values()]
    paths = [Path(file) for raw in raws for file in raw.filenames if file]
    if not paths:  # a loader of MAT files leaves no name in what it builds
        with suppress(Exception):  # nor does each set answer this in the same form
            paths = [Path(file) for file in np.ravel(dataset.data_path(subject))]
    return sessions, tuple(paths)


def _truncation(raw: Any) -> tuple[str, ...]:
    """MNE reads what there is of an EDF file, and PhysioNet's loader silences its warning."""
    with Path(raw.filenames[0]).open("rb") as file:
        header = file.read(256)
    stated, found = int(header[236:244]) * float(header[244:252]), raw.n_times / raw.info["sfreq"]
    note = (
        f"{raw.filenames[0]} seems truncated: it holds {found:g} s of {stated:g} s, so trials are "
        "missing. Delete it, and it is downloaded again."
    )
    return (note,) if found < stated - 0.5 else ()
