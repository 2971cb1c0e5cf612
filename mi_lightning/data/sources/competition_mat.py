"""BCI Competition IV 2a and 2b as epoched MAT files: `data` (time, channel, trial) and `label`."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mi_lightning.config.data import CompetitionMat
from mi_lightning.data.formats.competition import CHANNELS, CLASSES
from mi_lightning.data.names import select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.trials import MICROVOLTS, Cue, Recording
from mi_lightning.errors import UserError, listing


def files(config: CompetitionMat) -> list[Path]:
    return [path for path, _ in _sessions(config).values()]


def read(config: CompetitionMat) -> Iterator[Recording]:
    names, channels = CLASSES[config.competition], CHANNELS[config.competition]
    classes = classes_by_name(config, {name: number for number, name in enumerate(names, 1)})
    sessions = _sessions(config)
    for done, ((subject, session), (path, official_test)) in enumerate(sessions.items(), 1):
        x, labels = _arrays(path, len(channels), len(names))
        wanted = [i for i, label in enumerate(labels) if names[label - 1] in classes]
        yield Recording(
            origin=str(path),
            signal=x[wanted] * MICROVOLTS[config.unit],
            sfreq=config.sfreq,
            channels=channels,
            cues=tuple(Cue(classes[names[labels[i] - 1]]) for i in wanted),
            subject=str(subject),
            session=str(session),
            official_test=official_test,
            progress=done / len(sessions),
        )


def _sessions(config: CompetitionMat) -> dict[tuple[int, int], tuple[Path, bool]]:
    """Each subject's and session's file, and whether it is for evaluation."""
    root, letter = Path(config.path), config.competition[-1].upper()
    if not root.exists():
        raise UserError(f"data.path: there is no file or folder {root}.")
    found: dict[tuple[int, int], tuple[Path, bool]] = {}
    for path in sorted(root.iterdir()) if root.is_dir() else [root]:
        if match := re.fullmatch(rf"{letter}(\d\d)(\d\d)?([TE])\.MAT", path.name.upper()):
            evaluation = match[3] == "E"
            key = int(match[1]), int(match[2] or 1 + evaluation)
            if key in found:
                raise UserError(
                    f"{found[key][0]} and {path} are both subject {key[0]}, session {key[1]}."
                )
            found[key] = path, evaluation
    if not found:
        raise UserError(
            f"data.path: {root} has no file named like {letter}01T.mat or {letter}0101T.mat."
        )
    subjects = select(config.subjects, (str(subject) for subject, _ in found), "subject")
    return {key: found[key] for key in sorted(found) if str(key[0]) in subjects}


def _arrays(path: Path, n_channels: int, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    from mi_lightning.data.formats.mat import variables

    try:
        content = variables(path)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # SciPy and HDF5 have many ways to say that a file is damaged
        raise UserError(f"{path} is damaged or not a MAT file: {error}") from error
    if "classlabel" in content and "data" not in content:
        raise UserError(
            f"{path} is a label file, with only 'classlabel'. Signal files are needed, with "
            "'data' and 'label'."
        )
    if "data" not in content or "label" not in content:
        raise UserError(
            f"{path} has {listing(content)}, but needs 'data' (time, channel, trial) and 'label'. "
            "For the original continuous files, use data=bci2a or data=bci2b."
        )
    x, labels = np.asarray(content["data"]), np.ravel(content["label"])
    if x.shape[1:] != (n_channels, len(labels)):
        raise UserError(
            f"{path}: 'data' is {x.shape}, but should be (time, {n_channels}, {len(labels)}) to "
            "match the channels and labels."
        )
    if not np.isin(labels, range(1, n_classes + 1)).all():
        raise UserError(
            f"{path}: labels must be 1 to {n_classes}, not {listing(np.unique(labels))}."
        )
    return x.T, labels.astype(int)
