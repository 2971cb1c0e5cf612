"""What to tell the user when MOABB cannot load a set."""

import errno
import socket
from pathlib import Path
from urllib.error import URLError

from mi_lightning.data.sources.moabb_file_log import FileLog
from mi_lightning.data.sources.moabb_sets import Quirks


def advice(error: BaseException, log: FileLog, folder: Path, quirks: Quirks) -> str:
    """The likely cause of a loader's error, and what to do about it.

    Args:
        error: What the loader raised.
        log: The files that it had made and read.
        folder: The MNE data folder.
        quirks: What we know of the set.
    """
    if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
        return "Its loader needs a package that is missing or broken. Install that, and try again."
    number = error.errno if isinstance(error, OSError) else None
    if number in (errno.ENOSPC, errno.EDQUOT):
        return f"There is no room left for {folder}. Free some, or set data.path to another disk."
    if number in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "You may not read or write there. Change the permissions, or set data.path."
    if network_error := _network_error(error):
        url = getattr(getattr(network_error, "request", None), "url", None) or "its files"
        place = log.last_created.parent if log.last_created else folder
        return (
            f"Downloading {url} needs a network and a host that answers. Try again (finished "
            f"files are kept), or put a copy in {place}, or set data.path to an MNE data folder "
            "that has it. If that host is down, MOABB_DOWNLOAD_PROVIDER=auto tries a mirror."
        )
    file = log.last_read
    if isinstance(error, FileNotFoundError) or not file or not file.is_file():
        return (
            f"Its files belong in {folder}. Missing ones are downloaded, which needs a network. "
            "To use a copy you have, set data.path to its MNE data folder."
        )
    if not _holds_no_data(file):
        return (
            f"The last file that it opened was {file.name}. If {file} is damaged or cut short, "
            + replacing(file, quirks)
        )
    if file not in log.created or _is_unpacked(file, quirks):
        return f"{file} is a web page or empty. To mend it, {replacing(file, quirks)}"
    # MOABB would keep these for good. Some loaders download several files before they read one.
    for download in log.created:
        if not _is_unpacked(download, quirks) and _holds_no_data(download):
            download.unlink()
    return f"The host sent a web page or nothing for {file}. It is removed: try again."


def replacing(file: Path, quirks: Quirks) -> str:
    """How to get a sound copy of a file, as the end of a sentence."""
    if _is_unpacked(file, quirks):
        return "replace it from the set's archive. If it is only deleted, MOABB goes on without it."
    if any((folder / "NEMAR").is_dir() for folder in file.parents):
        return "delete it and any copy under NEMAR/, and it is downloaded again."
    return "delete it, and it is downloaded again."


def _network_error(error: BaseException | None) -> BaseException | None:
    """This error or one that led to it, if it came from the network."""
    from requests import RequestException  # what MOABB downloads with

    kinds = (RequestException, URLError, ConnectionError, TimeoutError, socket.gaierror)
    while error is not None and not isinstance(error, kinds):
        error = error.__cause__ or error.__context__
    return error


def _is_unpacked(file: Path, quirks: Quirks) -> bool:
    return quirks.unpacked and file.suffix not in ("", ".zip", ".rar")


def _holds_no_data(file: Path) -> bool:
    """A login or maintenance page comes with status 200, so it is saved in place of the data."""
    try:
        with file.open("rb") as stream:
            start = stream.read(256).lower()
    except OSError:
        return False
    return not start or start.lstrip().startswith((b"<!doctype html", b"<html"))
