"""How MLflow's UI shows an experiment of ours: the table of runs, with the columns that matter."""

import json

_KEY = "mi-lightning"
# MLflow always shows these columns: the check boxes, the name and the date. Its own widths leave a
# name about 20 characters. A width counts only if the column is also in `columnOrder`.
_FIXED_WIDTHS = {"0": 73, "attributes.`Run Name`": 260, "runDateAndNestInfo": 135}
_WIDTHS = {  # in pixels, and from the left, so that a laptop shows the scores without scrolling
    "metrics.`accuracy`": 85,
    "metrics.`kappa`": 70,
    "tags.`model`": 105,
    "attributes.`Dataset`": 125,
    "tags.`protocol`": 115,
    "attributes.`Source`": 135,
}
_VIEW = {
    # A page is 100 runs, folded or not, so one run's fits would push all the others off it.
    "searchFilter": "tags.kind != 'fit'",
    "selectedColumns": list(_WIDTHS),
    "columnOrder": [*_FIXED_WIDTHS, *_WIDTHS],
    "columnWidths": _FIXED_WIDTHS | _WIDTHS,
}
# What the UI itself stores for its Share button, and for an experiment that is not about LLMs.
EXPERIMENT_TAGS = {
    f"mlflow.sharedViewState.{_KEY}": json.dumps(_VIEW),
    "mlflow.experimentKind": "custom_model_development",
}


def runs_page(experiment_id: str) -> str:
    """After the server's address."""
    query = f"workflowType=machine_learning&viewStateShareKey={_KEY}"
    return f"/#/experiments/{experiment_id}/runs?{query}"
