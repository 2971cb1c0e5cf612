"""`experiment=imagery` reads neither eyes nor cue, and other runs say what the eyes score."""

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import as_yaml, compose
from mi_lightning.config.presets import choices
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")
QUICK = ["pretrain.epochs=4", "trainer.max_epochs=4", "optim.lr=0.01"]


def write(eyes=0, cue=0, rhythm=0, channels=("F7", "C3", "C4", "F8")):
    rng, time = np.random.default_rng(0), np.arange(200) / 100
    side = np.r_[rng.permutation(80), rng.permutation(80)] % 2
    x = rng.normal(0, 5, (160, 4, 200))
    x[:, 0] += eyes * (2 * side[:, None] - 1) * np.sin(2 * np.pi * time)
    wave = np.sin(2 * np.pi * 11 * time + rng.uniform(0, 7, (160, 1)))
    x[np.arange(160), 1 + side] += (cue * (time < 0.25) + rhythm) * wave
    labels, session = np.array(["left", "right"])[side], np.repeat([1, 2], 80)
    np.savez("eeg", X=x, y=labels, sfreq=100, ch_names=channels, session=session, unit="uV")
    return ["data=files", "data.path=eeg.npz", "protocol=cross_session"]


def test_it_reads_rhythms_and_neither_the_eyes_nor_the_cue():
    run = mi.run(["experiment=imagery", *write(rhythm=5), *QUICK])
    assert run.metrics["accuracy"]["mean"] > 0.9 and run.summary["eyes"] is None
    confounded = write(eyes=50, cue=15)
    assert mi.run(["experiment=imagery", *confounded, *QUICK]).metrics["accuracy"]["mean"] < 0.68
    early = mi.run(["experiment=imagery", *confounded, *QUICK, "data.tmin=0"])
    assert early.metrics["accuracy"]["mean"] > 0.85
    assert any("seeing the cue" in note for note in early.summary["notes"])


def test_its_window_holds_for_any_data_and_in_its_stored_config(tmp_path):
    (tmp_path / "conf/data").mkdir(parents=True)
    (tmp_path / "conf/data/late.yaml").write_text("{extends: simulated, tmin: 1}")
    (tmp_path / "stored.yaml").write_text(as_yaml(compose(["experiment=imagery"])))
    for recipe in ("experiment=imagery", "stored.yaml"):
        assert compose([recipe, "data=physionet"]).data.tmin == 0.5
        assert compose([recipe, "data=late"]).data.tmin == 1
    assert compose(["experiment=recommended_rhythms", "data=physionet"]).data.tmin == 0


@pytest.mark.parametrize("protocol", choices("protocol"))
def test_it_works_with_every_protocol_and_in_its_causal_form(protocol):
    tiny = "data.n_subjects=4 data.n_trials=5 data.n_channels=3 data.tmax=1.5 data.sfreq=80"
    tiny += " pretrain.epochs=1 trainer.max_epochs=1 model.members=[band_power]"
    tiny += " protocol.n_splits=2" * protocol.startswith(("within", "l2so", "subject_kfold"))
    tiny += " data.subjects=1" * protocol.startswith(("within", "cross"))
    run = mi.run(
        ["experiment=imagery", f"protocol={protocol}", "preprocess.causal=true", *tiny.split()]
    )
    decoder = mi.Decoder.load(run.fits[0].decoder_path)
    assert run.summary["adaptive"] and decoder.tmin == 0.5 and decoder.continuous[0]["causal"]
    if protocol == "final":  # its pre-training's decoder is not mistaken for a second one
        assert mi.Decoder.load(run.run_dir).n_times == 80


def test_a_classifier_leaves_out_the_cue_too():
    write(cue=15)
    x, y = (np.load("eeg.npz")[key] for key in "Xy")
    overrides = ["experiment=imagery", "model=tangent_space"]
    classifier = mi.Classifier(sfreq=100, overrides=overrides).fit(x[:80], y[:80])
    assert classifier.decoder_.n_times == 150 and classifier.score(x[80:], y[80:]) < 0.68


def test_a_run_that_can_read_slow_waves_prints_what_the_eyes_score(capsys):
    network = ["trainer.max_epochs=1", "launcher.workers=1"]
    out = command(capsys, "train", *write(eyes=10), *network)[1]
    assert float(out.split("as slow waves at frontal channels, reach ")[1].split("%")[0]) > 95
    assert mi.run([*write(rhythm=5), *network]).summary["eyes"]["balanced_accuracy"] < 0.68
    slow_band = mi.run([*write(eyes=10), "model=tangent_space", "model.band=[1,30]"])
    assert slow_band.summary["eyes"]["balanced_accuracy"] > 0.95
    assert mi.run([*write(eyes=10), "model=tangent_space"]).summary["eyes"] is None
    central = write(eyes=10, channels=("C5", "C3", "C4", "C6"))
    assert mi.run([*central, *network]).summary["eyes"] is None
