"""`audit` from a run folder to its page, its JSON and MLflow."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from tests.analysis.audit import planted
from tests.probes import command, mlflow_runs

CHECKS = ["order", "before_cue", "eyes", "muscle", "duplicates"]


@pytest.fixture
def audit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(folder, *more):
        status, out, err = command(capsys, "audit", str(folder), *more)
        assert status == 0, err
        return json.loads(Path(folder, "audit/audit.json").read_text()), out, err

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())


def test_a_decoder_that_reads_the_eyes_is_caught_and_fixed(tmp_path, audit, tracking_uri, request):
    (tmp_path / "eeg").mkdir()
    overrides = planted.write(tmp_path / "eeg", planted.saccade)
    overrides += ["model=csp_lda", "model.band=[1,30]", "protocol.n_splits=2"]
    overrides += ["name=<b>mine</b>", f"tracking.uri={tracking_uri}"]
    run = mi.run(overrides)
    results, out, _ = audit(run.run_dir)
    checks, eyes = results["checks"], results["checks"]["eyes"]
    assert results["format_version"] == 1 and list(checks) == CHECKS
    assert [checks[name]["flagged"] for name in CHECKS] == [False, False, True, False, False]
    assert eyes["subjects"]["1"]["flagged"] and eyes["use"]["relied_on"]
    assert results["taken_away"]["Frontal channels"]["without"] < eyes["score"] - 0.1
    assert not checks["muscle"]["use"]["relied_on"]
    intact = results["taken_away"]["Below 4 Hz"]["intact"]
    assert intact == pytest.approx(run.metrics["accuracy"]["mean"])

    page = (run.run_dir / "audit/report.html").read_text()
    assert "<b>mine" not in page and "&lt;b&gt;mine" in page
    pictures = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,\w', page)
    assert {"Over time", "By band", "Over the scalp"} < set(pictures)
    assert page.count("src=") == len(pictures)
    client, parent, _ = mlflow_runs(run)
    attached = {file.path for file in client.list_artifacts(parent.info.run_id, "audit")}
    assert attached == {"audit/report.html", "audit/audit.json"}
    assert parent.data.tags["audit"] == "eyes"

    request.getfixturevalue("no_pictures")
    (suggested,) = re.findall(r"^    (\S.*)", out, re.MULTILINE)
    fixed = audit(mi.run(overrides + shlex.split(suggested)).run_dir)[0]["checks"]["eyes"]
    assert fixed["flagged"] and not fixed["cure"] and not fixed["use"]["relied_on"]


def test_a_response_to_the_cue_is_no_clean_bill(tmp_path, audit, tracking_uri, no_pictures):
    (tmp_path / "eeg").mkdir()
    overrides = planted.write(tmp_path / "eeg", planted.evoked)
    overrides += ["model=csp_lda", "model.band=[1,30]", "protocol.n_splits=2"]
    results = audit(mi.run([*overrides, f"tracking.uri={tracking_uri}"]).run_dir)[0]
    assert not any(check["flagged"] for check in results["checks"].values())
    assert results["verdict"].endswith(
        "To filter out the slow waves, train with: preprocess.bandpass.low=8"
    )
    spans = {
        name: drop["without"] for name, drop in results["taken_away"].items() if " to " in name
    }
    assert min(spans, key=spans.get) == "0 to 1 s"


def test_a_score_at_chance_is_named_first_and_gets_no_advice(audit, tracking_uri, no_pictures):
    rng = np.random.default_rng(1)
    x, y = rng.normal(0, 10, (90, 3, 128)), rng.permutation(90) % 3
    x[y == 0, 0] += 3 * np.diff(rng.normal(size=(30, 134)), 6) / 4  # muscle, above the model's band
    np.savez("a.npz", X=x, y=y, sfreq=128, unit="uV", ch_names=["T7", "C3", "C4"])
    data = ["data=files", "data.path=a.npz", "protocol.n_splits=2", f"tracking.uri={tracking_uri}"]
    results, out, _ = audit(mi.run([*data, "model=csp_lda", "model.band=[8,13]"]).run_dir)
    assert results["chance"]["exceeded"] is False and "chance is 33.3%" in out.splitlines()[0]
    assert results["verdict"].startswith("This score is not clearly above chance")
    muscle = results["checks"]["muscle"]
    assert muscle["flagged"] and not muscle["cure"] and "train with" not in muscle["sentence"]


@pytest.fixture
def released(tmp_path, monkeypatch, no_pictures):
    shutil.unpack_archive(Path(__file__).parents[2] / "compatibility/version-1.zip", tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    yield
    sys.modules.pop("lab_nets", None)


@pytest.mark.parametrize("name", ["pretrained", "study"])
def test_a_released_run_is_audited(released, audit, name):
    results, _, err = audit(f"finished/{name}", "data.path=eeg.npz")
    assert list(results["checks"]) == CHECKS and results["taken_away"]
    assert results["checks"]["before_cue"]["flagged"] is None
    assert "not attached in MLflow" in err


def test_another_persons_run_has_nothing_imported_and_nothing_sent(released, audit, monkeypatch):
    record = {"format_version": 1, "uri": "http://127.0.0.1:9", "runs": {"": "a"}}
    Path("finished/own/mlflow.json").write_text(json.dumps(record))
    monkeypatch.setattr("mi_lightning.runs.store.connect", pytest.fail)
    results, _, err = audit("finished/own", "data.path=eeg.npz")
    assert "lab_nets" not in sys.modules and "add tracking.uri=URI" in err
    assert not results["taken_away"] and "--trust-code" in results["notes"][0]
    assert audit("finished/own", "data.path=eeg.npz", "--trust-code")[0]["taken_away"]


def test_mistakes_are_named(released, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arrays = dict(np.load("eeg.npz"))
    np.savez("other.npz", **arrays | {"X": 2 * arrays["X"]})
    for arguments, words in {
        "finished/grid": "is a grid",
        "killed/run": "is unfinished",
        "finished/run model=svm": "accepts only data.path and tracking.uri",
        "finished/run data.path=other.npz": "not what this run was trained on",
    }.items():
        status, _, err = command(capsys, "audit", *arguments.split())
        assert status == 2 and words in err
