import numpy as np
import pandas as pd
import pytest
import yaml

from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.tables import write_csv, write_json


@pytest.fixture
def made_run(tmp_path):
    """Writes a run folder in which each subject gets the first `right[subject]` trials right."""

    def make(name, right, n=20, seeds=(0,), classes=("a", "b"), digest="d", paper=None, **protocol):
        labels = protocol.pop("labels", np.arange(n) % len(classes))
        path = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        right = right if isinstance(right, dict) else {str(i): r for i, r in enumerate(right, 1)}
        rows = []
        for subject, counts in right.items():
            for seed, count in zip(seeds, np.broadcast_to(counts, len(seeds)), strict=True):
                for trial, true in enumerate(labels):
                    guess = (true + (trial >= count)) % len(classes)
                    shares = (
                        np.eye(len(classes))[guess] + np.sin(trial + np.arange(len(classes))) / 3
                    )
                    rows.append(
                        [subject, "1", trial, "f", seed, classes[true], classes[guess], *shares]
                    )
        columns = ["subject", "session", "trial", "fold", "seed", "label", "predicted"]
        predictions = pd.DataFrame(rows, columns=columns + [f"p_{c}" for c in classes])
        scores = subject_scores(predictions)
        write_csv(predictions, path / "predictions.csv")
        write_csv(scores.reset_index(), path / "subjects.csv")
        about = {"name": name, "command": "train", "folds": ["f"], "seeds": list(seeds)}
        write_json(
            about | {"data": {"digest": digest, "classes": list(classes)}}, path / "run.json"
        )
        summary = {
            "metrics": across_subjects(scores),
            "simulated": False,
            "transductive": paper is not None,
            "selection": {"settings": "fixed", "epoch": None},
            "cost": {"parameters": 10, "seconds": 1.0},
            "paper": paper and paper | {"departures": []},
            "notes": [],
        } | protocol.pop("summary", {})
        write_json(summary, path / "summary.json")
        trials = {"train": protocol.pop("n_train", 40), "val": 0}
        for fit in Run(path).fits:
            write_json({"trials": trials}, fit.result_path)
        model, data = protocol.pop("model", "m"), protocol.pop("data", {})
        groups = protocol.pop("groups", {})
        protocol = {"name": protocol.pop("protocol", "cross_session"), **protocol}
        defaults = {"model": model, "data": "files", "protocol": protocol["name"]}
        data = {"path": "/x/my lab"} | data
        config = {"defaults": defaults, "data": data, "protocol": protocol, **groups}
        (path / "config.yaml").write_text(yaml.safe_dump(config))
        return Run(path)

    return make


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A network that has learnt one simulated subject, and a classical model, in one store."""
    import mi_lightning as mi

    root = tmp_path_factory.mktemp("trained")
    shared = ["data.n_subjects=1", "data.n_trials=72", "data.erd=0.9", f"tracking.uri={root}"]
    network = ["model=eegnet", "trainer.max_epochs=25", "optim.lr=0.005", "name=eegnet"]
    return (
        mi.run([*shared, *network, f"run_dir={root / 'network'}"]),
        mi.run([*shared, "model=csp_lda", "name=it's 100% csp", f"run_dir={root / 'classical'}"]),
    )
