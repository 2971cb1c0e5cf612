"""Where MOABB keeps and downloads its files."""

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

from mi_lightning.data.sources.moabb_failures import advice, replacing
from mi_lightning.data.sources.moabb_file_log import recording
from mi_lightning.data.sources.moabb_sets import Quirks
from mi_lightning.errors import UserError


@contextmanager
def settings(path: str | None) -> Iterator[Path]:
    """Steer MNE and MOABB by the environment, since they would write to MNE's own config file."""
    import mne
    import pooch  # MNE's and MOABB's downloader

    stored = {key: str(value) for key, value in mne.get_config().items()}
    folder = Path(path or stored.get("MNE_DATA") or Path.home() / "mne_data").expanduser()
    if path and not folder.is_dir():
        raise UserError(f"data.path: there is no folder {folder}. Create it to download there.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot make MNE's data folder: {error}. Set data.path.") from None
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


@contextmanager
def loading(what: str, path: str | None, quirks: Quirks) -> Iterator[None]:
    """The same settings, with any failure turned into its cause and cure."""
    with settings(path) as folder, recording(_data_folders()) as log:
        try:
            yield
        except MemoryError:
            raise
        except UserError as error:
            raise UserError(f"Cannot load {what}. {error}") from None
        except Exception as error:  # each loader and downloader fails in its own way
            if "must accept licence" in str(error):
                raise UserError(
                    f"To download {what}, you must accept the licence that MOABB's page on the set "
                    "names. If you do, add data.accept=true."
                ) from None
            raise UserError(
                f"MOABB could not load {what}: {type(error).__name__}: {str(error)[:300]}\n"
                + advice(error, log, folder, quirks)
            ) from error


def _data_folders() -> list[Path]:
    """MNE's data folder, and those that its settings give to single sets."""
    given = [value for key, value in os.environ.items() if key.startswith("MNE_DATA") and value]
    return [Path(value).expanduser() for value in given]


def prepare(dataset: Any, subject: int) -> None:
    """Lets the loader find what is on the disk already."""
    from moabb.datasets.download import get_dataset_path

    if nemar_id := getattr(dataset, "nemar_id", None):
        # MOABB reads its copies from the NEMAR mirror only when it may also ask that mirror.
        store = Path(get_dataset_path(dataset.code, None), "NEMAR", nemar_id, "sourcedata")
        dataset._sourcedata_store = lambda: store
        if dataset.code == "Weibo2014":
            folder = Path(get_dataset_path("WEIBO", None), "MNE-weibo-2014")
            _prepare_weibo(folder / f"subject_{subject}.mat", store)


def _prepare_weibo(file: Path, store: Path) -> None:
    """Its loader never looks among the mirror's files. And it takes an archive that is there for
    one that is unpacked: after an interruption it would fail for ever, or keep a half-written file
    and delete the archive."""
    import pooch

    if file.exists():
        return
    if (store / file.name).is_file():
        file.parent.mkdir(exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        shutil.copyfile(store / file.name, draft)
        draft.replace(file)
        return
    for archive in file.parent.glob("data?.zip"):
        pooch.Unzip()(str(archive), "update", None)


def watched(
    dataset: Any, subject: int, sessions: dict[str, Any], quirks: Quirks
) -> tuple[Path, ...]:
    """The files that were read, and the folders in which one that was missing would turn up."""
    raws = [raw for runs in sessions.values() for raw in runs.values()]
    paths = [Path(file) for raw in raws for file in raw.filenames if file]
    for query in quirks.path_queries:  # a loader of MAT files leaves no name in what it builds
        with suppress(Exception):  # nor does each set answer this in the same form
            paths += [Path(file) for file in np.ravel(dataset.data_path(subject, **query))]
    if quirks.unpacked and paths:
        paths.append(Path(os.path.commonpath([p if p.is_dir() else p.parent for p in paths])))
    found = set(paths)
    for path in set(paths):  # markers and samples may be in files beside a header
        beside = f"{glob.escape(path.stem)}.*"
        found.update(path.rglob("*") if path.is_dir() else path.parent.glob(beside))
    return tuple(sorted(found))


def missing(found: tuple[Path, ...], subject: int, quirks: Quirks) -> list[str]:
    """A remark for each of the subject's expected files that is not among those `found`."""
    names = [pattern.format(subject=subject) for pattern in quirks.expected_files]
    return [
        f"{name} is missing. {quirks.if_missing}"
        for name in names
        if not any(path.match(name) for path in found)
    ]


def truncation(raw: Any, quirks: Quirks) -> tuple[str, ...]:
    """MNE reads what there is of an EDF or BDF file, with a warning that loaders silence."""
    path = Path(raw.filenames[0] or "")
    if path.suffix.lower() not in (".edf", ".bdf"):
        return ()
    with path.open("rb") as file:
        header = file.read(256).replace(b"\0", b" ")
    stated, found = int(header[236:244]) * float(header[244:252]), raw.n_times / raw.info["sfreq"]
    note = (
        f"{path} seems truncated: it holds {found:g} s of {stated:g} s, so trials are missing. "
        f"To mend it, {replacing(path, quirks)}"
    )
    return (note,) if found < stated - 0.5 else ()
