"""Work out why MOABB could not load a data set, and tell the user what to do about it."""

import errno
import socket
from pathlib import Path
from urllib.error import URLError

from mi_lightning.data.sources.moabb_file_log import FileLog
from mi_lightning.data.sources.moabb_quirks import DatasetInfo


def diagnose_failure(
    error: BaseException, log: FileLog, folder: Path, dataset_info: DatasetInfo
) -> str:
    """Return sentences that explain the likely cause of a loader's error, and what to do.

    Sometimes a download is only a web page or an empty file. If the loader failed on such a new
    download, all such new downloads are deleted. A file that existed before is never deleted.

    Args:
        error: What the loader raised.
        log: The files that the loader had created and read.
        folder: The MNE data folder.
        dataset_info: What we know about the data set.
    """
    if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
        return (
            "Its loader needs a package that is missing or broken. Install the package that the "
            "error above mentions, and try again."
        )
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
            f"MOABB looks for the data set's files in {folder}. It downloads missing files, which "
            "needs a network. If you already have the files, set data.path to the MNE data "
            "folder that contains them."
        )
    if not _is_web_page_or_empty(file):
        return (
            f"The last file that MOABB opened was {file.name}. If {file} is damaged or cut short, "
            + advice_to_replace(file, dataset_info)
        )
    if file not in log.created or _came_from_archive(file, dataset_info):
        return (
            "A download seems to have failed, and to have saved an error page or nothing in place "
            f"of the data: {file} is a web page or empty. To fix this, "
            + advice_to_replace(file, dataset_info)
        )
    _delete_failed_downloads(log, dataset_info)
    return (
        f"The server sent a web page or nothing in place of {file}. That file has been deleted, "
        "so you can try again."
    )


def advice_to_replace(file: Path, dataset_info: DatasetInfo) -> str:
    """Return advice on how to replace a damaged file, worded as the end of a sentence."""
    if _came_from_archive(file, dataset_info):
        return (
            "unpack the file again from the data set's archive. If you only delete the file, "
            "MOABB will load the data set without it."
        )
    # MOABB keeps its downloads from the mirror site NEMAR in a folder of that name.
    for parent in file.parents:
        mirror_folder = parent / "NEMAR"
        if mirror_folder.is_dir():
            return (
                f"delete the file, and also any copy of it under {mirror_folder}, where MOABB "
                "keeps downloads from a second server. The file will then be downloaded again."
            )
    return "delete it, and it will be downloaded again."


def _find_network_error(error: BaseException | None) -> BaseException | None:
    """Return the first network error among `error` and the errors that led to it, if any."""
    from requests import RequestException  # MOABB downloads with requests.

    network_errors = (RequestException, URLError, ConnectionError, TimeoutError, socket.gaierror)
    while error is not None and not isinstance(error, network_errors):
        error = error.__cause__ or error.__context__
    return error


def _network_advice(error: BaseException, log: FileLog, folder: Path) -> str:
    """Return advice on how to get the data after a download has failed."""
    request = getattr(error, "request", None)
    url = getattr(request, "url", None) or "the data set's files"
    destination = log.last_created.parent if log.last_created else folder
    return (
        f"Downloading {url} failed. Check your network connection and try again. Files that were "
        f"downloaded completely are kept. You can also put a copy in {destination}, or set "
        "data.path to an MNE data folder that contains the data. If the server is down, set the "
        "environment variable MOABB_DOWNLOAD_PROVIDER=auto to try a mirror."
    )


def _delete_failed_downloads(log: FileLog, dataset_info: DatasetInfo) -> None:
    """Delete new downloads that are web pages or empty, so that MOABB downloads them again.

    All new downloads are checked, because some loaders download several files before they read one.
    """
    for download in log.created:
        if not _came_from_archive(download, dataset_info) and _is_web_page_or_empty(download):
            download.unlink()


def _came_from_archive(file: Path, dataset_info: DatasetInfo) -> bool:
    """Return whether a file was unpacked from an archive, and not downloaded by itself."""
    # A file with no suffix is taken to be a downloaded archive too.
    is_the_archive_itself = file.suffix in ("", ".zip", ".rar")
    return dataset_info.is_downloaded_in_archives and not is_the_archive_itself


def _is_web_page_or_empty(file: Path) -> bool:
    """Return whether a file is empty or starts like HTML.

    A server may send a login or maintenance page with the HTTP status 200 (success). The downloader
    then saves that page in place of the data.
    """
    try:
        with file.open("rb") as stream:
            start = stream.read(256).lower()
    except OSError:
        return False
    return not start or start.lstrip().startswith((b"<!doctype html", b"<html"))
