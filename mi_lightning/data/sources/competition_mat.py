"""Read BCI Competition IV data sets 2a and 2b from MAT files that are already cut into trials.

Each file holds one session, in the variables `data` (time, channel, trial) and `label`.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mi_lightning.config.data import CompetitionMat
from mi_lightning.data.formats.competition import CHANNELS, CLASSES
from mi_lightning.data.names import select
from mi_lightning.data.sources.markers import classes_by_name
from mi_lightning.data.trials import MICROVOLTS, Cue, Recording
from mi_lightning.errors import UserError, format_list


class _SessionFile(NamedTuple):
    """The MAT file of one BCI Competition IV session. `is_evaluation` marks a test session."""

    subject: int
    session: int
    path: Path
    is_evaluation: bool


def files(config: CompetitionMat) -> list[Path]:
    """Return the chosen subjects' files.

    The cache of trials uses this list: if one of the files changes, the cached trials are not used.
    """
    return [file.path for file in _find_session_files(config)]


def read(config: CompetitionMat) -> Iterator[Recording]:
    """Yield a recording for each session of the chosen subjects, with the chosen classes' trials.

    Raises:
        UserError: If no file is found, or if a file does not hold the expected variables.
    """
    names, channels = CLASSES[config.competition], CHANNELS[config.competition]
    classes = classes_by_name(config, {name: number for number, name in enumerate(names, 1)})
    session_files = _find_session_files(config)
    for n_read, file in enumerate(session_files, 1):
        x, labels = _read_trials(file.path, len(channels), len(names))
        markers = [names[label - 1] for label in labels]
        wanted = [index for index, marker in enumerate(markers) if marker in classes]
        yield Recording(
            origin=str(file.path),
            signal=x[wanted] * MICROVOLTS[config.unit],
            sfreq=config.sfreq,
            channels=channels,
            cues=tuple(Cue(classes[markers[index]]) for index in wanted),
            subject=str(file.subject),
            session=str(file.session),
            official_test=file.is_evaluation,
            progress=n_read / len(session_files),
        )


def _find_session_files(config: CompetitionMat) -> list[_SessionFile]:
    """Return the chosen subjects' files under `data.path`, sorted by subject and session."""
    root, letter = Path(config.path), config.competition[-1].upper()
    if not root.exists():
        raise UserError(
            f"data.path: there is no file or folder {root}. Set data.path to the folder that "
            "contains the competition's MAT files."
        )
    paths = sorted(root.iterdir()) if root.is_dir() else [root]
    found: dict[tuple[int, int], _SessionFile] = {}
    for path in paths:
        file = _parse_file_name(path, letter)
        if file is None:
            continue
        key = file.subject, file.session
        if key in found:
            raise UserError(
                f"{found[key].path} and {path} are both subject {file.subject}, session "
                f"{file.session}. Move one of them out of the folder."
            )
        found[key] = file
    if not found:
        raise UserError(
            f"data.path: {root} has no file named like {letter}01T.mat or {letter}0101T.mat. Set "
            "data.path to the folder that contains those files."
        )
    subjects = select(config.subjects, (str(subject) for subject, _ in found), "subject")
    return [file for file in sorted(found.values()) if str(file.subject) in subjects]


def _parse_file_name(path: Path, letter: str) -> _SessionFile | None:
    """Read the subject and session from a name such as A01T.mat or B0104E.mat, or return None.

    T stands for training and E for evaluation. If the name contains no session number, T means
    session 1 and E means session 2.
    """
    match = re.fullmatch(rf"{letter}(\d\d)(\d\d)?([TE])\.MAT", path.name.upper())
    if match is None:
        return None
    subject, session, purpose = match.groups()
    is_evaluation = purpose == "E"
    if session is None:
        session = "2" if is_evaluation else "1"
    return _SessionFile(int(subject), int(session), path, is_evaluation)


def _read_trials(path: Path, n_channels: int, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Read and check a file's trials (trial, channel, time) and its labels, which count from 1."""
    from mi_lightning.data.formats.mat import variables

    try:
        content = variables(path)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # SciPy and HDF5 have many ways to say that a file is damaged.
        raise UserError(
            f"{path} is damaged or not a MAT file: {error}. Replace it with an undamaged copy."
        ) from error
    if "classlabel" in content and "data" not in content:
        raise UserError(
            f"{path} is a label file, which holds only 'classlabel'. Signal files are needed, "
            "which hold the variables 'data' and 'label'. Set data.path to the folder of the "
            "signal files."
        )
    missing = [f"'{name}'" for name in ("data", "label") if name not in content]
    if missing:
        raise UserError(
            f"{path} has no variable {' or '.join(missing)}. The file needs 'data' (time, channel, "
            f"trial) and 'label', but its variables are: {format_list(map(repr, content))}. For "
            "the original continuous files, use data=bci2a or data=bci2b."
        )
    x, labels = np.asarray(content["data"]), np.ravel(content["label"])
    if x.shape[1:] != (n_channels, len(labels)):
        raise UserError(
            f"{path}: the shape of 'data' is {x.shape}, but should be (time, {n_channels}, "
            f"{len(labels)}) to match the {n_channels} channels and the {len(labels)} labels. "
            "Check that the file belongs to the data set in data.competition, and that its axes "
            "are (time, channel, trial)."
        )
    if not np.isin(labels, range(1, n_classes + 1)).all():
        raise UserError(
            f"{path}: labels must be 1 to {n_classes}, but the file has "
            f"{format_list(np.unique(labels))}. Number the classes from 1 in the variable 'label'."
        )
    return x.T, labels.astype(int)
