"""A user's own classes and `conf/`, from their folder. docs/extending.md supplies the classes."""

import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import mi_lightning as mi
from mi_lightning.config import catalog, registry
from mi_lightning.config.compose import compose
from mi_lightning.decoding import live
from mi_lightning.experiment.resume import resume
from tests.probes import command, mlflow_runs
from tests.users_classes import ALL, write_my_py


@pytest.fixture
def own(tiny, monkeypatch):
    write_my_py()
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("mi_lightning.experiment.job.write_run_figures", lambda run: None)
    yield [*tiny, "data.subjects=1"]
    sys.modules.pop("my", None)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.mark.parametrize("kind", catalog.PACKAGES)
def test_the_catalog_finds_what_an_import_would(kind):
    (found,) = [r for r in vars(registry).values() if getattr(r, "kind", "") == kind]
    for name, entry in catalog.builtin_classes(kind).items():
        assert issubclass(found.find(name), registry.import_class(found.base))
        assert list(found.complete(name, {}, "")) == entry.arguments


def test_each_class_takes_effect_and_its_arguments_are_logged(own):
    run = mi.run([*own, *ALL.split()])
    parameters = mlflow_runs(run)[1].data.params
    keys = "model.width", "objective.compact.weight", "augment.flip.chance"
    assert [parameters[key] for key in keys] == ["8", "0.01", "0.5"]
    assert run.fits[0].histories()[""][0]["train/compact"] > 0
    for change in (
        "objective.my.Compact.weight=9",
        "augment.flip.chance=0",
        "augment=[sr,my.Flip,my.Swap]",
        "preprocess.clip.share=0.5",
    ):
        assert not mi.run([*own, *ALL.split(), change]).predictions.equals(run.predictions), change
    assert mi.run([str(run.run_dir / "config.yaml")]).predictions.equals(run.predictions)


@pytest.mark.slow
def test_they_run_in_workers_on_two_ranks_in_a_search_and_resumed(own, capsys):
    write("s.yaml", "sweep: {n_trials: 1, space: {objective.compact.weight: [0.5]}}")
    overrides = [*own, *ALL.split(), "trainer=ddp", "trainer.max_epochs=2", "run_dir=s"]
    status, _, err = command(capsys, "sweep", "s.yaml", *overrides)
    assert status == 0, err
    assert yaml.safe_load(Path("s/best.yaml").read_text())["objective"]["compact"]["weight"] == 0.5
    constant = [*own, *ALL.split(), "optim.schedule=constant"]
    resumed = resume(mi.run(constant).run_dir, ["trainer.max_epochs=3"])
    assert resumed.predictions.equals(mi.run([*constant, "trainer.max_epochs=3"]).predictions)


def test_opening_a_run_or_a_decoder_imports_nothing_that_it_names(own, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: Path(to).touch())
    steps = {"a": "[my.Halve,zscore]", "b": "[standard,my.Clip]"}
    runs = [mi.run([*own, f"preprocess={s}", f"run_dir={n}"]) for n, s in steps.items()]
    runs.append(mi.run([*own, "model=my.Net", "objective=[my.Compact]", "run_dir=c"]))
    del sys.modules["my"]
    assert command(capsys, "compare", "a", "b", "c")[0] == 0
    for name in "abc":
        for line in (f"explain {name}", f"export {name} --out x.onnx"):
            status, _, err = command(capsys, *line.split())
            assert status == 2 and "--trust-code" in err
    assert runs[2].config.objective and "my" not in sys.modules


def test_a_step_of_ones_own_is_the_same_cached_changed_and_live(own):
    overrides = [*own, "model=csp_lda", "preprocess=[my.Halve,lowpass]"]
    decoder = mi.Decoder.load(mi.run(overrides).run_dir, trust_code=True)
    x = np.random.default_rng(0).normal(0, 10, (3, 128))
    chunks = [live.Chunk(x, np.arange(128) / 128, 128)]
    (decision,) = live.decisions(decoder, chunks, live.Policy(1, 0, 0))
    np.testing.assert_allclose(decision.probabilities, decoder.predict_proba(x[None])[0], 1e-4)
    before = mi.EEGDataModule(overrides).prepared.train.x
    write("my.py", Path("my.py").read_text().replace("x /= self.by", "x /= 4 * self.by"))
    del sys.modules["my"]
    np.testing.assert_allclose(4 * mi.EEGDataModule(overrides).prepared.train.x, before, 1e-5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("objective=[mi.Compact]", "Cannot import mi"),
        ("objective=[my.Compat]", "Did you mean 'Compact'"),
        ("objective=[my.Flip]", "no subclass of mi.Objective 'Flip'"),
        ("objective=[my.Compact] objective.compact.wieght=1", "Did you mean 'weight'"),
        ("objective=[my.Compact] objective.compact.weight=much", "valid number"),
        ("model=my.Net model.width=0", "must be at least 1"),
        ("model=my.Wide model.rate=7", "must return logits of shape"),
        ("objective=[my.Vector]", "a pair of scalars"),
        ("objective=[my.Typo]", r"my\.py, line \d+: AttributeError"),
        ("augment=[my.Crop]", "Crop must keep the shape"),
        ("preprocess=[my.Shorten]", "must keep the trials and times"),
        ("preprocess=[zscore,my.Opaque] model=csp_lda", "sets self.layer to .* Identity"),
    ],
)
def test_a_mistake_is_named_before_a_run_folder_is_made(own, overrides, message):
    with pytest.raises(mi.UserError, match=message):
        mi.run([*own, *overrides.split(), "run_dir=run"])
    assert not Path("run").exists()


def test_defaults_and_loose_hints_reach_the_class_as_python_would_pass_them(own):
    model = compose(["model=my.Wide", "model.rate=0.5"]).model
    assert model == {"name": "my.Wide", "kernel": [3, 5], "rate": 0.5}
    assert mi.models.create(**model, n_chans=3, n_times=64, n_outputs=2, sfreq=64).n_features == 8


def test_a_conf_folder_adds_choices_that_a_stored_run_does_without(own, capsys, caplog):
    files = {
        "model": "name: my.Net\nwidth: 3",
        "objective": "extends: center\nweight: 2",
        "augment": "_target_: my.Flip\nchance: 1",
        "preprocess": "steps: [zscore, {name: my.Clip, share: 0.9}]",
        "data": "extends: simulated\nerd: 0.1",
        "protocol": "extends: cross_session\ntest_sessions: 1",
        "optim": "lr: 0.5",
        "trainer": "gradient_clip_val: 1",
        "launcher": "extends: local\nthreads: 2",
        "pretrain": "extends: pooled\nepochs: 1",
    }
    for group, text in files.items():
        write(f"conf/{group}/lab.yaml", f"# Our {group}\n{text}")
    write("conf/model/eegnet.yaml", "name: my.Net")
    assert compose(["model=eegnet"]).model["name"] == "eegnet" and "is not used" in caplog.text
    listed = command(capsys, "list")[1]
    assert all(f"Our {group}" in listed for group in files)
    run = mi.run([*(f"{group}=lab" for group in files), *own])
    assert "train/lab" in run.fits[0].histories()[""][0] and run.config.optim.lr == 0.5
    Path("conf").rename("gone")
    assert resume(run.run_dir).config == run.config
