"""Checks, before any download, that a set's loader has the package and unpacker that it needs."""

import shutil
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mi_lightning.data.sources.moabb_sets import Quirks
from mi_lightning.errors import UserError

RAR_PROGRAMS = ("unrar", "unar", "7z")  # those that MOABB tries


def check_requirements(dataset: Any, subjects: Iterable[int], quirks: Quirks) -> None:
    """Raises one UserError with all that is missing. Call it under `moabb_files.settings`.

    Args:
        dataset: MOABB's object for the set.
        subjects: MOABB's numbers for the chosen subjects.
        quirks: What we know of the set.
    """
    missing = []
    if quirks.package and not find_spec(quirks.package):
        missing.append(f"Its loader needs a package: pip install {quirks.package}")
    has_unpacker = any(shutil.which(program) for program in RAR_PROGRAMS)
    if quirks.from_rar and not has_unpacker and not _is_unpacked(dataset, subjects, quirks):
        missing.append(f"Its RAR archives need one of these programs: {', '.join(RAR_PROGRAMS)}")
    if missing:
        start = f"{type(dataset).__name__} cannot be loaded yet, so nothing was downloaded."
        raise UserError("\n".join([start, *missing]))


def _is_unpacked(dataset: Any, subjects: Iterable[int], quirks: Quirks) -> bool:
    from moabb.datasets.download import get_dataset_path

    folder = Path(get_dataset_path(dataset.code, None), f"MNE-{dataset.code.lower()}-data")
    return all(
        any(any(folder.glob(pattern.format(subject=subject))) for pattern in quirks.from_rar)
        for subject in subjects
    )
