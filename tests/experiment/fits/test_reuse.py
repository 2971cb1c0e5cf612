"""Only new fits are trained, and the result is that of `reuse=false`, bit for bit."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start_run
from mi_lightning.runs.folder import Run
from tests.probes import command, probe

pytestmark = pytest.mark.usefixtures("unreported")


def counts(run, kind="fits"):
    return run.summary[kind]["trained"], run.summary[kind]["reused"]


def test_more_seeds_and_subjects_cost_only_what_is_new(tiny, trainings, capsys):
    first = mi.run([*tiny, "data.subjects=1"])
    grown = [*tiny, "seeds=[0,1]", "launcher.workers=1"]
    status, out, err = command(capsys, "train", *grown, "run_dir=grown")
    assert status == 0 and "3 fit(s) will be trained, and 1 reused" in err
    assert "Reused: 1 of 4 fits" in out
    assert len(trainings) == 4 and counts(first) == (1, 0) and counts(Run("grown")) == (3, 1)
    assert Run("grown").fits[0].result()["seconds"] == first.summary["cost"]["total_seconds"]

    anew = mi.run([*grown, "reuse=false"])
    assert len(trainings) == 8 and counts(anew) == (4, 0)
    assert (anew.run_dir / "predictions.csv").read_bytes() == Path(
        "grown/predictions.csv"
    ).read_bytes()
    ours, theirs = (torch.load(run.fits[0].decoder_path) for run in (Run("grown"), anew))
    torch.testing.assert_close(
        *(d.pop("model")["state"]["weights"] for d in (ours, theirs)), rtol=0, atol=0
    )
    assert repr(ours) == repr(theirs)  # it describes the data of the run that reused it


def test_another_adaptation_needs_no_training_and_is_applied(tiny, trainings):
    adaptive = [*tiny, "model=csp_lda", "adapt=causal"]
    plain, reused = mi.run([*tiny, "model=csp_lda"]), mi.run(adaptive)
    assert len(trainings) == 2 and reused.summary["adaptive"]
    assert mi.Decoder.load(reused.fits[0].decoder_path).adapt
    assert reused.predictions.equals(mi.run([*adaptive, "reuse=false"]).predictions)
    assert not reused.predictions.equals(plain.predictions)


def test_a_grid_trains_each_pretraining_once_and_prints_each_note_once(tiny, trainings, capsys):
    common = [*tiny, "pretrain=others", "pretrain.epochs=1", "launcher.workers=1", "optim.period=3"]
    axes = "pretrain.calibration_trials=6,8", "adapt=none,causal"
    status, _, err = command(capsys, "train", "-m", *common, *axes, "run_dir=grid")
    assert status == 0 and err.count("optim.period has no effect") == 1
    assert "4 fit(s) will be trained, and 4 reused" in err and "needed, 2 will be trained" in err
    assert len(trainings) == 2 + 4
    runs = [Run(path.parent) for path in sorted(Path("grid").glob("*/run.json"))]
    assert [counts(run) for run in runs] == [(2, 0), (0, 2), (2, 0), (0, 2)]
    assert [counts(run, "pretrainings") for run in runs] == [(2, 0), (0, 2), (0, 2), (0, 2)]
    assert len({run.summary["cost"]["pretraining_seconds"] for run in runs}) == 1
    alone = mi.run([*common, "pretrain.calibration_trials=8", "adapt=causal", "reuse=false"])
    assert alone.predictions.equals(runs[3].predictions) and counts(alone, "pretrainings") == (2, 0)


def test_a_run_folder_works_after_the_store_is_deleted(tiny, tmp_path, capsys, fits_folder):
    overrides = [*tiny, "data.subjects=1", "optim.schedule=constant"]
    mi.run(overrides)
    reused = mi.run(overrides)
    shutil.rmtree(tmp_path / "cache")
    assert counts(reused) == (0, 1) and mi.Decoder.load(reused.run_dir).classes
    before = reused.fits[0].histories()[""]
    longer = resume(reused.run_dir, ["trainer.max_epochs=3"])
    assert longer.fits[0].histories()[""][:2] == before
    # Under most schedules it is not what three epochs would have given, so it is not stored.
    assert not list(fits_folder.glob("*.zip"))


def test_a_fit_that_was_stopped_and_resumed_enters_the_store(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("mi_lightning.training.fit_callback.CHECKPOINT_SHARE", 1e9)
    overrides = [*tiny, "data.subjects=1", *probe(tmp_path, after=2)]
    (tmp_path / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        mi.run([*overrides, "run_dir=run"])
    assert Path("run/folds/subject-1/seed-0/checkpoint.pt").exists()
    resume(Path("run"))
    reused = mi.run(overrides)
    assert counts(reused) == (0, 1)
    assert reused.predictions.equals(mi.run([*overrides, "reuse=false"]).predictions)


def test_a_fit_from_a_pretraining_that_has_no_key_is_not_stored(tiny, fits_folder):
    run = mi.run([*tiny, "pretrain=pooled", "pretrain.epochs=1"])
    shutil.rmtree(fits_folder)
    shutil.rmtree(run.run_dir / "folds")
    (record,) = run.run_dir.glob("fits/*/fit.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"key": "of an older release"}))
    assert resume(run.run_dir).metrics and not list(fits_folder.glob("*.zip"))


def test_fits_that_a_deleted_run_left_behind_are_not_taken_up(tiny, trainings):
    overrides = [*tiny, "pretrain=pooled", "pretrain.epochs=1", "reuse=false", "run_dir=run"]
    mi.run(overrides)
    for path in Path("run").iterdir():
        if path.name != "fits":
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    mi.run(overrides)
    assert len(trainings) == 2 * 3


def test_a_callback_that_must_run_does_run_with_a_note(tiny, trainings):
    callback = "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint}]"
    runs = [mi.run([*tiny, "data.subjects=1", callback]) for _ in range(2)]
    assert len(trainings) == 2 and list(runs[1].run_dir.rglob("*.ckpt"))
    assert any("ModelCheckpoint has to run" in note for note in runs[1].summary["notes"])


def search(*overrides):
    run = start_run(compose(["launcher.workers=1", "sweep.metric=loss", *overrides]))
    return run, pd.read_csv(run.run_dir / "trials.csv")


def test_more_search_trials_cost_only_the_new_ones(tiny, trainings):
    space = [*tiny, "model=csp_lda", "sweep.space={model.shrinkage:{low:0.0,high:0.9}}"]
    _, first = search(*space, "sweep.n_trials=2")
    del trainings[:]
    run, more = search(*space, "sweep.n_trials=3")
    assert counts(run, "search_fits") == (2, 4) and len(trainings) == 2 + counts(run)[0]
    assert more["duration"][:2].equals(first["duration"])
    anew, table = search(*space, "sweep.n_trials=3", "reuse=false")
    assert table["value"].equals(more["value"]) and anew.predictions.equals(run.predictions)


def test_trials_that_were_pruned_by_epoch_are_pruned_again_without_training(tiny, trainings):
    rates = "sweep.space={optim.lr:[0.02,0.021,0.022,1e-9]}", "sweep.sampler=grid"
    learnable = "data.subjects=1 data.n_trials=30 data.erd=1 data.tmax=3 trainer.max_epochs=6"
    overrides = [*tiny, *rates, *learnable.split(), "model=shallow", "model.filters=4"]
    overrides += ["protocol.val_fraction=0.3", "optim.batch_size=16"]
    run, first = search(*overrides)
    assert first["state"].tolist() == ["COMPLETE"] * 3 + ["PRUNED"]
    assert len(trainings) == 4 and counts(run) == (0, 1)  # the winner is its own trial's fit
    _, again = search(*overrides)
    assert len(trainings) == 4
    pd.testing.assert_frame_equal(*(t[["state", "value", "duration"]] for t in (first, again)))


def test_a_limit_of_zero_means_no_store(tiny, monkeypatch):
    monkeypatch.setenv("MI_LIGHTNING_FITS_GB", "0")
    assert [counts(mi.run([*tiny, "model=csp_lda"])) for _ in range(2)] == [(2, 0)] * 2
    assert not store.folder().exists()


def test_a_search_trial_that_diverges_has_its_cost(tiny):
    rates = "sweep.space={optim.lr:[0.001,1e30]}", "sweep.sampler=grid", "data.subjects=1"
    run, table = search(*tiny, *rates)
    assert "diverged" in table["user_attrs_reason"][1] and counts(run, "search_fits") == (2, 0)
    assert pd.to_timedelta(table["duration"]).min().total_seconds() > 0
