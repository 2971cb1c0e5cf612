"""A run folder keeps users' names apart, and its summary says what really happened."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.runs.folder import Run, file_name, slug
from mi_lightning.runs.tables import write_json
from tests.probes import command

FULL_NAME = "Константинопольская Александра Вениаминовна, вторая запись"


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    """Runs `train` with a quick model, without MLflow or figures, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    monkeypatch.setattr("mi_lightning.runs.store.check", lambda tracking: None)
    monkeypatch.setattr("mi_lightning.runs.tracking.Tracker._begin_round", lambda *_, **__: False)

    def run(*arguments):
        status, out, err = command(capsys, "train", *arguments, "launcher.workers=1")
        assert status == 0, err
        return out + err

    return run


def saved(name, subjects, labels="ab" * 4, sessions=("1", "2"), seed=0):
    rows = [(s, session, label) for s in subjects for session in sessions for label in labels]
    subject, session, y = zip(*rows, strict=True)
    x = np.random.default_rng(seed).normal(0, 10, (len(y), 2, 128))
    np.savez(name, X=x, y=y, subject=subject, session=session, sfreq=128, unit="uV")
    return ["data=files", f"data.path={name}", "model=csp_lda", "protocol=cross_session"]


def test_awkward_names_stay_names(train):
    subjects = ["None", "NA", "null", "a/b", "a_b", FULL_NAME, FULL_NAME + "."]
    train(*saved("a.npz", subjects, ["None", "NA"] * 4, ["NA", "null"]), "run_dir=run")
    run = Run("run")
    assert sorted(run.scores.index) == sorted(subjects)
    assert set(run.predictions["label"]) == {"None", "NA"}
    assert set(run.predictions["session"]) == {"null"}
    assert len(list(Path("run/folds").iterdir())) == len(subjects)


def test_a_name_with_a_slash_keeps_its_released_spelling_and_digest(tmp_path):
    slashed, plain = (
        load(compose(saved(tmp_path / f"{number}.npz", [name])).data)
        for number, name in enumerate(["site/1", "site_1"])
    )
    assert set(slashed.table["subject"]) == {"site_1"} and slashed.digest == plain.digest


@given(st.lists(st.text("aЖ𞤀/_", min_size=60, max_size=90), min_size=2, max_size=3, unique=True))
def test_folder_names_fit_on_a_disk_and_differ(names):
    assert len(set(map(file_name, names))) == len(names)
    for name in [*names, "𞤀" * 70]:
        assert len(file_name(name).encode()) <= 255 and len(slug(name).encode()) <= 255


def test_folders_of_released_runs_keep_their_names(tmp_path):
    write_json({"folds": ["Ж" * 42, "s-a", "s-A"], "seeds": [0]}, tmp_path / "run.json")
    assert len({str(fit.path).lower() for fit in Run(tmp_path).fits}) == 3  # as macOS sees them
    released = ["%D0%96" * 42, "s-a", "s-A"]
    for name in released:
        (tmp_path / "folds" / name).mkdir(parents=True, exist_ok=True)
    assert [fit.path.parent.name for fit in Run(tmp_path).fits] == released


def test_a_grid_keeps_namesakes_of_two_data_sets_apart(train):
    saved("b.npz", ["10", "11"], seed=1)
    out = train("-m", *saved("a.npz", ["9", "10"]), "data.path=a.npz,b.npz")
    tables = [part.split("\n\n")[0].splitlines() for part in out.split("by subject of ")[1:]]
    found = {lines[0]: [row.split()[0] for row in lines[3:]] for lines in tables}
    assert found == {"a.npz": ["9", "10"], "b.npz": ["10", "11"]}


def test_files_that_were_cut_short_are_made_again(train):
    train(*saved("a.npz", "12345"), "run_dir=run")
    whole, fits = Run("run").predictions, Run("run").fits
    damage = {
        fits[0].predictions_path: lambda content: b"".join(content.splitlines(True)[:5]),
        fits[1].predictions_path: lambda content: content[:-4],  # only the last number is short
        fits[2].result_path: lambda content: content[:20],
        fits[3].decoder_path: lambda content: content[:200],
        Path("run/predictions.csv"): lambda content: b"".join(content.splitlines(True)[:5]),
    }
    for path, cut in damage.items():
        path.write_bytes(cut(path.read_bytes()))
    untouched = fits[4].result_path.stat().st_mtime_ns
    with pytest.raises(mi.UserError, match=r"predictions\.csv is damaged.*--resume"):
        _ = Run("run").predictions
    assert train("--resume", "run").count("is made again") == 4
    assert Run("run").predictions.equals(whole) and mi.Decoder.load(fits[3].decoder_path)
    assert fits[4].result_path.stat().st_mtime_ns == untouched


@pytest.mark.parametrize(
    ("override", "epoch"),
    [
        ("trainer.limit_val_batches=1", "best validation loss"),
        ("trainer.limit_val_batches=0", "last"),
        ("trainer.check_val_every_n_epoch=3", "last"),
    ],
)
def test_the_summary_says_what_chose_the_epoch(train, tiny, override, epoch):
    out = train(*tiny, "data.n_subjects=1", "protocol.val_fraction=0.3", override, "run_dir=run")
    assert Run("run").summary["selection"]["epoch"] == epoch
    assert ("validation never ran" in out) == (epoch == "last")


def test_noise_at_nine_to_one_stands_beside_its_chance_level(train):
    data = saved("a.npz", "12", "a" * 18 + "bb")
    out = train(*data, "model=svm", "model.c=1e-6", "run_dir=run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["chance"] == {
        "accuracy": pytest.approx(0.9),
        "balanced_accuracy": 0.5,
        "unbalanced": True,
        "exceeded": False,
        "constant": {"1": "a", "2": "a"},
    }
    assert any("constant predictor" in note for note in summary["notes"])
    grid = train("-m", *data, "model=svm", "model.c=1e-6,1e-5")
    for text in (out, grid):
        assert "Accuracy %  Chance %  Balanced %" in text and "not clearly above chance" in text
        assert "is a constant predictor for subjects 1, 2" in text
    assert ["mean", "90.0", "90.0", "50.0"] in [line.split()[:4] for line in out.splitlines()]
