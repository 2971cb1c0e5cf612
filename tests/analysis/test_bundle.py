"""A bundle runs again in a fresh folder, and gives away nothing of its author's machine."""

import json
import re
import shlex
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import mi_lightning as mi
from mi_lightning.analysis.bundle.privacy import Cleaner
from mi_lightning.analysis.bundle.settings import make_shareable
from mi_lightning.config.compose import as_dict, compose
from tests.probes import command

pytestmark = pytest.mark.usefixtures("author")
OWN = """
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from study_tools.deep.power import power


def pipeline(shrinkage=0.1, log_to="", password=""):
    last = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=shrinkage)
    return make_pipeline(FunctionTransformer(power), last)
"""
SWEEP = "sweep: {sampler: grid, space: {model: [shrunk, csp_lda]}}"
DATA = ["data=files", "data.path=private data/eeg.npz", "protocol=cross_session"]
HERE = "launcher.workers=1"


def forget():
    for name in [name for name in sys.modules if name.startswith("study")]:
        del sys.modules[name]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def save_trials(path, seed=0):
    Path(path).parent.mkdir(exist_ok=True)
    x = np.random.default_rng(seed).normal(0, 10, (40, 3, 128))
    names = {"ch_names": ["C3", "Cz", "C4"], "session": np.arange(40) // 20 + 1}
    np.savez(path, X=x, y=["left", "right"] * 20, sfreq=128, unit="uV", **names)


@pytest.fixture
def author(unreported, tmp_path, monkeypatch):
    (tmp_path / "alice").mkdir()
    monkeypatch.chdir(tmp_path / "alice")
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write("study.py", OWN)
    write("study_tools/deep/power.py", "def power(x):\n    return x.var(2)\n")
    write("study_unused.py", "")
    save_trials("private data/eeg.npz")
    yield
    forget()


def succeed(capsys, *arguments):
    status, out, err = command(capsys, *arguments)
    assert status == 0, err
    return out


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def become_a_stranger(bundle, tmp_path, monkeypatch):
    """In a fresh folder, with the data moved and the author's folder gone."""
    author = Path.cwd()
    shutil.unpack_archive(bundle, tmp_path / "stranger")
    data = shutil.move(next(author.rglob("eeg.npz")), tmp_path)
    monkeypatch.chdir(tmp_path / "stranger")
    shutil.rmtree(author)
    forget()
    lines = re.findall(r"(?m)^    mi-lightning (.*)", Path("README.md").read_text())
    return [shlex.split(line.replace("=data/eeg.npz", f"={data}")) for line in lines]


def test_a_stranger_repeats_a_grid_and_a_sweep_with_the_readmes_commands(
    capsys, tmp_path, monkeypatch
):
    write("conf/model/shrunk.yaml", "extends: study.pipeline\nshrinkage: 0.9")
    write("search.yaml", SWEEP)
    private = [f"model.log_to={Path.cwd()}/logs/a.txt", "model.password=hunter2,hunter3"]
    private.append("tracking.uri=postgresql://alice:hunter2@127.0.0.1/db")
    succeed(capsys, "train", "-m", "model=study.pipeline", *private, *DATA, HERE, "run_dir=grid")
    storage = f"sweep.storage={Path.cwd()}/study.log"
    succeed(capsys, "sweep", "search.yaml", storage, *DATA, HERE, "run_dir=search")
    tables = [*sorted(Path().glob("grid/*/predictions.csv")), "search/predictions.csv"]
    expected = [pd.read_csv(file) for file in tables]
    forget()
    succeed(capsys, "bundle", "grid", "search", "--out", "study.zip")
    assert "study" not in sys.modules and "study_tools" not in sys.modules

    files = contents("study.zip")
    everything = b"".join(name.encode() + content for name, content in files.items())
    for private in (str(tmp_path), tmp_path.name, "alice", "private", "hunter"):
        assert private.encode() not in everything
    assert {name for name in files if not name.startswith("original/")} == {
        *("README.md", "bundle.json", "requirements.txt"),
        *("study.py", "study_tools/deep/power.py", "conf/model/shrunk.yaml"),
    }
    assert b"skops==" in files["requirements.txt"] and b"model.log_to" in files["README.md"]

    *trainings, check = become_a_stranger("study.zip", tmp_path, monkeypatch)
    for arguments in trainings:
        succeed(capsys, *arguments, HERE)
    found = [pd.read_csv(file) for file in sorted(Path().glob("rerun/*/predictions.csv"))]
    assert len(found) == 3
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    assert succeed(capsys, *check).split().count("same") == 9
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())
    assert "search sweep" in succeed(
        capsys, "compare", "original/3_search_sweep", "rerun/3_search_sweep"
    )
    described = succeed(capsys, "inspect", *trainings[0][1:3], "--json")
    assert json.loads(described)["digest"] in Path("README.md").read_text()


def test_the_check_tells_other_data_and_other_predictions(capsys):
    mi.run(["model=csp_lda", *DATA, "run_dir=run"])
    succeed(capsys, "bundle", "run", "--out", "study.zip")
    shutil.unpack_archive("study.zip", "unzipped")
    mi.run(["run/config.yaml", "run_dir=again"])  # its whole numbers are read back as floats
    assert succeed(capsys, "bundle", "again", "--check", "unzipped").split().count("same") == 3
    mi.run(["model=csp_lda", "model.band=[20,35]", *DATA, "run_dir=band"])
    status, out, _ = command(capsys, "bundle", "band", "--check", "unzipped")
    assert status == 1 and re.search(r"same +differ in model.band +\d+ of 20 differ", out)
    save_trials("private data/eeg.npz", seed=1)
    mi.run(["model=csp_lda", *DATA, "run_dir=other"])
    status, out, _ = command(capsys, "bundle", "other", "--check", "unzipped")
    assert status == 1 and "differs in digest" in out
    assert command(capsys, "bundle", "unzipped/original", "--check", "unzipped")[0] == 2


def test_it_refuses_edited_code_an_unfinished_run_and_a_file_that_is_not_ours(capsys):
    mi.run(["model=study.pipeline", *DATA, "run_dir=run"])
    forget()

    def refusal(out="study.zip"):
        before = Path(out).exists() and Path(out).read_bytes()
        status, _, err = command(capsys, "bundle", "run", "--out", out)
        assert status == 2 and before == (Path(out).exists() and Path(out).read_bytes())
        return err

    write("study.py", f"# a comment is no edit: {Path.cwd()}/notes.txt\n{OWN}")
    for _ in range(2):
        succeed(capsys, "bundle", "run", "--out", "study.zip")
    assert contents("study.zip")["study.py"].startswith(b"# a comment is no edit: files/notes.txt")
    write("theirs.zip", "a thesis")
    with zipfile.ZipFile(shutil.copy("study.zip", "added.zip"), "a") as archive:
        archive.writestr("paper.tex", "")
    assert "exists" in refusal("theirs.zip") and "exists" in refusal("added.zip")
    write("study_tools/deep/power.py", "raise SystemExit('it ran')")
    assert "study_tools.deep.power has been edited" in refusal()
    Path("study.py").unlink()
    assert "module study, which is not found" in refusal()
    Path("run/summary.json").unlink()
    assert "--resume" in refusal()


def test_a_starting_decoder_goes_along_without_its_datas_path(capsys, tmp_path, monkeypatch):
    save_trials("private data/others.npz", seed=1)
    quick = ["model=eegnet", "trainer.max_epochs=1"]
    mi.run([*quick, *DATA, "data.path=private data/others.npz", "protocol=final", "run_dir=first"])
    mi.run([*quick, *DATA, "pretrain=decoder", "pretrain.path=first", "run_dir=run"])
    succeed(capsys, "bundle", "run", "--out", "study.zip")
    training, check = become_a_stranger("study.zip", tmp_path, monkeypatch)
    assert "alice" not in repr(torch.load("start/first/decoder.pt", weights_only=True))
    succeed(capsys, *training, HERE)
    assert succeed(capsys, *check).split().count("same") == 3


FOUNDATION = """
import torch
from torch import nn


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.body, self.out = nn.Conv1d(n_chans, 4, 5), nn.Linear(4, n_outputs)

    def forward(self, x):
        return self.out(self.body(x).square().mean(2))

    @classmethod
    def from_pretrained(cls, source, **arguments):
        network, folder = cls(**arguments), {"lab/on-a-hub": "hub"}.get(source, source)
        network.body.load_state_dict(torch.load(f"{folder}/body.pt"))
        return network
"""
PRETRAINED = ["model=study_net.Net", "trainer.max_epochs=1", *DATA]


def save_weights(folder):
    write("study_net.py", FOUNDATION)
    Path(folder).mkdir()
    torch.save(torch.nn.Conv1d(3, 4, 5).state_dict(), Path(folder, "body.pt"))


def test_the_reader_is_told_where_to_put_pretrained_weights(capsys, tmp_path, monkeypatch):
    save_weights("private data/weights")
    mi.run([*PRETRAINED, "model.pretrained=private data/weights", "run_dir=run"])
    forget()
    status, _, err = command(capsys, "bundle", "run", "--out", "study.zip")
    assert status == 0 and "pretrained weights are not in" in err and "was removed" not in err
    assert "study_net" not in sys.modules
    files = contents("study.zip")
    assert not re.search(b"alice|private", b"".join(files.values()))
    assert b"folder of weights at files/weights before training" in files["README.md"]

    weights = shutil.move("private data/weights", tmp_path)
    training, check = become_a_stranger("study.zip", tmp_path, monkeypatch)
    shutil.copytree(weights, "files/weights")
    succeed(capsys, *training, HERE)
    assert succeed(capsys, *check).split().count("same") == 3


def test_weights_that_only_a_search_names_get_a_note_too(capsys):
    save_weights("hub")
    save_weights("local")
    space = "{model.pretrained: [lab/on-a-hub, local]}"
    write("search.yaml", f"sweep: {{sampler: grid, space: {space}}}")
    succeed(capsys, "sweep", "search.yaml", *PRETRAINED, HERE, "run_dir=search")
    succeed(capsys, "bundle", "search", "--out", "study.zip")
    readme = contents("study.zip")["README.md"].decode()
    assert "weights lab/on-a-hub are not in" in readme and "weights at local" in readme


@pytest.mark.parametrize("version", [1, 2])
def test_the_runs_of_each_release_are_bundled_and_repeat(version, capsys, tmp_path, monkeypatch):
    shutil.rmtree("private data")
    shutil.unpack_archive(Path(__file__).parents[1] / f"compatibility/version-{version}.zip")
    succeed(capsys, "bundle", "finished", "--out", "old.zip")
    files = contents("old.zip")
    assert "lab_nets.py" in files and b"version of the module lab_nets" in files["README.md"]
    assert not re.search(rb"/tmp/|/lab/", b"".join(files.values()))
    training, *_, check = become_a_stranger("old.zip", tmp_path, monkeypatch)
    succeed(capsys, *training, HERE)
    succeed(capsys, *check)


def test_a_clusters_settings_and_a_callbacks_secrets_are_left_behind():
    callback = "{_target_:my.Upload,to:'https://alice:pw@127.0.0.1/up?token=abc',api_key:xyz}"
    overrides = ["launcher=slurm", "launcher.account=alices_lab", "launcher.threads=3"]
    overrides += [f"trainer.callbacks=[{callback}]", "trainer.default_root_dir=/scratch/alice"]
    overrides += ["data=bci2a", "data.path=/home/alice", "tracking.experiment=/Users/alice/mi"]
    config = make_shareable(as_dict(compose(overrides)), Cleaner())
    assert not re.search("alice|pw@|abc|xyz|slurm", json.dumps(config))
    write("config.yaml", yaml.safe_dump(config))
    again = compose(["config.yaml"])
    assert (again.launcher.name, again.launcher.threads, again.data.path) == ("local", 3, None)


@pytest.mark.parametrize(
    ("text", "cleaned"),
    [
        ("/home/alice/my logs/a.txt", "files/a.txt"),
        (r"C:\Users\alice\w.pt", "files/w.pt"),
        ("~/w.pt", "files/w.pt"),
        ("/home/alice", "files/home"),
        ("Not kept in /home/alice/.cache/fits: full.", "Not kept in files/fits: full."),
        ("--out=/mnt/alice/x", "--out=files/x"),
        ("sqlite:////home/alice/a.db", "sqlite:///files/a.db"),
        ("postgresql://alice:p@ss@127.0.0.1/db", "postgresql://127.0.0.1/db"),
        ("val/loss", "val/loss"),
        ("left/right/feet, 1/2 of Stimulus/S 1", "left/right/feet, 1/2 of Stimulus/S 1"),
        ("https://127.0.0.1/a/b", "https://127.0.0.1/a/b"),
    ],
)
def test_a_setting_or_a_note_loses_its_paths_and_logins_and_nothing_else(text, cleaned):
    assert Cleaner().clean_settings(text) == cleaned


def test_two_paths_with_one_last_name_stay_apart():
    assert Cleaner().clean_settings(["/a/w.pt", "/b/w.pt", "/a/w.pt"]) == [
        *("files/w.pt", "files/2/w.pt", "files/w.pt")
    ]


def test_source_code_keeps_what_only_looks_like_a_path():
    kept = '#!/usr/bin/env python\ny = x /a/b\nsignal = file["/eeg/raw"]\ncls_token = "mean"\n'
    private = 'API_KEY = "abc"\nWEIGHTS = "/home/alice/w.pt"\n'
    cleaned = 'API_KEY = "REMOVED"\nWEIGHTS = "files/w.pt"\n'
    assert Cleaner().clean_source_code(kept + private) == kept + cleaned
