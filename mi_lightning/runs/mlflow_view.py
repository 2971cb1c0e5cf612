"""Sets which runs and columns MLflow's UI shows for an experiment, and links to that view."""

import json

_VIEW_NAME = "mi-lightning"
# Columns are listed from the left, with widths in pixels that fit on a laptop without scrolling.
# MLflow always shows these three, but uses a width only if the column is in `columnOrder`.
_FIXED_COLUMNS = {
    "0": 73,  # the check boxes
    "attributes.`Run Name`": 260,  # MLflow's own width cuts a name off at about 22 characters.
    "runDateAndNestInfo": 135,
}
_CHOSEN_COLUMNS = {
    "metrics.`accuracy`": 85,
    "metrics.`kappa`": 70,
    "tags.`model`": 105,
    "attributes.`Dataset`": 125,
    "tags.`protocol`": 115,
    "attributes.`Source`": 135,
}
_VIEW = {
    # A page holds 100 runs, folded children included. One run's fits could fill it, so hide them.
    "searchFilter": "tags.kind != 'fit'",
    "selectedColumns": list(_CHOSEN_COLUMNS),
    "columnOrder": [*_FIXED_COLUMNS, *_CHOSEN_COLUMNS],
    "columnWidths": _FIXED_COLUMNS | _CHOSEN_COLUMNS,
}
# The UI stores the same tags for its Share button, and for an experiment that is not about LLMs.
EXPERIMENT_TAGS = {
    f"mlflow.sharedViewState.{_VIEW_NAME}": json.dumps(_VIEW),
    "mlflow.experimentKind": "custom_model_development",
}


def runs_page(experiment_id: str) -> str:
    """Return the link to an experiment's table of runs, without the server's address."""
    query = f"workflowType=machine_learning&viewStateShareKey={_VIEW_NAME}"
    return f"/#/experiments/{experiment_id}/runs?{query}"
