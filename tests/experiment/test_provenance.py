"""What a summary says of how its settings were chosen, and of what its training cost."""

import json
import shutil
from pathlib import Path

import pytest

import mi_lightning as mi
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.results import named_results
from tests.probes import command


def test_a_searchs_winner_is_marked_when_it_is_run_again(tiny, capsys):
    Path("search.yaml").write_text("sweep: {sampler: grid, space: {model.pairs: [1]}}")
    overrides = [text for text in tiny if not text.startswith(("trainer", "optim"))]
    arguments = "search.yaml", *overrides, "model=csp_lda", "run_dir=s", "launcher.workers=1"
    assert command(capsys, "sweep", *arguments)[0] == 0
    shutil.copy("s/best.yaml", "mine.yaml")
    for change, settings in {
        "name=again": "earlier search",
        "data.seed=1 protocol=loso": "earlier search",
        "protocol.test_sessions=1 data.tmin=0.25 data.subjects=2": "earlier search, optimistic",
    }.items():
        run = mi.run(["mine.yaml", *change.split()])
        assert run.summary["selection"]["settings"] == settings
        cautions = " ".join(Comparison(named_results([run])).cautions)
        assert ("saw some of its test trials" in cautions) == ("optimistic" in settings)
    assert json.loads(Path("s/summary.json").read_text())["cost"]["search_seconds"] > 0


def test_training_time_counts_shared_pretraining_once(tiny):
    run = mi.run([*tiny, "pretrain=pooled", "pretrain.epochs=3"])
    (folder,) = run.run_dir.glob("fits/[!.]*")
    shared = json.loads((folder / "fit.json").read_text())["seconds"]
    epochs = map(json.loads, (folder / "history.jsonl").read_text().splitlines())
    assert shared > sum(row["seconds"] for row in epochs)
    own = [fit.result()["seconds"] for fit in run.fits]
    assert run.summary["cost"]["seconds"] == pytest.approx((shared + sum(own)) / 2)
