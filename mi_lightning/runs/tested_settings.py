"""Reads the settings of the models whose test scores a training run reports.

After a hyperparameter search, these are the best settings that the search found.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml

from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run
from mi_lightning.runs.params import flatten

# These are read from the run's own config. A winner's file lacks the search's values for them, and
# does not record what a resume changed.
_RUN_WIDE_KEYS = ("name", "sweep", "chosen_by", "launcher", "tracking", "reuse")


def read_settings(path: Path) -> dict[str, Any]:
    """Read a stored config as plain values. This needs neither the data nor a user's code.

    Raises:
        UserError: If the file is missing or damaged.
    """
    try:
        return dict(yaml.safe_load(path.read_bytes()))
    except (OSError, yaml.YAMLError, TypeError, ValueError):
        raise UserError(
            f"{path} is missing or damaged. This file holds the run's settings. Restore it from a "
            "copy, or train again."
        ) from None


def tested_settings(run: Run) -> dict[str, str]:
    """Return the settings that the run's folds were tested with, such as {"optim.lr": "0.01"}.

    A value that differs between folds is listed with its folds, as in `0.01 (subject-1); 0.1
    (subject-2)`.
    """
    run_settings = read_settings(run.run_dir / "config.yaml")
    folds_by_file = defaultdict(list)
    for fold in run.about["folds"]:
        folds_by_file[run.fold_config_path(fold)].append(fold)
    folds_by_value: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for file, folds in folds_by_file.items():
        # Run-wide settings, such as the name, always come from the run's own config.yaml.
        settings = {k: v for k, v in read_settings(file).items() if k not in _RUN_WIDE_KEYS}
        settings |= {key: run_settings[key] for key in _RUN_WIDE_KEYS if key in run_settings}
        for key, value in flatten(settings).items():
            folds_by_value[key][value] += folds
    return {
        key: _describe_values(values, len(run.about["folds"]))
        for key, values in folds_by_value.items()
    }


def _describe_values(folds_by_value: dict[str, list[str]], n_folds: int) -> str:
    """Describe one setting as text: its value, or each value with the folds that used it.

    For example, the result is "0.01" if all folds agree, or "0.01 (subject-1); 0.1 (subject-2)".
    """
    for value, folds in folds_by_value.items():
        if len(folds) == n_folds:
            return value
    return "; ".join(
        f"{value} ({format_list(folds, 12)})" for value, folds in folds_by_value.items()
    )
