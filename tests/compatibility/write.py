"""Writes what a release stores, for later releases to be tested on. Run it with that release:

    PYTHONPATH=RELEASE python tests/compatibility/write.py EMPTY_FOLDER version-N.zip

It kills runs from inside, so `killed` names the modules of the release that wrote the newest
archive. The writer of an older archive is in the commit that added that archive.
"""

import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import typer

import mi_lightning as mi
from mi_lightning import cli
from mi_lightning.config import presets
from mi_lightning.config.compose import as_shareable_dict, compose
from mi_lightning.data.load import load

SIMULATED = "data.n_subjects=2 data.n_sessions=3 data.n_trials=3 data.n_channels=4 data.tmax=1"
# From a file, since a run knows its data to the last bit, and CPUs round a simulation differently.
DATA = "data=files data.path=eeg.npz protocol=cross_session launcher.workers=1"
FRONT = "model.filters=2 model.kernel=8 model.pool=2 model.second_kernel=4 model.second_pool=4"
DECODERS = {
    "atcnet": f"model=atcnet {FRONT} model.windows=2",
    "attention_bilstm": "model=attention_bilstm model.hidden=4 model.frame=8",
    "ciacnet": f"model=ciacnet {FRONT} model.wide_filters=2 model.reduction=2 model.tcn_filters=4",
    "cltnet": f"model=cltnet {FRONT} model.hidden=4 model.depth=1",
    "cnn_lstm_attention": f"model=cnn_lstm_attention {FRONT} model.hidden=4 model.head_size=2 "
    "model.dense=4 model.peepholes=true model.electrode_attention=true",
    "conformer": "model=conformer model.filters=2 model.heads=1 model.depth=1 model.stride=60",
    "ctnet": f"model=ctnet {FRONT} model.depth=1",
    "eegnet": f"model=eegnet {FRONT}",
    "shallow": "model=shallow model.filters=4",
    "svm_attention": "model=svm_attention model.layers=2 model.kernel=4 model.hidden=4",
    "tbtsctnet": "model=tbtsctnet model.filters=2 model.depth=1",
    "tcnet_fusion": f"model=tcnet_fusion {FRONT}",
    "own_module": "model=lab_nets.Plain model.width=3",
    "own_network": "model=lab_nets.Featured",
    "csp_lda": "model=csp_lda",
    "fbcsp": "model=fbcsp",
    "random_forest": "model=random_forest model.trees=3",
    "svm": "model=svm model.kernel=rbf model.pca=0.9 "
    "model.features=[band_power,hilbert,erd,wavelet_packets,best_basis,entropy,csp,plv,wpli]",
    "tangent_space": "model=tangent_space",
    "ensemble": "model=ensemble model.members=[eegnet,svm] model.repeats=1",
    "steps": "model=csp_lda preprocess.ica.ratio=1000 "
    "preprocess=[notch,highpass,bad_channels,reference,reject,ica,lowpass,csp,zscore,align]",
    "transductive": "model=csp_lda preprocess=[live,align_transductive]",
    "compact": "model=compact",
    "log_power": "model=log_power",
    "adaptive": f"model=eegnet {FRONT} adapt=causal adapt.prior=1",
    "own_step": "model=csp_lda preprocess=[standard,lab_nets.Gain]",
}
LAB_NETS = """
from torch import nn

from mi_lightning import Step
from mi_lightning.models.network import Network, require_length


class Gain(Step):
    def __init__(self, power=0.5):
        self.power = power

    def fit(self, x, y):
        self.gains = abs(x).max(axis=(0, 2)) ** self.power

    def transform(self, x):
        return x * self.gains[:, None]


class Plain(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs, width=4):
        layers = nn.Conv1d(n_chans, width, 1), nn.Flatten(), nn.Linear(width * n_times, n_outputs)
        super().__init__(*layers)


class Featured(Network):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        require_length(n_times, 25)
        self.conv, self.n_features = nn.Conv1d(n_chans, 3, 25), 3
        self.head = nn.Sequential(nn.Dropout(0.25), nn.Linear(3, n_outputs))

    def features(self, x):
        return self.conv(x).square().mean(2).log1p()
"""
TRAIN = f"{DATA} {FRONT} trainer.max_epochs=4 optim.batch_size=8 optim.lr=0.01"
STATEFUL = (
    "objective=[penalty,domain,center,adversarial,mixup] "
    "augment=[noise,scale,shift,sr] protocol.val_fraction=0.3 optim.schedule=plateau optim.period=1"
)
SWEEP = "sweep: {sampler: grid, pruner: none, space: {optim.lr: [0.003, 0.01, 0.03]}}"
# Each command, and how many epochs pass before it is killed.
RUNS = {
    "run": (f"train {TRAIN} {STATEFUL}", 6),
    "pretrained": (f"train {TRAIN} pretrain=pooled pretrain.epochs=2", 4),
    "pretraining": (
        f"train {DATA} model=ensemble model.members=[lab_nets.Featured,csp_lda] model.repeats=2 "
        "trainer.max_epochs=2 optim.lr=0.01 pretrain=others pretrain.epochs=3 "
        "pretrain.calibration_trials=8 adapt=causal",
        5,
    ),
    "own": (f"train {DATA} model=lab_nets.Featured trainer.max_epochs=4 optim.average=0.9", 2),
    "grid": (f"train -m {DATA} trainer.max_epochs=2 model=csp_lda,eegnet,svm", 3),
    "study": (f"sweep search.yaml {DATA} {FRONT} trainer.max_epochs=2", 7),
    "nested": (
        f"sweep search.yaml {DATA} {FRONT} trainer.max_epochs=2 protocol=loso sweep.n_trials=2 "
        "sweep.metric=loss",
        3,
    ),
    "winner": (
        f"sweep search.yaml {DATA} {FRONT} trainer.max_epochs=2 sweep.n_trials=2 "
        "sweep.metric=loss pretrain=pooled pretrain.epochs=2",
        17,
    ),
}


def command(line, killed_after=None):
    if child := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == (9 if killed_after else 0)
        return
    if killed_after:
        killed(killed_after)
    cli.app(line.split(), standalone_mode=False)
    os._exit(0)


def killed(n_epochs):
    from mi_lightning.training import fit_callback

    end, seen = fit_callback.FitCallback.on_train_epoch_end, []

    def end_and_die(self, *arguments):
        end(self, *arguments)
        seen.append(None)
        if len(seen) == n_epochs:
            os._exit(9)

    fit_callback.FitCallback.on_train_epoch_end = end_and_die
    fit_callback.CHECKPOINT_SHARE = 1e9


def interface():
    configs = {}
    needs = {"data=files": "data.path=/data", "data=moabb": "data.name=Zhou2016"}
    needs |= {f"data=bci2{x}_mat": "data.path=/data" for x in "ab"}
    needs["pretrain=decoder"] = "pretrain.path=/decoder.pt"
    for group in presets.groups():
        for choice in (f"{group}={name}" for name in presets.choices(group)):
            configs[choice] = as_shareable_dict(compose([choice, *needs.get(choice, "").split()]))
    callables = ["run", "models.create", "Classifier", "Classifier.fit", "Decoder.save"]
    callables += ["EEGModule", "EEGModule.to_decoder", "EEGDataModule"]
    callables += [f"Decoder.{n}" for n in ("load", "predict", "predict_proba", "predict_table")]
    return {
        "configs": configs,
        "sweeps": sorted(path.stem for path in presets.SWEEPS.glob("*.yaml")),
        "options": {
            name: [option for p in sub.params for option in p.opts if option.startswith("-")]
            for name, sub in typer.main.get_command(cli.app).commands.items()
        },
        "arguments": {
            name: list(inspect.signature(eval(f"mi.{name}")).parameters) for name in callables
        },
    }


def main(folder, archive):
    archive = Path(archive).absolute()
    os.chdir(folder)
    Path("lab_nets.py").write_text(LAB_NETS)
    Path("search.yaml").write_text(SWEEP)
    Path("interface.json").write_text(json.dumps(interface()))
    x = np.random.default_rng(0).normal(0, 10, (20, 5, 128)).astype(np.float32)
    x[::2, 0] *= 2
    expected = {"x": x[16:]}
    for name, overrides in DECODERS.items():
        overrides += " optim.lr=0.01 trainer.max_epochs=2"
        fitted = mi.Classifier(
            sfreq=128, channels=["C3", "Cz", "C4", "Fz", "Pz"], overrides=overrides
        ).fit(x[:16], ["left", "right"] * 8)
        fitted.decoder_.save(f"decoders/{name}.pt")
        expected[name] = fitted.predict_proba(x[16:])
    np.savez("decoders/expected.npz", **expected)
    trials = load(compose(SIMULATED.split()).data)
    places = {key: trials.table[key].to_numpy(str) for key in ("subject", "session")}
    about = {"sfreq": trials.sfreq, "ch_names": trials.channels, "unit": "uV"}
    np.savez("eeg.npz", X=trials.x, y=trials.table["label"].to_numpy(str), **places, **about)
    for name, (line, n_epochs) in RUNS.items():
        command(f"{line} run_dir=finished/{name}")
        command(f"{line} run_dir=killed/{name}", n_epochs)
    command("audit finished/run")
    shutil.copytree(min(Path("runs").rglob("MLmodel"), key=os.path.getmtime).parent, "logged_model")
    shutil.rmtree("runs")
    for suffix in ("png", "pdf", "pyc", "html"):
        for path in list(Path().rglob(f"*.{suffix}")):
            path.unlink()
    shutil.make_archive(str(archive.with_suffix("")), "zip")


if __name__ == "__main__":
    main(*sys.argv[1:])
