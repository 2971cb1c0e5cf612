"""Control where MOABB keeps and downloads its files, and check the files that it has read."""

import glob
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.data.sources.moabb_failures import advice_to_replace, diagnose_failure
from mi_lightning.data.sources.moabb_file_log import log_file_access
from mi_lightning.data.sources.moabb_quirks import DatasetInfo
from mi_lightning.errors import UserError

_MAX_ERROR_CHARACTERS = 300
# The header of an EDF or BDF file states the number of data records, and how long each lasts.
_EDF_HEADER_BYTES = 256
_EDF_N_RECORDS = slice(236, 244)
_EDF_RECORD_SECONDS = slice(244, 252)
_TRUNCATION_TOLERANCE_SECONDS = 0.5


@contextmanager
def moabb_environment(path: str | None) -> Iterator[Path]:
    """Point MNE and MOABB at the data folder, and silence them, until the block ends.

    MNE and MOABB would normally write their settings into the user's MNE config file. So the
    settings are passed as environment variables, and MNE is given a temporary home folder.

    Args:
        path: The value of `data.path`. If it is None, MNE's own data folder is used.

    Yields:
        The data folder.

    Raises:
        UserError: If `path` is not a folder, or if MNE's data folder cannot be created.
    """
    import mne
    import pooch  # MNE and MOABB download with pooch.

    mne_settings = {key: str(value) for key, value in mne.get_config().items()}
    folder = _ensure_data_folder(path, mne_settings)
    original_environment = dict(os.environ)
    loggers = [logging.getLogger("moabb"), pooch.get_logger()]
    original_levels = [logger.level for logger in loggers]
    with (
        tempfile.TemporaryDirectory() as home,
        mne.use_log_level("ERROR"),
        warnings.catch_warnings(action="ignore"),
    ):
        # "upstream" means the original server of each data set. With the default provider, MOABB
        # contacts a mirror server even for files that are already on disk.
        defaults = {"MOABB_DOWNLOAD_PROVIDER": "upstream"}
        os.environ.update(defaults | mne_settings | original_environment)
        os.environ.update(MNE_DATA=str(folder), _MNE_FAKE_HOME_DIR=home)
        # MNE's settings for the folder of one data set would override `path`, so they are removed.
        if path:
            for key in list(os.environ):
                if key.startswith("MNE_DATASETS_"):
                    del os.environ[key]
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield folder
        finally:
            for logger, level in zip(loggers, original_levels, strict=True):
                logger.setLevel(level)
            for key in os.environ.keys() - original_environment.keys():
                del os.environ[key]
            os.environ.update(original_environment)


def _ensure_data_folder(path: str | None, mne_settings: dict[str, str]) -> Path:
    """Return the folder in which MOABB keeps its files.

    If `path` is given, that folder must already exist. Otherwise MNE's data folder is used, and is
    created if necessary.
    """
    folder = Path(path or mne_settings.get("MNE_DATA") or Path.home() / "mne_data").expanduser()
    if path and not folder.is_dir():
        raise UserError(
            f"data.path: there is no folder {folder}. If you want to download the data there, "
            "create the folder first."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(
            f"Cannot create MNE's data folder: {error}. Set data.path to a folder that you can "
            "write to."
        ) from None
    return folder


@contextmanager
def explain_failures(what: str, path: str | None, dataset_info: DatasetInfo) -> Iterator[None]:
    """Let a `with` block load MOABB data, and turn its errors into advice for the user.

    Inside the block, MNE and MOABB use the chosen data folder and print no logs.

    Args:
        what: What is being loaded, for the message, such as "subject 3 of Cho2017".
        path: The value of `data.path`.
        dataset_info: What we know about the data set.

    Raises:
        UserError: In place of any error in the block, except a MemoryError.
    """
    with moabb_environment(path) as folder, log_file_access(_data_folders()) as log:
        try:
            yield
        except MemoryError:
            raise
        except UserError as error:
            raise UserError(f"Cannot load {what}. {error}") from None
        except Exception as error:  # Each loader and downloader fails in its own way.
            if "must accept licence" in str(error):  # Only the wording marks this error of MOABB's.
                raise UserError(
                    f"To download {what}, you must accept the data set's licence. MOABB's web "
                    "page for the data set says which licence applies. If you accept the "
                    "licence, add data.accept=true."
                ) from None
            cause = f"{type(error).__name__}: {str(error)[:_MAX_ERROR_CHARACTERS]}"
            advice = diagnose_failure(error, log, folder, dataset_info)
            raise UserError(f"MOABB could not load {what}: {cause}\n{advice}") from error


def _data_folders() -> list[Path]:
    """Return MNE's data folder, and any separate folders that are set for single data sets."""
    return [
        Path(value).expanduser()
        for key, value in os.environ.items()
        if key.startswith("MNE_DATA") and value
    ]


def use_local_copies(dataset: Any, subject: int) -> None:
    """Let MOABB find files that were already downloaded from NEMAR, an archive of EEG data.

    Without this function, MOABB reads those copies only when MOABB is also allowed to contact
    NEMAR.

    Args:
        dataset: MOABB's object for the data set, which is changed in place.
        subject: MOABB's number for the subject that is about to be loaded.
    """
    from moabb.datasets.download import get_dataset_path

    nemar_id = getattr(dataset, "nemar_id", None)
    if not nemar_id:
        return
    mirror_folder = Path(get_dataset_path(dataset.code, None), "NEMAR", nemar_id, "sourcedata")
    dataset._sourcedata_store = lambda: mirror_folder
    if dataset.code == "Weibo2014":
        # This data set's loader ignores `mirror_folder`. So put the file where the loader looks.
        folder = Path(get_dataset_path("WEIBO", None), "MNE-weibo-2014")
        _put_weibo_file_in_place(folder / f"subject_{subject}.mat", mirror_folder)


def _put_weibo_file_in_place(file: Path, mirror_folder: Path) -> None:
    """If a Weibo2014 file is missing, copy it from the mirror's folder or unpack the archives.

    `mirror_folder` has the copies that were downloaded from NEMAR, an archive of EEG data. MOABB's
    loader for the data set Weibo2014 has two faults. First, it never looks in the mirror's folder.
    Second, it assumes that an archive on disk has been unpacked. So if the unpacking was
    interrupted, the loader would fail every time, or keep a half-written file and delete the
    archive.
    """
    import pooch

    if file.exists():
        return
    if (mirror_folder / file.name).is_file():
        file.parent.mkdir(exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        shutil.copyfile(mirror_folder / file.name, draft)
        draft.replace(file)
        return
    for archive in file.parent.glob("data?.zip"):
        # "update" unpacks everything again, which replaces half-written files in the archive's own
        # folder. MOABB later moves the subject's file from there to `file`.
        pooch.Unzip()(str(archive), action="update", pooch=None)


def files_to_watch(
    dataset: Any, subject: int, sessions: dict[str, Any], dataset_info: DatasetInfo
) -> tuple[Path, ...]:
    """Return the paths whose change makes a subject's cached trials out of date.

    They are the files that were read. For a data set that is unpacked from archives, the folder is
    included too, so that the cache notices if the user later adds a file that was missing.

    Args:
        dataset: MOABB's object for the data set.
        subject: MOABB's number for the subject.
        sessions: What MOABB loaded for the subject, as `{session: {run: raw}}`.
        dataset_info: What we know about the data set.
    """
    paths = []
    for runs in sessions.values():
        for raw in runs.values():
            paths += [Path(file) for file in raw.filenames if file]
    # An EEG run that was built from a MAT file has no file name. So the paths are also requested
    # from MOABB's `data_path` method.
    for arguments in dataset_info.data_path_arguments:
        with suppress(Exception):  # Not every data set answers in the same form.
            paths += [Path(file) for file in np.ravel(dataset.data_path(subject, **arguments))]
    if dataset_info.is_downloaded_in_archives and paths:
        folders = [path if path.is_dir() else path.parent for path in paths]
        paths.append(Path(os.path.commonpath(folders)))

    watched = set(paths)
    for path in set(paths):
        if path.is_dir():
            watched.update(path.rglob("*"))
        else:  # One recording may be several files, such as `a.vhdr`, `a.vmrk` and `a.eeg`.
            watched.update(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    return tuple(sorted(watched))


def missing_file_notes(
    found: tuple[Path, ...], subject: int, dataset_info: DatasetInfo
) -> list[str]:
    """Return a note for each file that a subject should have but that was not found.

    Args:
        found: The paths of the subject's files and folders that exist.
        subject: MOABB's number for the subject.
        dataset_info: What we know about the data set, including its `expected_files`.
    """
    notes = []
    for pattern in dataset_info.expected_files:
        name = pattern.format(subject=subject)
        if not any(path.match(name) for path in found):
            notes.append(f"{name} is missing. {dataset_info.missing_file_effect}")
    return notes


def truncation_notes(raw: Any, dataset_info: DatasetInfo) -> list[str]:
    """Return a note if an EEG run's EDF or BDF file is shorter than its header says.

    MNE reads the part that exists and warns, but MOABB's loaders silence that warning.

    Args:
        raw: The run, as an `mne.io.Raw`.
        dataset_info: What we know about the data set.
    """
    path = Path(raw.filenames[0] or "")
    if path.suffix.lower() not in (".edf", ".bdf"):
        return []
    with path.open("rb") as file:
        header = file.read(_EDF_HEADER_BYTES).replace(b"\0", b" ")
    stated_seconds = int(header[_EDF_N_RECORDS]) * float(header[_EDF_RECORD_SECONDS])
    actual_seconds = raw.n_times / raw.info["sfreq"]
    if actual_seconds >= stated_seconds - _TRUNCATION_TOLERANCE_SECONDS:
        return []
    advice = advice_to_replace(path, dataset_info)
    return [
        f"{path} seems truncated: it contains {actual_seconds:g} s of signal, but its header says "
        f"{stated_seconds:g} s, so trials are missing. To fix this, {advice}"
    ]
