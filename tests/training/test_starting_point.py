"""A decoder or a data set of another lab, with another cap, rate, length and names of classes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.resume import resume
from mi_lightning.training.transfer import transfer
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")
THEIRS = ["Fz", "C3", "Cz", "C4", "Pz"]
OURS = ["EEG C4", "Oz", "pz.", "c3", "CZ", "FZ"]
METHOD = ["model=band_power", "preprocess=[bandpass,align_causal]", "optim.lr=0.03", "augment=[]"]
NO_TRIALS = "protocol.calibration_trials=0"


def write(name, channels, sfreq=100, seconds=2, classes=("left_hand", "right_hand"), n=40, seed=0):
    """Two sessions in which a 10 Hz rhythm falls on the side opposite the class's hand."""
    rng = np.random.default_rng([seed, *name.encode()])
    y, time = rng.permutation(n) % len(classes), np.arange(round(sfreq * seconds)) / sfreq
    x = rng.normal(0, 5, (n, len(channels), len(time)))
    phases = rng.uniform(0, 7, (2, n, 1))  # neighbouring electrodes see one source
    for row, channel in enumerate(channels):
        for side, digit in enumerate("43"):
            if channel.rstrip(".").endswith(digit):
                x[:, row] += np.where(y == side, 2, 10)[:, None] * np.sin(63 * time + phases[side])
    labels, session = np.array(classes)[y], np.repeat([1, 2], n // 2)
    np.savez(name, X=x, y=labels, sfreq=sfreq, ch_names=channels, session=session, unit="uV")
    return ["data=files", f"data.path={name}.npz", "protocol=cross_session"]


def from_decoder(*overrides):
    theirs = [*write("theirs", THEIRS), "protocol=final", "trainer.max_epochs=20", "run_dir=lab"]
    mi.run([*METHOD, *theirs, *overrides])
    return [*METHOD, "pretrain=decoder", "pretrain.path=lab", "trainer.max_epochs=1", *overrides]


def from_datasets(*overrides):
    write("theirs", THEIRS)
    Path("conf/data").mkdir(parents=True)
    Path("conf/data/theirs.yaml").write_text("{extends: files, path: theirs.npz}")
    start = ["pretrain=datasets", "pretrain.data=[theirs]", "pretrain.epochs=20"]
    return [*METHOD, *start, "trainer.max_epochs=1", *overrides]


either = pytest.mark.parametrize("start", [from_decoder, from_datasets])


def said(run, text):
    return any(text in note for note in run.summary["notes"])


@either
def test_another_cap_rate_length_and_order_of_classes_needs_no_trial(start):
    ours = write("ours", OURS, 250, 3, ("Left", "Right"))
    run = mi.run([*start(), *ours, "data.events={Right:Right,Left:Left}", NO_TRIALS])
    assert run.metrics["accuracy"]["mean"] > 0.85
    assert said(run, "keeps the recorded channels") and said(run, "cut from 3 to 2 s")
    decoder = mi.Decoder.load(run.run_dir)
    assert (decoder.channels, decoder.classes) == (tuple(OURS), ("Right", "Left"))
    scored = run.predictions[["p_Right", "p_Left"]]
    np.testing.assert_allclose(decoder.predict_proba("ours.npz")[20:], scored, atol=1e-5)
    again = mi.run([str(run.run_dir / "config.yaml")])
    assert again.config == run.config and again.predictions.equals(run.predictions)


@either
def test_a_few_trials_fine_tune_what_interpolated_channels_and_shorter_trials_give(start):
    ours = write("ours", ["FC3", "CP3", "FCz", "CPz", "FC4", "CP4"], 128, 1.5)
    few = [*ours, "protocol.calibration_trials=4", "optim.lr=1e-3"]
    run = mi.run([*start("preprocess.align_causal.floor=0.3"), *few])
    assert said(run, "interpolates") and run.metrics["accuracy"]["mean"] > 0.85
    alone = mi.run([*METHOD, *few, "trainer.max_epochs=1"])
    assert alone.metrics["kappa"]["mean"] < 0.6


@either
def test_other_classes_get_a_new_head_and_so_need_trials(start):
    ours = [*start(), *write("ours", THEIRS, classes=("left_hand", "feet", "tongue"))]
    assert said(mi.run(ours), "new head")
    with pytest.raises(mi.UserError, match="need a new head"):
        mi.run([*ours, NO_TRIALS])


@either
def test_too_little_overlap_is_a_clear_error(start):
    with pytest.raises(mi.UserError, match=r"overlap too little.*TP9, AF7.*Fz, C3"):
        mi.run([*start(), *write("ours", ["TP9", "AF7", "AF8", "TP10"])])


@either
def test_a_copy_with_other_channels_and_names_is_not_tested(start):
    overrides = start()
    theirs = dict(np.load("theirs.npz"))
    for rows, outcome in (([3, 2, 1], "refused"), ([0, 1, 2], "unchecked")):
        copy = {
            "X": theirs["X"][:, rows],
            "ch_names": theirs["ch_names"][rows],
            "subject": [7] * 40,
        }
        np.savez("copy.npz", **theirs | copy)
        config = compose([*overrides, "data=files", "data.path=copy.npz", "protocol=cross_session"])
        if outcome == "refused":
            with pytest.raises(mi.UserError, match="which this run would test"):
                make_plan(config)
        else:
            assert any("cannot be checked" in note for note in make_plan(config).notes)


@either
def test_a_decoder_passes_on_its_cap_and_all_that_its_own_start_had_met(start):
    mi.run([*start(), *write("ours", OURS), "protocol=final", "run_dir=second"])
    chain = [*METHOD, "pretrain=decoder", "pretrain.path=second", NO_TRIALS]
    assert mi.run([*chain, *write("third", THEIRS[::-1])]).metrics["accuracy"]["mean"] > 0.85
    with pytest.raises(mi.UserError, match="which this run would test"):
        mi.run([*chain, *write("theirs", THEIRS)])


def test_members_that_need_longer_trials_are_trained_anew_or_left_out():
    start = from_decoder(
        "model=ensemble", "model.members=[band_power,log_power]", "model.repeats=1"
    )
    ours = [*start, *write("ours", THEIRS, seconds=1.5)]
    assert said(mi.run(ours), "Some layers of the network log_power cannot")
    run = mi.run([*ours, NO_TRIALS])
    assert said(run, "Only 1 of the 2 models") and run.metrics["accuracy"]["mean"] > 0.85


@pytest.mark.parametrize("name", ["eegnet", "atcnet", "tests.probes.Probe"])
def test_a_head_keeps_the_rows_of_the_classes_that_it_knows(name):
    arguments = {"name": name, "n_chans": 3, "n_times": 256, "n_outputs": 3, "sfreq": 128}
    trained = FittedNetwork(mi.models.create(**arguments).eval(), arguments)
    x, known = torch.randn(4, 3, 256), ["left_hand", "right_hand", "feet"]
    picked, renewed = transfer(trained, known, ["Feet", "left"], 256)
    torch.testing.assert_close(picked.network(x), trained.network(x)[:, [2, 0]])
    other, renewed_too = transfer(trained, known, ["a", "b", "c"], 256)
    torch.testing.assert_close(other.network.features(x), trained.network.features(x))
    assert not renewed and renewed_too
    assert not torch.allclose(other.network(x), trained.network(x))


def test_several_sets_join_and_a_classical_model_learns_from_them_too():
    write("more", ["C4", "C3", "Cz", "POz"], 160, 3, ("LEFT", "RIGHT", "feet"), 60)
    sets = "pretrain.data=[theirs,{path:more.npz}]"
    overrides = [*from_datasets(sets), *write("ours", OURS), NO_TRIALS]
    run = mi.run([*overrides, "model=tangent_space"])
    assert said(run, "leaves out 20 trials") and run.metrics["accuracy"]["mean"] > 0.85
    assert run.config.preprocess.channels_after_conversion == ["EEG C4", "c3", "CZ"]


def test_one_pretraining_serves_every_size_until_its_data_changes(with_store):
    overrides = [*from_datasets(), *write("ours", OURS), "pretrain.epochs=1"]
    runs = [mi.run([*overrides, f"protocol.calibration_trials={n}"]) for n in (0, 4)]
    assert [run.summary["pretrainings"]["trained"] for run in runs] == [1, 0]
    classical = [*overrides, NO_TRIALS, "model=csp_lda"]
    before = mi.run(classical)
    write("theirs", THEIRS, seed=1)
    assert mi.run([*overrides, NO_TRIALS]).summary["pretrainings"]["trained"] == 1
    assert not mi.run(classical).predictions.equals(before.predictions)
    shutil.rmtree(runs[1].fits[0].path)
    with pytest.raises(mi.UserError, match="data has changed"):
        resume(runs[1].run_dir)


def test_workers_pre_train_on_other_sets_as_one_process_does(capsys):
    overrides = [*from_datasets(), *write("ours", OURS), "pretrain.epochs=1", "seeds=[0,1]"]
    alone = mi.run(overrides)
    assert mi.run([*overrides, "launcher.workers=2"]).predictions.equals(alone.predictions)
    assert command(capsys, "bundle", str(alone.run_dir), "--out", "study.zip")[0] == 0
    shutil.unpack_archive("study.zip", "study")
    files = [path for path in Path("study").rglob("*") if path.is_file()]
    assert not any(str(Path.cwd()).encode() in path.read_bytes() for path in files)


def test_a_search_and_a_classifier_start_from_another_cap_too(caplog):
    from mi_lightning.experiment.run import start_run

    overrides, ours = from_decoder(), write("ours", OURS, 250, 3)
    search = ["sweep.space={optim.lr:[1e-3,1e-4]}", "sweep.sampler=grid", "launcher.workers=1"]
    assert start_run(compose([*overrides, *ours, *search])).metrics["accuracy"]["mean"] > 0.85
    x, y = (np.load("ours.npz")[key] for key in "Xy")
    classifier = mi.Classifier(sfreq=250, channels=OURS, overrides=[*overrides, "optim.lr=1e-3"])
    caplog.clear()
    assert classifier.fit(x[:6], y[:6]).score(x[6:], y[6:]) > 0.85
    assert "keeps the recorded channels" in caplog.text


@pytest.mark.parametrize(
    ("sets", "message"),
    [("[nothing]", "Unknown data 'nothing'"), ("[]", "pretrain.data"), ("[files]", "path")],
)
def test_a_mistake_in_the_list_of_sets_is_explained(sets, message):
    with pytest.raises(mi.UserError, match=message):
        compose(["pretrain=datasets", f"pretrain.data={sets}"])


def test_a_class_that_only_the_decoders_record_names_is_never_imported(monkeypatch):
    overrides = from_decoder()
    Path("theirs_step.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    decoder = mi.Decoder.load("lab")
    decoder.about["preprocess"].insert(1, {"name": "theirs_step.Step"})
    decoder.save("theirs.pt")
    plan = make_plan(compose([*overrides, *write("ours", OURS), "pretrain.path=theirs.pt"]))
    assert any("theirs_step.Step" in note for note in plan.notes)
    assert not Path("imported").exists()
