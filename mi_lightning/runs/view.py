"""How MLflow's UI shows an experiment of ours: the table of runs, with the columns that matter."""

import json

_KEY = "mi-lightning"
_COLUMNS = {
    "tags": ("model", "protocol"),
    "metrics": ("accuracy", "kappa"),
    "attributes": ("Dataset", "Source"),
}
_VIEW = {
    # A page is 100 runs, folded or not, so one run's fits would push all the others off it.
    "searchFilter": "tags.kind != 'fit'",
    "selectedColumns": [f"{kind}.`{name}`" for kind, names in _COLUMNS.items() for name in names],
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
