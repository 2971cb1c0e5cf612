"""The key from both sides: all that has an effect changes it, and nothing else does."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import mi_lightning as mi
from mi_lightning.config import presets
from mi_lightning.config.compose import as_yaml, compose
from mi_lightning.config.schema import Config
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.experiment.fits import key as keys
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.key import store_key

X = np.random.default_rng(0).normal(0, 10, (48, 3, 160))
DATA = {
    "X": X,
    "y": np.array(["left", "right"] * 24),
    "subject": np.repeat([1, 2], 24),
    "session": np.tile(np.repeat([1, 2], 12), 2),
    "sfreq": 128,
    "unit": "uV",
    "ch_names": ["C3", "Cz", "C4"],
}
BASE = "data=files data.path=eeg.npz data.tmax=1 protocol=cross_session protocol.val_fraction=0.3"
EVERYTHING = (
    "objective=[center,domain] augment=[sr,noise] preprocess=[standard,align] pretrain=others "
    "adapt=causal trainer.accumulate_grad_batches=1 sweep.space={optim.lr:[1]} sweep.n_trials=1"
)


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("eeg.npz", **DATA)


def fit_of(overrides="", subject="1"):
    config = compose([*BASE.split(), *overrides.split()])
    trials = load(config.data, config.preprocess.steps_before_cutting)
    (fold,) = [f for f in make_folds(config, trials.table) if f.name == f"subject-{subject}"]
    return FitSpec(config, fold.without_test(), config.seeds[0]), trials


def key(overrides="", device="cpu", **data):
    if data:
        np.savez("other.npz", **DATA | data)
        overrides += " data.path=other.npz"
    found = store_key(*fit_of(overrides), device)
    assert found
    return found


def leaves(value, path=()):
    """Every setting of a config, with the path that leads to it."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from leaves(item, (*path, name))
    elif path[-1:] == ("steps",):
        for position, step in enumerate(value):
            yield from leaves(step, (*path, position))
    else:
        yield path, value


def changed(holder, path, value):
    if not path:
        return value
    if isinstance(holder, BaseModel):
        inner = changed(getattr(holder, path[0]), path[1:], value)
        return holder.model_copy(update={path[0]: inner})
    copy = holder.copy()
    copy[path[0]] = changed(holder[path[0]], path[1:], value)
    return copy


# Settings that may leave a key as it is, while the fit has the same trials and seed. A setting that
# is added to the schema must either change the key, or be named here and tested below.
PLACES_AND_REPORTS = (
    "format_version defaults name run_dir reuse tracking paper chosen_by sweep adapt launcher.name "
    "launcher.workers launcher.gpus trainer.accelerator"
)
THROUGH_THE_TRIALS = (
    "data earliest_tmin protocol seeds preprocess.steps.0 pretrain.name pretrain.calibration_trials"
)


@pytest.mark.filterwarnings("ignore:Pydantic serializer")
def test_every_setting_in_the_schema_changes_the_key_or_is_accounted_for():
    fit, trials = fit_of(EVERYTHING)
    usual, walked = store_key(fit, trials, "cpu"), set()
    for path, value in leaves(fit.config):
        walked.add(path[0])
        dotted = ".".join(map(str, path)) + "."
        if path[-1] == "name" and path[0] in ("model", "preprocess"):
            continue  # another class, which the next test has
        is_number = isinstance(value, int | float)
        other = not value if isinstance(value, bool) else value + 1 if is_number else 7
        other = {"x": 1} if path[-1] in ("optimizer", "scheduler") else other
        config = changed(fit.config, path, other)
        is_same = store_key(replace(fit, config=config), trials, "cpu") == usual
        exempt = tuple(f"{name}." for name in f"{PLACES_AND_REPORTS} {THROUGH_THE_TRIALS}".split())
        assert is_same == dotted.startswith(exempt), dotted
    assert walked == set(Config.model_fields)


def test_settings_that_choose_the_trials_the_classes_or_the_start_change_the_key():
    changes = [
        *("", "seeds=1", "model=shallow", "model=csp_lda", "augment=[]", "objective=[center]"),
        *("data.tmin=0.25 data.tmax=1.25", "data.tmax=1.25", "data.channels=[C4,Cz,C3]"),
        *("data.resample=100", "data.window=0.5", "data.events={right:right,left:left}"),
        *("protocol.val_fraction=0.5", "protocol.seed=1", "protocol.test_sessions=1"),
        *("preprocess.bandpass.low=2", "preprocess=[standard,align]", "preprocess=[live]"),
        *("pretrain=others", "pretrain=pooled", "pretrain=others pretrain.calibration_trials=8"),
    ]
    assert len({key(change) for change in changes}) == len(changes)
    assert key(device="cuda") != key()


def test_what_only_places_names_or_tests_a_fit_leaves_its_key():
    shutil.copy("eeg.npz", "moved.npz")
    changes = [
        *("data.path=moved.npz", "name=other", "run_dir=elsewhere", "seeds=[0,1,2]", "reuse=false"),
        *(
            "tracking.uri=other",
            "tracking.experiment=other",
            "launcher.workers=7",
            "launcher=slurm",
        ),
        *("adapt=causal", "data.subjects=1", "trainer.accelerator=cpu", "optim.lr=0.001"),
    ]
    assert {key(change) for change in changes} == {key()}
    assert key("model=csp_lda optim.lr=0.5 trainer.max_epochs=3", "cuda") == key("model=csp_lda")
    # A subject's place in the data plays no part either.
    second = [store_key(*fit_of(others, subject="2"), "cpu") for others in ("", "data.subjects=2")]
    assert second[0] == second[1] != key()


@pytest.mark.parametrize(
    ("overrides", "signals_read", "labels_read"),
    [
        ("", range(12), range(12)),
        ("pretrain=others", [*range(12), *range(24, 36)], [*range(12), *range(24, 36)]),
        ("objective=[domain] objective.domain.transductive=true", range(24), range(12)),
    ],
)
def test_a_sample_or_label_changes_the_key_if_and_only_if_the_fit_reads_it(
    overrides, signals_read, labels_read
):
    overrides += " preprocess=zscore"
    usual, rng = key(overrides), np.random.default_rng(0)
    for row in range(1, 48, 5):
        x, y = X.copy(), DATA["y"].copy()
        x[row, rng.integers(3), rng.integers(128)] += 0.001
        y[row] = {"left": "right", "right": "left"}[y[row]]
        assert (key(overrides, X=x) != usual) == (row in signals_read), row
        assert (key(overrides, y=y) != usual) == (row in labels_read), row


def test_a_starting_decoder_counts_by_its_content():
    for seed in (0, 1):
        fitted = mi.Classifier(sfreq=128, max_epochs=1, seed=seed).fit(
            X[:8, :, :128], DATA["y"][:8]
        )
        fitted.decoder_.save(f"{seed}.pt")
    shutil.copy("0.pt", "copy.pt")
    first, copy, other = (key(f"pretrain=decoder pretrain.path={n}.pt") for n in (0, "copy", 1))
    assert first == copy != other


def test_our_own_code_and_the_libraries_are_part_of_the_key(monkeypatch):
    usual, (files, _) = key(), keys._package_files_and_digest()
    assert {"eegnet.py", "module.py", "zscore.py"} <= {file.name for file in files}
    with monkeypatch.context() as patch:
        patch.setattr(keys, "_package_files_and_digest", lambda: (files, "edited"))
        assert key() != usual
    with monkeypatch.context() as patch:
        patch.setattr(keys, "_versions", keys._versions.__wrapped__)
        assert key() == usual
        patch.setattr(keys, "version", lambda name: "0")
        assert key() != usual
    monkeypatch.setattr(mi, "_IMPORTED_AT", 0)  # so every file is newer than the running code
    assert store_key(*fit_of(), "cpu") is None


@pytest.mark.parametrize(
    ("setting", "has_key"),
    [
        ("callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/loss}]", True),
        ("callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint}]", False),
        ("logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}", False),
        ("logger=false", True),
        ("profiler=simple", False),
        ("max_time={minutes:1}", False),
    ],
)
def test_a_fit_has_no_key_if_something_must_really_run(setting, has_key):
    assert bool(store_key(*fit_of(f"trainer.{setting}"), "cpu")) == has_key


def test_a_second_node_changes_the_key(monkeypatch):
    alone = key()
    for name, value in {
        "TORCHELASTIC_RUN_ID": "x",
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "1",
    }.items():
        monkeypatch.setenv(name, value)
    assert key() != alone


def test_a_stored_config_has_the_settings_of_the_command_that_wrote_it():
    choices = [f"model={name}" for name in presets.choices("model")] + [EVERYTHING]
    for choice in choices:
        config = compose(choice.split())
        Path("config.yaml").write_text(as_yaml(config))
        typed, stored = (keys.effective_settings(c) for c in (config, compose(["config.yaml"])))
        assert json.dumps(typed) == json.dumps(stored), choice
