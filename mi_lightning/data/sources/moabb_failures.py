"""Work out why MOABB could not load a data set, and tell the user what to do about it."""

import errno
import socket
from pathlib import Path
from urllib.error import URLError

from mi_lightning.data.sources.moabb_file_log import FileLog
from mi_lightning.data.sources.moabb_quirks import Quirks


def diagnose_failure(error: BaseException, log: FileLog, folder: Path, quirks: Quirks) -> str:
    """Return sentences that give the likely cause of a loader's error, and what to do.

    If the loader failed on a web page or an empty file that it had just downloaded, such downloads
    are deleted. A file that was there before is never deleted.

    Args:
        error: What the loader raised.
        log: The files that the loader had created and read.
        folder: The MNE data folder.
        quirks: What we know about the data set.
    """
    if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
        return "Its loader needs a package that is missing or broken. Install that, and try again."
    error_number = error.errno if isinstance(error, OSError) else None
    if error_number in (errno.ENOSPC, errno.EDQUOT):
        return (
            f"There is no room left on the disk that holds {folder}. Free some space, or set "
            "data.path to a folder on another disk."
        )
    if error_number in (errno.EACCES, errno.EPERM, errno.EROFS):
        return (
            "You are not allowed to read or write the data set's files. Change the permissions, "
            "or set data.path to another folder."
        )
    network_error = _find_network_error(error)
    if network_error is not None:
        return _network_advice(network_error, log, folder)
    file = log.last_read
    if isinstance(error, FileNotFoundError) or not file or not file.is_file():
        return (
            f"The data set's files belong in {folder}. Missing ones are downloaded, which needs a "
            "network. To use a copy that you already have, set data.path to its MNE data folder."
        )
    if not _is_web_page_or_empty(file):
        return (
            f"The last file that it opened was {file.name}. If {file} is damaged or cut short, "
            + how_to_replace(file, quirks)
        )
    if file not in log.created or _came_from_archive(file, quirks):
        return f"{file} is a web page or empty. To fix this, {how_to_replace(file, quirks)}"
    _delete_failed_downloads(log, quirks)
    return (
        f"The host sent a web page or nothing in place of {file}. That file has been deleted, so "
        "you can try again."
    )


def how_to_replace(file: Path, quirks: Quirks) -> str:
    """Say how to get an undamaged copy of a data set's file, as the end of a sentence."""
    if _came_from_archive(file, quirks):
        return (
            "replace it from the data set's archive. If you only delete it, MOABB goes on without "
            "it."
        )
    if any((folder / "NEMAR").is_dir() for folder in file.parents):
        return "delete it and any copy under NEMAR/, and it will be downloaded again."
    return "delete it, and it will be downloaded again."


def _find_network_error(error: BaseException | None) -> BaseException | None:
    """Return the first network error among `error` and the errors that led to it, if any."""
    from requests import RequestException  # MOABB downloads with requests.

    network_errors = (RequestException, URLError, ConnectionError, TimeoutError, socket.gaierror)
    while error is not None and not isinstance(error, network_errors):
        error = error.__cause__ or error.__context__
    return error


def _network_advice(error: BaseException, log: FileLog, folder: Path) -> str:
    """Tell the user how to get the data after a download has failed."""
    request = getattr(error, "request", None)
    url = getattr(request, "url", None) or "the data set's files"
    destination = log.last_created.parent if log.last_created else folder
    return (
        f"Downloading {url} needs a network and a host that answers. Try again: the files that "
        f"were finished are kept. You can also put a copy in {destination}, or set data.path to an "
        "MNE data folder that has it. If the host is down, set MOABB_DOWNLOAD_PROVIDER=auto to try "
        "a mirror."
    )


def _delete_failed_downloads(log: FileLog, quirks: Quirks) -> None:
    """Delete the new downloads that hold no data, because MOABB would never fetch them again.

    All of them are checked, because some loaders download several files before they read one.
    """
    for download in log.created:
        if not _came_from_archive(download, quirks) and _is_web_page_or_empty(download):
            download.unlink()


def _came_from_archive(file: Path, quirks: Quirks) -> bool:
    """Return whether a file was unpacked from an archive, and not downloaded by itself."""
    return quirks.from_archives and file.suffix not in ("", ".zip", ".rar")


def _is_web_page_or_empty(file: Path) -> bool:
    """Return whether a file is empty or starts like HTML.

    A host's login or maintenance page comes with status 200, so it is saved in place of the data.
    """
    try:
        with file.open("rb") as stream:
            start = stream.read(256).lower()
    except OSError:
        return False
    return not start or start.lstrip().startswith((b"<!doctype html", b"<html"))
