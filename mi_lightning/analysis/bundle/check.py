"""Tells whether runs repeat those of a bundle."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.analysis.bundle.layout import FORMAT_VERSION, MANIFEST, ORIGINAL
from mi_lightning.analysis.bundle.settings import PLACING
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run, slug
from mi_lightning.runs.tables import read_json

_ROW = ["subject", "session", "trial", "fold", "seed", "label"]


@dataclass(frozen=True)
class Finding:
    """How a run compares with the author's. Each text is short enough for a table."""

    folder: str  # of the author's run
    data: str
    settings: str
    predictions: str
    is_repeated: bool  # the same data, and the same class for every test trial


def check_runs(runs: Sequence[Run], bundle: Path) -> tuple[list[Finding], list[str]]:
    """A finding for each run, and the folders of the bundle's runs that none of them repeats.

    Args:
        runs: Finished runs. Each is matched by its folder's name, or else by its own name.
        bundle: The folder into which a bundle was unpacked.
    """
    if not (bundle / MANIFEST).is_file():
        raise UserError(
            f"--check: {bundle} has no {MANIFEST}. Unzip the bundle, and name that folder."
        )
    listed = read_json(bundle / MANIFEST, FORMAT_VERSION).get("runs", [])
    originals = [Run(bundle / ORIGINAL / slug(entry["folder"])) for entry in listed]
    findings = [_compare(run, _original_of(run, originals)) for run in runs]
    checked = {finding.folder for finding in findings}
    return findings, [one.run_dir.name for one in originals if one.run_dir.name not in checked]


def _original_of(run: Run, originals: list[Run]) -> Run:
    by_folder = [one for one in originals if one.run_dir.name == run.run_dir.name]
    by_name = [one for one in originals if one.name == run.name]
    matches = by_folder or by_name or originals
    if len(matches) != 1:
        raise UserError(
            f"Cannot tell which run of the bundle {run.run_dir.name} repeats. Give its folder one "
            f"of these names: {listing(one.run_dir.name for one in originals)}."
        )
    if matches[0].run_dir.samefile(run.run_dir):
        raise UserError(f"{run.run_dir} is the author's own run. Name the runs that you made.")
    return matches[0]


def _compare(run: Run, original: Run) -> Finding:
    other_data = _differences(original.about["data"], run.about["data"])
    settings = _differences(original.about["config"], run.about["config"])
    settings = [key for key in settings if not key.startswith(PLACING)]
    if run.metrics and original.metrics:
        is_same, predictions = _compare_predictions(original.predictions, run.predictions)
    else:
        is_same, predictions = not (run.metrics or original.metrics), "no test trials"
    return Finding(
        folder=original.run_dir.name,
        data=f"differs in {listing(other_data)}" if other_data else "same",
        settings=f"differ in {listing(settings, 3)}" if settings else "same",
        predictions=predictions,
        is_repeated=is_same and not other_data,
    )


def _differences(theirs: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """The dotted keys whose values differ. One that only a newer release has is no difference."""
    keys = []
    for key, value in theirs.items():
        if value and isinstance(value, dict) and isinstance(ours.get(key), dict):
            keys += [f"{key}.{inner}" for inner in _differences(value, ours[key])]
        elif ours.get(key) != value:
            keys.append(key)
    return keys


def _compare_predictions(theirs: pd.DataFrame, ours: pd.DataFrame) -> tuple[bool, str]:
    theirs, ours = (table.set_index(_ROW).sort_index() for table in (theirs, ours))
    if not theirs.index.equals(ours.index) or set(theirs.columns) != set(ours.columns):
        return False, "of other trials or classes"
    n_different = int((theirs["predicted"] != ours["predicted"]).sum())
    probabilities = [name for name in theirs.columns if name.startswith("p_")]
    largest = (theirs[probabilities] - ours[probabilities]).abs().to_numpy().max()
    if n_different:
        return False, f"{n_different} of {len(ours)} differ"
    return True, f"same classes, probabilities within {largest:.1g}" if largest else "same"
