"""This module lists the EEG files under `data.path`, and tells the user which files it skipped."""

import os
import re
from pathlib import Path

from mi_lightning.data.formats import READERS, known_suffix
from mi_lightning.data.formats.content import NoteOnUnusedData
from mi_lightning.data.names import natural_order
from mi_lightning.data.sources.files.sidecar_detection import Sidecars, match_sidecars
from mi_lightning.errors import UserError, format_list

_HEADER_SUFFIX = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}  # The header is opened.
_BIDS_TABLE = re.compile(
    r"(^|[_.-])(events|channels|electrodes|scans|sessions|participants)\.[ct]sv$"
)
_BIDS_OTHER_MODALITY = re.compile(r"_(beh|physio|stim|motion|meg|ieeg)\.")
_BIDS_OTHER_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
# Next to recordings in other formats, these are more likely somebody's notes or results.
_NOTE_SUFFIXES = (".txt", ".asc", ".npy", ".xlsx", ".dat", ".h5", ".hdf5")
_MIN_EEG_SHARE_OF_BYTES = 0.02  # If the other formats have less, they may be the notes instead.
_NOT_DATA = re.compile(
    r"(?i)[^.]*|.*\.(json|md|pdf|png|jpe?g|svg|html?|docx?|py|m|ipynb|ya?ml|log|bib|ini|db)"
)
_PICKLE_SUFFIXES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def walk(root: Path) -> list[Path]:
    """Return every visible file under the folder `root`, in natural order.

    The folders of training runs, MLflow stores and the BIDS folders that hold no raw data are
    skipped. Symbolic links are followed, but no folder is visited twice.
    """
    paths, visited = [], set()
    for folder, subfolders, names in os.walk(root, onerror=_raise_unreadable, followlinks=True):
        real_folder = os.path.realpath(folder)
        holds_results = "mlflow.db" in names or {"config.yaml", "summary.json"} <= set(names)
        if real_folder in visited or holds_results:
            subfolders.clear()
            continue
        visited.add(real_folder)
        skipped = ["__MACOSX"]
        if "dataset_description.json" in names:
            skipped += _BIDS_OTHER_FOLDERS
        subfolders[:] = sorted(n for n in subfolders if not n.startswith(".") and n not in skipped)
        paths += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return [Path(name) for name in natural_order(map(str, paths))]


def _raise_unreadable(error: OSError) -> None:
    """Raise a UserError for a folder that `os.walk` cannot list."""
    raise UserError(
        f"Cannot read {error.filename}: {error.strerror}. Check the folder's permissions, or move "
        "it out of data.path."
    )


def list_recordings_with_sidecars(
    root: Path, has_pattern: bool, notes: list[str]
) -> dict[Path, Sidecars]:
    """List the files that seem to be recordings, judging by their names.

    Args:
        root: The `data.path` of the config, which is a folder or one file.
        has_pattern: Whether `data.pattern` will choose among the files. If not, this function
            removes files that seem to be the user's notes, or copies of a recording in another
            format.
        notes: A list that receives messages about the files that are left out.

    Returns:
        Each recording's path, with its sidecars. A sidecar is a separate file that describes the
        recording, such as a table of its events.

    Raises:
        UserError: If `root` does not exist, or holds no recording.
    """
    if not root.exists():
        hint = (
            " Wildcards such as * work only in data.pattern. Set data.path to the folder."
            if re.search(r"[*?]", str(root))
            else ""
        )
        raise UserError(f"data.path: there is no file or folder {root}.{hint}")
    if root.is_dir():
        all_files = walk(root)
        recordings = match_sidecars(all_files, set(_possible_recordings(all_files)))
    else:
        header = root.with_suffix(_HEADER_SUFFIX.get(root.suffix.lower(), root.suffix))
        path = header if header.exists() else root
        all_files, recordings = [path], {}
        if known_suffix(path):
            recordings[path] = match_sidecars(sorted(root.parent.iterdir()), {path}).get(path, {})
    if not recordings:
        raise _no_recording_error(root, all_files)
    if has_pattern:
        return recordings
    kept = _without_notes_and_copies(list(recordings), notes)
    unsupported = [path.name for path in all_files if _is_unsupported_data(path)]
    if unsupported:
        note = (
            "Not used, because the formats of these files are not supported: "
            f"{format_list(unsupported, 5)}."
        )
        notes.append(NoteOnUnusedData(note))
    return {path: recordings[path] for path in kept}


def _no_recording_error(root: Path, files: list[Path]) -> UserError:
    """Return the error for a `data.path` that contains no recording. `files` are its files."""
    message = (
        f"data.path: {root} holds no recording, only "
        f"{format_list((path.name for path in files), 5)}. Set data.path to a file or folder with "
        f"recordings in one of these formats: {format_list(READERS)}."
    )
    if any(path.suffix in _PICKLE_SUFFIXES for path in files):
        message += (
            " Pickles are never opened, because they can run code. Save the arrays with np.savez."
        )
    return UserError(message)


def _is_unsupported_data(path: Path) -> bool:
    """Return whether a file may hold data, but is in a format that no reader handles."""
    has_reader = bool(known_suffix(path))
    # A file such as `a.eeg` is read through its header file, `a.vhdr`.
    is_read_through_header = path.suffix.lower() in _HEADER_SUFFIX
    is_document_or_code = bool(_NOT_DATA.fullmatch(path.name))  # such as a PDF, image or script
    return not (has_reader or is_read_through_header or is_document_or_code)


def _without_notes_and_copies(paths: list[Path], notes: list[str]) -> list[Path]:
    """Return `paths` without the files that seem to be the user's notes or duplicate recordings.

    For example, `notes.txt` beside EDF files is removed. If one recording is saved in several
    formats, only one of its files is kept. A message that lists the removed files is added to
    `notes`.
    """
    # OpenBCI's program saves each recording twice, the second time in BrainFlow's format.
    openbci_folders = {path.parent for path in paths if path.name.startswith("OpenBCI-RAW")}
    kept = [
        path
        for path in paths
        if not (path.name.startswith("BrainFlow-RAW") and path.parent in openbci_folders)
    ]

    # Formats such as .txt can hold either EEG or notes. Such files are taken to be notes if there
    # are files in other formats, and those are not tiny in comparison.
    likely_eeg = [
        path
        for path in kept
        if known_suffix(path) not in _NOTE_SUFFIXES or path.name.startswith("OpenBCI-RAW")
    ]
    sizes = {path: path.stat().st_size if path.exists() else 0 for path in kept}
    eeg_bytes = sum(sizes[path] for path in likely_eeg)
    if likely_eeg and eeg_bytes >= _MIN_EEG_SHARE_OF_BYTES * sum(sizes.values()):
        kept = likely_eeg

    # Of files with the same stem, the one whose format comes first in `READERS` is kept.
    by_stem: dict[tuple[Path, str], Path] = {}
    for path in sorted(kept, key=lambda path: list(READERS).index(known_suffix(path) or "")):
        # Emotiv's program saves motion data as `a.md.edf`, which counts as a copy of `a.edf`.
        stem = re.sub(r"(\.md)?\.\w+(\.gz)?$", "", path.name)
        by_stem.setdefault((path.parent, stem), path)
    chosen = set(by_stem.values())
    left_out = [path.name for path in paths if path not in chosen]
    if left_out:
        note = (
            "Not used, because these files seem to be notes, or copies in another format: "
            f"{format_list(left_out, 5)}. To choose the files yourself, set data.pattern."
        )
        notes.append(NoteOnUnusedData(note))
    return [path for path in paths if path in chosen]


def _possible_recordings(paths: list[Path]) -> list[Path]:
    """Return `paths` without the files that cannot be recordings of their own.

    Those are BIDS files that are not EEG, the MAT files with the labels of GDF files, and the
    second and later parts of split FIF files.
    """
    all_paths = set(paths)
    gdf_stems = {path.stem.lower() for path in paths if known_suffix(path) == ".gdf"}
    is_bids = any(re.match(r"sub-.*_eeg\.", path.name) for path in paths)
    return [
        path
        for path in paths
        if not _BIDS_TABLE.search(path.name.lower())
        and not (is_bids and _BIDS_OTHER_MODALITY.search(path.name))
        and not (known_suffix(path) == ".mat" and path.stem.lower() in gdf_stems)
        and not _is_later_fif_part(path, all_paths)
    ]


def _is_later_fif_part(path: Path, all_paths: set[Path]) -> bool:
    """Return whether a file is the second or a later part of a recording in the FIF format.

    A long recording is split into several files. MNE names them `a.fif`, `a-1.fif` and so on. BIDS
    names them `a_split-01_eeg.fif`, `a_split-02_eeg.fif` and so on.
    """
    bids_part = re.search(r"_split-(?P<number>\d+)_\w+\.fif$", path.name)
    if bids_part and int(bids_part["number"]) != 1:
        return True
    numbered = re.fullmatch(r"(.*)-\d+\.fif", path.name)
    return numbered is not None and path.with_name(f"{numbered[1]}.fif") in all_paths
