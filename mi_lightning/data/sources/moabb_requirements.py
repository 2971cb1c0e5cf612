"""Check, before any download, that the software needed to load a MOABB data set is installed."""

import shutil
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mi_lightning.data.sources.moabb_quirks import DatasetInfo
from mi_lightning.errors import UserError

RAR_PROGRAMS = ("unrar", "unar", "7z")  # MOABB tries these to unpack a RAR archive.


def check_requirements(dataset: Any, subjects: Iterable[int], dataset_info: DatasetInfo) -> None:
    """Check that the packages and programs that MOABB needs for this data set are installed.

    Call this inside `with moabb_environment(...)`, which tells MOABB where the data folder is.

    Args:
        dataset: MOABB's object for the data set.
        subjects: MOABB's numbers for the chosen subjects.
        dataset_info: The data set's special needs, such as an extra package.

    Raises:
        UserError: If anything is missing. The message lists everything that is missing.
    """
    problems = []
    if dataset_info.package and not find_spec(dataset_info.package):
        problems.append(
            f"Its loader needs a package. Install it with: pip install {dataset_info.package}"
        )
    can_unpack = any(shutil.which(program) for program in RAR_PROGRAMS)
    if (
        dataset_info.rar_contents
        and not can_unpack
        and not _are_unpacked(dataset, subjects, dataset_info)
    ):
        problems.append(
            "Its RAR archives need a program to unpack them. Install one of these: "
            f"{', '.join(RAR_PROGRAMS)}"
        )
    if problems:
        heading = f"{type(dataset).__name__} cannot be loaded yet, so nothing was downloaded."
        raise UserError("\n".join([heading, *problems]))


def _are_unpacked(dataset: Any, subjects: Iterable[int], dataset_info: DatasetInfo) -> bool:
    """Return whether the RAR archives of all these subjects have already been unpacked."""
    from moabb.datasets.download import get_dataset_path

    folder = Path(get_dataset_path(dataset.code, None), f"MNE-{dataset.code.lower()}-data")
    for subject in subjects:
        patterns = [pattern.format(subject=subject) for pattern in dataset_info.rar_contents]
        has_files = any(list(folder.glob(pattern)) for pattern in patterns)
        if not has_files:
            return False
    return True
