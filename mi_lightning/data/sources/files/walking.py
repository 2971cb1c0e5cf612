"""Which files under data.path are recordings, and why others are left out."""

import os
import re
from pathlib import Path

from mi_lightning.data.formats import READERS, suffix
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.sidecar_detection import Beside, match_sidecars
from mi_lightning.errors import UserError, listing

_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_SIDECAR = re.compile(r"(^|[_.-])(events|channels|electrodes|scans|sessions|participants)\.[ct]sv$")
# Beside other formats, these are more likely somebody's notes or results.
_SECONDARY = (".txt", ".asc", ".npy", ".xlsx", ".dat", ".h5", ".hdf5")
_NO_DATA = re.compile(
    r"(?i)[^.]*|.*\.(json|md|pdf|png|jpe?g|svg|html?|docx?|py|m|ipynb|ya?ml|log|bib|ini|db)"
)
_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".joblib")


def walk(root: Path) -> list[Path]:
    """Every visible file, but for run folders and what BIDS keeps apart from the raw data."""
    paths, seen = [], set()
    for folder, inner, names in os.walk(root, onerror=_unreadable, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen or "mlflow.db" in names or {"config.yaml", "summary.json"} <= set(names):
            inner.clear()
            continue
        seen.add(real)
        apart = ["__MACOSX"]
        if "dataset_description.json" in names:
            apart += ["derivatives", "sourcedata", "code", "stimuli", "phenotype"]
        inner[:] = sorted(n for n in inner if not n.startswith(".") and n not in apart)
        paths += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return [Path(name) for name in in_order(map(str, paths))]


def _unreadable(error: OSError) -> None:
    raise UserError(f"Cannot read {error.filename}: {error.strerror}.")


def recordings(root: Path, has_pattern: bool, notes: list[str]) -> dict[Path, Beside]:
    """Each recording, with the files that describe it. Adds to `notes`."""
    if not root.exists():
        cure = " Put wildcards in data.pattern." if re.search(r"[*?]", str(root)) else ""
        raise UserError(f"data.path: there is no file or folder {root}.{cure}")
    if root.is_dir():
        everything = walk(root)
        found = match_sidecars(everything, set(_without_companions(everything)))
    else:
        header = root.with_suffix(_COMPANIONS.get(root.suffix.lower(), root.suffix))
        everything = [path := header if header.exists() else root]
        found = (
            {path: match_sidecars(sorted(root.parent.iterdir()), {path}).get(path, {})}
            if suffix(path)
            else {}
        )
    if not found:
        pickles = " Pickles are never opened: save the arrays with np.savez." * any(
            path.suffix in _PICKLES for path in everything
        )
        raise UserError(
            f"data.path: {root} holds no recording, only {listing((p.name for p in everything), 5)}"
            f". These formats are read: {listing(READERS)}.{pickles}"
        )
    if has_pattern:
        return found
    kept = _without_copies(list(found), notes)
    unknown = [
        path.name
        for path in everything
        if not (suffix(path) or path.suffix.lower() in _COMPANIONS or _NO_DATA.fullmatch(path.name))
    ]
    if unknown:
        notes.append(f"Not used, as their formats are not read: {listing(unknown, 5)}.")
    return {path: found[path] for path in kept}


def _without_copies(paths: list[Path], notes: list[str]) -> list[Path]:
    """Recorders and people save one recording in several formats."""
    of_openbci = {path.parent for path in paths if path.name.startswith("OpenBCI-RAW")}
    kept = [p for p in paths if not (p.name.startswith("BrainFlow-RAW") and p.parent in of_openbci)]
    sizes = {path: path.stat().st_size if path.exists() else 0 for path in kept}
    main = [p for p in kept if suffix(p) not in _SECONDARY or p.name.startswith("OpenBCI-RAW")]
    if main and sum(sizes[path] for path in main) >= 0.02 * sum(sizes.values()):
        kept = main
    best: dict[tuple[Path, str], Path] = {}
    for path in sorted(kept, key=lambda path: list(READERS).index(suffix(path) or "")):
        best.setdefault((path.parent, re.sub(r"(\.md)?\.\w+(\.gz)?$", "", path.name)), path)
    chosen = set(best.values())
    if left := [path.name for path in paths if path not in chosen]:
        notes.append(
            f"Not used, as they seem to be notes, or copies in another format: {listing(left, 5)}. "
            "data.pattern chooses the files."
        )
    return [path for path in paths if path in chosen]


def _without_companions(paths: list[Path]) -> list[Path]:
    """Leaves out sidecars, the competition's label files and later parts of a split FIF file."""
    present = set(paths)
    with_labels = {path.stem.lower() for path in paths if suffix(path) == ".gdf"}
    in_bids = any(re.match(r"sub-.*_eeg\.", path.name) for path in paths)
    return [
        path
        for path in paths
        if not _SIDECAR.search(path.name.lower())
        and not (in_bids and re.search(r"_(beh|physio|stim|motion|meg|ieeg)\.", path.name))
        and not (suffix(path) == ".mat" and path.stem.lower() in with_labels)
        and not re.search(r"_split-(?!0*1_)\d+_\w+\.fif$", path.name)
        and not (
            (part := re.fullmatch(r"(.*)-\d+(\.fif)", path.name))
            and path.with_name(part[1] + part[2]) in present
        )
    ]
