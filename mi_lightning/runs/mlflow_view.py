"""How MLflow's UI shows an experiment of ours: the table of runs, with the columns that matter."""

import json

_KEY = "mi-lightning"
_WIDTHS = {  # in pixels, and from the left, so that a laptop shows the scores without scrolling
    "metrics.`accuracy`": 90,
    "metrics.`kappa`": 75,
    "tags.`model`": 115,
    "attributes.`Dataset`": 150,
    "tags.`protocol`": 120,
    "attributes.`Source`": 150,
}
_VIEW = {
    # A page is 100 runs, folded or not, so one run's fits would push all the others off it.
    "searchFilter": "tags.kind != 'fit'",
    "selectedColumns": list(_WIDTHS),
    "columnOrder": list(_WIDTHS),
    "columnWidths": _WIDTHS,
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
