"""After a search, every report shows the settings that were tested, and not the sweep's own."""

from pathlib import Path

import pandas as pd
import yaml

from mi_lightning.runs.folder import Run
from tests.probes import command, mlflow_runs


def sweep(capsys, tiny, name, *overrides):
    Path("search.yaml").write_text(
        "sweep: {sampler: grid, metric: loss, space: {model.shrinkage: [0.011, 0.9]}}"
    )
    common = "model=tangent_space", "launcher.workers=1", f"run_dir={name}", f"name={name}"
    status, out, err = command(capsys, "sweep", "search.yaml", *tiny, *common, *overrides)
    assert status == 0, err
    return Run(name), out


def test_the_winners_values_are_printed_logged_and_compared(tiny, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())
    shared, out = sweep(capsys, tiny, "shared")
    winner = str(yaml.safe_load(Path("shared/best.yaml").read_text())["model"]["shrinkage"])
    assert winner in ("0.011", "0.9") and f"Chosen: model.shrinkage={winner}" in out
    assert mlflow_runs(shared)[1].data.params["model.shrinkage"] == winner

    nested, out = sweep(capsys, tiny, "nested", "protocol=loso")
    file = Path("nested/folds/subject-2/config.yaml")
    first = nested.fold_config("subject-1").model["shrinkage"]
    assert f": model.shrinkage={first}" in out
    fits = [run.data for run in mlflow_runs(nested)[2] if run.data.tags.get("seed")]
    assert {fit.params["fold"]: float(fit.params["model.shrinkage"]) for fit in fits} == {
        fold: nested.fold_config(fold).model["shrinkage"] for fold in nested.about["folds"]
    }

    stored = yaml.safe_load(file.read_text())
    stored["model"]["shrinkage"] = 0.5  # so that the folds surely differ
    file.write_text(yaml.safe_dump(stored))
    assert command(capsys, "compare", "shared", "nested", "--out", "report")[0] == 0
    table = pd.read_csv("report/tables/settings.csv", index_col=0, dtype=str)
    assert table.loc["model.shrinkage"].tolist() == [
        winner,
        f"{first} (subject-1); 0.5 (subject-2)",
    ]
