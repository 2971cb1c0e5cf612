import logging
import signal
from dataclasses import replace
from types import SimpleNamespace

import mne
import numpy as np
import pytest
import torch

import mi_lightning as mi
from mi_lightning.cli import main
from mi_lightning.config.compose import compose
from mi_lightning.config.model import resolve_model
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.sources import simulated
from mi_lightning.decoding.predictors import FittedNetwork


@pytest.fixture(scope="session")
def train(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")

    def train(name, *overrides):
        return mi.run([f"run_dir={root / name}", f"tracking.uri={root}", *overrides])

    return train


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Two sessions of one subject as FIF files, with each cue annotated L or R."""
    root = tmp_path_factory.mktemp("recordings")
    data = compose(
        ["data.n_subjects=1", "data.n_trials=24", "data.n_channels=4", "data.erd=1"]
    ).data
    raws = {}
    for r in simulated.read(data):
        raw = mne.io.RawArray(
            r.signal * 1e-6, mne.create_info(list(r.channels), r.sfreq, "eeg"), verbose="ERROR"
        )
        onsets, names = [cue.onset for cue in r.cues], [cue.label[0].upper() for cue in r.cues]
        raws[r.session, r.run] = raw.set_annotations(mne.Annotations(onsets, 0, names))
        (root / f"session{r.session}").mkdir(exist_ok=True)
        raw.save(root / f"session{r.session}/run{r.run}_raw.fif", fmt="double", verbose="ERROR")
    keys = ["data=files", f"data.path={root}", "data.events={left:L,right:R}"]
    keys += ["data.tmin=0.5", "data.tmax=2.5", "protocol=cross_session"]
    return SimpleNamespace(
        keys=keys, test=root / "session2", first=root / "session2/run1_raw.fif", raw=raws["2", "1"]
    )


@pytest.fixture(scope="session")
def run(train, files):
    return train("eegnet", *files.keys, "preprocess=[reference,live]", "trainer.max_epochs=12")


@pytest.fixture(scope="session")
def decoder(run):
    return mi.Decoder.load(run.run_dir)


@pytest.fixture(scope="session")
def aligning_run(train, files):
    return train("align", *files.keys, "preprocess=[bandpass,align_transductive]", "model=csp_lda")


@pytest.fixture(scope="session")
def untrained(decoder):
    """Makes a decoder like the trained one, around a new network."""

    def untrained(name, n_times=decoder.n_times, **arguments):
        sizes = {"n_chans": 4, "n_times": n_times, "n_outputs": 2, "sfreq": decoder.sfreq}
        arguments = resolve_model({"name": name, **arguments}) | sizes
        torch.manual_seed(0)
        network = FittedNetwork(mi.models.create(**arguments).eval(), arguments)
        steps = [SpatialMap(np.eye(4) / 10, np.arange(4) / 10)]
        return replace(decoder, model=network, n_times=n_times, steps=steps)

    return untrained


@pytest.fixture
def cli(capsys, monkeypatch):
    log = logging.getLogger("mi_lightning")
    for name in ("handlers", "propagate"):  # the command sets these, and they would outlive it
        monkeypatch.setattr(log, name, getattr(log, name))
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def cli(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return cli
