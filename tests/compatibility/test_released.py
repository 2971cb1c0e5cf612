"""The two promises, on what each release stored (`write.py`): it opens, predicts and resumes."""

import inspect
import json
import shutil
import sys
import zipfile
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import yaml

import mi_lightning as mi
from mi_lightning import cli
from mi_lightning.config import presets
from mi_lightning.config.compose import as_shareable_dict, compose
from mi_lightning.data.load import load
from mi_lightning.runs.folder import Run
from mi_lightning.training.module import EEGModule
from tests.compatibility.write import SIMULATED
from tests.probes import command

VERSIONS = (1, 2)
ARCHIVES = {version: Path(__file__).with_name(f"version-{version}.zip") for version in VERSIONS}
INTERFACES, DECODERS, KILLED = {}, [], []
for version, path in ARCHIVES.items():
    archive = zipfile.Path(path)
    INTERFACES[version] = json.loads((archive / "interface.json").read_text())
    files = [Path(file.name) for file in (archive / "decoders").iterdir()]
    DECODERS += [(version, file.stem) for file in files if file.suffix == ".pt"]
    KILLED += [(version, folder.name) for folder in (archive / "killed").iterdir()]
SEARCHES = ("study", "nested", "winner")
# All of a search's epochs, less those before the kill.
EPOCHS_LEFT = {(2, "study"): 16 - 7, (2, "nested"): 12 - 3}
MOVED = "data.path=eeg.npz"
# The modules that a release's manual told users to import from.
IMPORTS = {
    "models.network": ["Network", "require_length"],
    "models.layers.literal": ["literal_layers"],
    "training.objectives": ["Objective", "Term"],
    "data.names": ["select"],
    "data.sources.markers": ["classes_by_name"],
    "data.trials": ["Cue", "Recording"],
    "runs.logged_model": ["_load_pyfunc"],
}


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def stored(version, tmp_path, monkeypatch):
    shutil.unpack_archive(ARCHIVES[version], tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())
    yield tmp_path
    sys.modules.pop("lab_nets", None)


@pytest.mark.parametrize(("version", "name"), DECODERS)
def test_a_decoder_predicts_what_it_did(stored, name):
    expected = np.load("decoders/expected.npz")
    decoder = mi.Decoder.load(f"decoders/{name}.pt", trust_code=name.startswith("own"))
    np.testing.assert_allclose(decoder.predict_proba(expected["x"]), expected[name], atol=1e-5)


def test_a_seed_simulates_the_same_data(stored):
    trials = load(compose(SIMULATED.split()).data)
    np.testing.assert_allclose(trials.x, np.load("eeg.npz")["X"], atol=1e-4)


def test_a_logged_model_loads(stored):
    import mlflow.pyfunc

    x = np.random.default_rng(0).normal(0, 10, (3, 4, 128)).astype(np.float32)
    table = mlflow.pyfunc.load_model("logged_model").predict(x)
    decoder = mi.Decoder.load("logged_model")
    np.testing.assert_allclose(table["p_left_hand"], decoder.predict_proba(x)[:, 0], atol=1e-6)


def test_finished_runs_open_in_compare_and_explain(stored, capsys):
    folders = [f"finished/{name}" for name in ("pretrained", "grid", "study")]
    assert command(capsys, "compare", *folders, "--out", "report")[0] == 0
    scores = pd.read_csv("report/scores.csv").groupby("run")["accuracy"].mean()
    summaries = [json.loads(p.read_text()) for f in folders for p in Path(f).rglob("summary.json")]
    assert scores.to_dict() == pytest.approx(
        {summary["name"]: summary["metrics"]["accuracy"]["mean"] for summary in summaries}
    )
    assert command(capsys, "explain", "finished/run", "--max-trials=2", MOVED)[0] == 0


@pytest.mark.parametrize("version", [2])
def test_a_new_audit_has_every_check_of_the_stored_one(stored, capsys):
    released = json.loads(Path("finished/run/audit/audit.json").read_text())
    assert command(capsys, "audit", "finished/run", MOVED, "--out", "audit")[0] == 0
    now = json.loads(Path("audit/audit.json").read_text())
    assert now.keys() >= released.keys()
    assert all(now["checks"][name].keys() >= old.keys() for name, old in released["checks"].items())


def assert_same_predictions(folder, reference):
    files = [p.with_name("predictions.csv") for p in Path(reference).rglob("summary.json")]
    assert files
    for file in files:
        ours, theirs = (pd.read_csv(p) for p in (Path(folder, file.relative_to(reference)), file))
        # Another CPU rounds otherwise; a lost optimiser state moves these by hundredths.
        pd.testing.assert_frame_equal(
            ours.drop(columns="predicted"), theirs.drop(columns="predicted"), atol=1e-3
        )


@pytest.mark.parametrize(("version", "name"), KILLED)
def test_a_killed_run_resumes_to_the_released_predictions(
    stored, capsys, monkeypatch, tracking_uri, version, name
):
    folder, finished = Path("killed", name), Path("finished", name)
    begun = [path.read_text() for path in folder.rglob("history.jsonl")]
    # A search keeps no curves of its trials, so the epochs that are trained here are counted.
    n_left = EPOCHS_LEFT.get((version, name))
    epochs = count_calls(monkeypatch, EEGModule, "on_train_epoch_end")
    verb = "sweep" if name in SEARCHES else "train"
    places = MOVED, f"tracking.uri={tracking_uri}"
    status, _, err = command(capsys, verb, "--resume", str(folder), *places)
    assert status == 0, err
    assert_same_predictions(folder, finished)
    if n_left:
        assert len(epochs) == n_left
        ours, theirs = (pd.read_csv(run / "trials.csv") for run in (folder, finished))
        np.testing.assert_allclose(ours["value"], theirs["value"], atol=1e-3)
    else:
        # An epoch's row holds its duration, so one that was trained again would differ.
        ended = [path.read_text() for path in folder.rglob("history.jsonl")]
        assert all(any(now.startswith(text) for now in ended) for text in begun)
    n_pretrained = len(list(finished.glob("pretraining/*")))
    assert len(list(folder.glob("fits/*/decoder.pt"))) == n_pretrained
    if n_pretrained:
        summary = Run(folder).summary
        assert summary["pretrainings"] == {"trained": n_pretrained, "reused": 0}
        assert summary["cost"]["pretraining_seconds"] > 0


def count_calls(monkeypatch, cls, name):
    calls, method = [], getattr(cls, name)
    monkeypatch.setattr(cls, name, lambda self: calls.append(method(self)))
    return calls


@pytest.mark.parametrize("file", ["run/config.yaml", "study/best.yaml"])
def test_a_stored_config_trains_as_it_did(stored, tracking_uri, file):
    run = mi.run([f"finished/{file}", MOVED, f"tracking.uri={tracking_uri}"])
    assert run.summary["selection"]["settings"].startswith("fixed" if "run" in file else "earlier")
    reference = Run(Path("finished", file).parent)
    np.testing.assert_allclose(
        run.predictions["p_left_hand"], reference.predictions["p_left_hand"], atol=1e-3
    )


def holds(new, old):
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("group", sorted({key.split("=")[0] for key in INTERFACES[2]["configs"]}))
def test_every_released_choice_and_key_is_accepted(tmp_path, version, group):
    for choice, config in INTERFACES[version]["configs"].items():
        if choice.startswith(f"{group}="):
            assert choice.split("=")[1] in presets.choices(group)
            (tmp_path / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
            now = as_shareable_dict(compose([str(tmp_path / "config.yaml")]))
            assert holds(now | {"format_version": version}, config), choice


def test_released_commands_and_names_remain(version):
    interface = INTERFACES[version]
    commands = typer.main.get_command(cli.app).commands
    for name, options in interface["options"].items():
        assert set(options) <= {option for p in commands[name].params for option in p.opts}
    for name, arguments in interface["arguments"].items():
        now = inspect.signature(reduce(getattr, name.split("."), mi)).parameters
        assert [argument for argument in now if argument in arguments] == arguments
        assert all(p.default is not p.empty for key, p in now.items() if key not in arguments)
    for module, names in IMPORTS.items():
        assert all(hasattr(import_module(f"mi_lightning.{module}"), name) for name in names)
    assert all(presets.sweep_file(name).is_file() for name in interface["sweeps"])
    assert issubclass(mi.UserError, ValueError)


def test_a_command_that_needs_a_recipe_s_released_validation_part_keeps_it():
    recipe = "experiment=cltnet_2b_loso"
    assert compose([recipe]).protocol.val_fraction == 0
    assert compose([recipe, "optim.patience=5"]).protocol.val_fraction == 0.3
