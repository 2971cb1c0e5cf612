"""Checks whether repeated training runs have the same data, settings and predictions as before.

The original runs come from a bundle, which is a zip file for sharing training runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.analysis.bundle.layout import FORMAT_VERSION, MANIFEST, ORIGINAL
from mi_lightning.analysis.bundle.privacy import PLACEHOLDER_FOLDER
from mi_lightning.analysis.bundle.settings import LOCATION_KEYS, is_weights_key
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run, slug
from mi_lightning.runs.params import flatten
from mi_lightning.runs.tables import read_json

_PREDICTION_KEY = ["subject", "session", "trial", "fold", "seed", "label"]


@dataclass(frozen=True)
class RunComparison:
    """How a repeated training run compares with the original run that its author shared.

    The author shared the run in a zip file, called a bundle. Each text fits in a table cell.

    Attributes:
        folder: The name of the author's run folder in the bundle.
        data: "same", or which properties of the data differ.
        settings: "same", or which settings differ.
        predictions: Whether the predictions are the same, or how many differ.
        matches_original: Whether the data is the same, and every test trial got the same class.
    """

    folder: str
    data: str
    settings: str
    predictions: str
    matches_original: bool


def check_runs(runs: Sequence[Run], bundle: Path) -> tuple[list[RunComparison], list[str]]:
    """Compare each new run with the original run that it should reproduce.

    Another person (the author) shared the original runs in a zip file, called a bundle.

    Args:
        runs: Finished runs. Each is matched to an author's run by the name of its folder. If no
            folder matches, the run's name is used.
        bundle: The folder into which a bundle was unpacked.

    Returns:
        A comparison for each run, and the folder names of the author's runs that were not checked.
    """
    if not (bundle / MANIFEST).is_file():
        raise UserError(
            f"--check: {bundle} has no {MANIFEST}, so it is not an unzipped bundle. Unzip the "
            "bundle, and give the resulting folder to --check."
        )
    listed = read_json(bundle / MANIFEST, FORMAT_VERSION).get("runs", [])
    originals = [Run(bundle / ORIGINAL / slug(entry["folder"])) for entry in listed]
    comparisons = [_compare_runs(run, _find_original(run, originals)) for run in runs]
    checked = {comparison.folder for comparison in comparisons}
    folders = [original.run_dir.name for original in originals]
    return comparisons, [folder for folder in folders if folder not in checked]


def _find_original(run: Run, originals: list[Run]) -> Run:
    """Return the original training run that `run` repeats.

    `originals` are the runs in a bundle, the zip file in which an author shared them. Folder names
    are compared first, and then run names. If there is only one original, it is returned even if
    neither name matches.
    """
    by_folder = [original for original in originals if original.run_dir.name == run.run_dir.name]
    by_name = [original for original in originals if original.name == run.name]
    matches = by_folder or by_name or originals
    if len(matches) != 1:
        raise UserError(
            f"Cannot tell which of the author's runs your run '{run.run_dir.name}' repeats. Rename "
            "your run's folder to match the author's run. The author's folders are: "
            f"{format_list(original.run_dir.name for original in originals)}."
        )
    if matches[0].run_dir.samefile(run.run_dir):
        raise UserError(
            f"{run.run_dir} is the author's own run, so it would be compared with itself. Run the "
            "commands in the bundle's README.md, and give the folders of these new runs."
        )
    return matches[0]


def _compare_runs(run: Run, original: Run) -> RunComparison:
    """Compare a run's data, settings and predictions with those of the run that it repeats."""
    data_differences = _differing_keys(original.about["data"], run.about["data"])
    settings = _differing_keys(original.about["config"], run.about["config"])
    settings = [key for key in settings if not _is_only_a_location(key, original)]
    if run.metrics and original.metrics:
        is_same, predictions_text = _compare_predictions(original.predictions, run.predictions)
    else:
        # Without predictions to compare, the runs match only if neither has test trials.
        is_same = not run.metrics and not original.metrics
        predictions_text = "no test trials"
    return RunComparison(
        folder=original.run_dir.name,
        data=f"differs in {format_list(data_differences)}" if data_differences else "same",
        settings=f"differ in {format_list(settings, 3)}" if settings else "same",
        predictions=predictions_text,
        matches_original=is_same and not data_differences,
    )


def _is_only_a_location(key: str, original: Run) -> bool:
    """Return whether a setting, such as `data.path`, is expected to differ on another machine.

    A folder of pretrained weights is expected to differ. The name of a model on a hub is not.
    `original` is a run that someone shared.
    """
    if is_weights_key(key):
        source = flatten(original.about["config"]).get(key, "")
        # Sharing turned a private folder into files/NAME, but left a hub's name unchanged.
        return source.startswith(f"{PLACEHOLDER_FOLDER}/")
    return key.startswith(LOCATION_KEYS)


def _differing_keys(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Return the dotted keys whose values differ between two nested dicts.

    A key that only `ours` has is ignored, because a newer release may have added it.
    """
    keys = []
    for key, value in theirs.items():
        if value and isinstance(value, dict) and isinstance(ours.get(key), dict):
            keys += [f"{key}.{inner}" for inner in _differing_keys(value, ours[key])]
        elif ours.get(key) != value:
            keys.append(key)
    return keys


def _compare_predictions(theirs: pd.DataFrame, ours: pd.DataFrame) -> tuple[bool, str]:
    """Return whether two runs predicted the same class for every trial, and a short description.

    The description is for the predictions' column of a table, as in "3 of 40 differ".
    """
    theirs, ours = (table.set_index(_PREDICTION_KEY).sort_index() for table in (theirs, ours))
    if not theirs.index.equals(ours.index) or set(theirs.columns) != set(ours.columns):
        return False, "have other trials or classes"
    n_different = int((theirs["predicted"] != ours["predicted"]).sum())
    probabilities = [name for name in theirs.columns if name.startswith("p_")]
    largest = (theirs[probabilities] - ours[probabilities]).abs().to_numpy().max()
    if n_different:
        return False, f"{n_different} of {len(ours)} differ"
    if largest:
        return True, f"same classes, probabilities within {largest:.1g}"
    return True, "same"
