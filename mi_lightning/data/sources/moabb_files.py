"""Where MOABB keeps and downloads its files, and what to say when it cannot load them."""

import logging
import os
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
def loading(what: str, path: str | None) -> Iterator[None]:
    """The same settings, with any failure turned into its cause and cure."""
    with settings(path) as folder:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each loader and downloader fails in its own way
            raise UserError(
                f"MOABB could not load {what}: {type(error).__name__}: {str(error)[:300]}\n"
                + _cure(error, folder)
            ) from error


def unpack_weibo(subject: int) -> None:
    """MOABB takes an archive that is there for one that is unpacked. After an interruption it
    would fail for ever, or keep a half-written file and delete the archive."""
    import pooch
    from moabb.datasets.download import get_dataset_path

    folder = Path(get_dataset_path("WEIBO", None), "MNE-weibo-2014")
    if not (folder / f"subject_{subject}.mat").exists():
        for archive in folder.glob("data?.zip"):
            pooch.Unzip()(str(archive), "update", None)


def _cure(error: Exception, folder: Path) -> str:
    """The libraries' errors do not name the file, but the calls that raised them hold it."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][::-1]
    for frame in frames:
        if frame.f_code.co_name == "stream_download":  # pooch keeps nothing of a broken one
            url, file = frame.f_locals.get("url"), frame.f_locals.get("fname")
            return (
                f"Downloading {url} needs a network and room on the disk. Try again (finished "
                f"files are kept), or put a copy at {file}, or set data.path to an MNE data folder "
                "that has it. If that host is down, MOABB_DOWNLOAD_PROVIDER=auto tries a mirror."
            )
    roots = [Path(v).expanduser() for k, v in os.environ.items() if k.startswith("MNE_DATA") and v]
    prefixes = tuple(f"{form}{os.sep}" for root in roots for form in (root, root.resolve()))
    for value in (value for frame in frames for value in frame.f_locals.values()):
        is_ours = isinstance(value, str | Path) and str(value).startswith(prefixes)
        if is_ours and os.path.isfile(value):  # noqa: PTH113 (it takes any text)
            if _discard_if_no_data(Path(value)):
                return f"The host sent a web page or nothing for {value}. It is removed: try again."
            return f"If {value} is damaged or cut short, delete it, and it is downloaded again."
    return (
        f"Its files belong in {folder}. Missing ones are downloaded, which needs a network. "
        "To use a copy you have, set data.path to its MNE data folder."
    )


def _discard_if_no_data(file: Path) -> bool:
    """A login or maintenance page comes with status 200, and MOABB would keep it for good."""
    try:
        with file.open("rb") as stream:
            start = stream.read(256).lower()
        if start and not start.lstrip().startswith((b"<!doctype html", b"<html")):
            return False
        file.unlink()
    except OSError:
        return False
    return True
