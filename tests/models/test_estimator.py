"""A user's scikit-learn estimator as a model, from its config to its decoder."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit

import mi_lightning as mi
from mi_lightning.config.compose import as_dict, compose
from mi_lightning.config.model import mark_estimators, resolve_model
from mi_lightning.models.estimator import FittedEstimator, fit_estimator
from mi_lightning.runs.folder import Run, read_config
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported", "lab")
DATA = ["data.n_subjects=1", "data.n_trials=8", "data.n_channels=3", "data.tmax=1"]
LAB = """
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from baseline_tools import power


def riemann(c: float = 1.0, tsupdate=False):
    steps = Covariances("oas"), TangentSpace(tsupdate=tsupdate)
    return make_pipeline(*steps, LogisticRegression(C=c))


def on_power(classifier="forest", n_features=3, random_state=None):
    last = {
        "forest": RandomForestClassifier(n_features, random_state=random_state),
        "ridge": RidgeClassifier(),
        "svc": SVC(C=0.3),
        "regressor": LinearRegression(),
    }[classifier]
    return make_pipeline(FunctionTransformer(power), last)


class Nearest(BaseEstimator):
    def __init__(self, ch_names, sfreq, forgets=False):
        self.ch_names, self.sfreq, self.forgets = ch_names, sfreq, forgets

    def fit(self, x, y):
        self.means_ = np.stack([power(x[y == k]).mean(0) for k in np.unique(y)])
        self.drawn_ = np.random.rand()

    def predict(self, x):
        return np.square(power(x)[:, None] - self.means_).sum(2).argmin(1)

    def __getstate__(self):
        if self.forgets and hasattr(self, "means_"):
            return vars(self) | {"means_": self.means_[::-1]}
        return vars(self)


BUILT = riemann()


def shared():
    return BUILT


def with_lambda():
    return make_pipeline(FunctionTransformer(lambda x: x.var(2)), LogisticRegression())


def with_numpy():
    return make_pipeline(FunctionTransformer(np.var, kw_args={"axis": 2}), LogisticRegression())


def nothing():
    pass
"""


def forget():
    for name in ("baseline", "baseline_tools"):
        sys.modules.pop(name, None)


@pytest.fixture
def lab(unreported, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("baseline.py").write_text(LAB)
    Path("baseline_tools.py").write_text("def power(x):\n    return x.var(2) ** 0.5\n")
    yield
    forget()


def trials(n_classes=2):
    rng = np.random.default_rng(0)
    y = np.arange(60) % n_classes
    return rng.normal(size=(60, 3, 50)) * (1 + 0.1 * y)[:, None, None], y


def fit(name, x, y, seed=0, n_outputs=None, **arguments):
    model = mark_estimators(resolve_model({"name": f"baseline.{name}", **arguments}))
    signal = {"n_outputs": n_outputs or y.max() + 1, "sfreq": 250, "ch_names": list("abc")}
    return fit_estimator(model, x, y, signal, seed)


def test_a_classifier_and_its_stored_decoder_equal_the_pipeline_fitted_by_hand():
    x, y = trials(3)
    x = x.astype(np.float32).astype(float)
    overrides = ["model.c=0.3", "preprocess=none"]
    classifier = mi.Classifier("baseline.riemann", 250, overrides=overrides).fit(x[:40], y[:40])
    expected = sys.modules["baseline"].riemann(0.3).fit(x[:40], y[:40]).predict_proba(x[40:])
    np.testing.assert_allclose(classifier.predict_proba(x[40:]), expected, atol=1e-6)
    classifier.decoder_.save("decoder.pt")
    decoder = mi.Decoder.load("decoder.pt", trust_code=["baseline.riemann"])
    np.testing.assert_allclose(decoder.predict_proba(x[40:], sfreq=250), expected, atol=1e-6)


def test_the_commands_take_its_run_and_import_nothing_without_trust(capsys):
    run = mi.run(["model=baseline.riemann", *DATA, "run_dir=run"])
    stored = yaml.safe_load(Path("run/config.yaml").read_text())["model"]
    assert stored == {
        "name": "baseline.riemann", "_kind_": "estimator", "c": 1.0, "tsupdate": False
    }  # fmt: skip
    channels = np.array(run.about["data"]["channels"])
    signal = np.random.default_rng(0).normal(0, 20, (1000, 3))
    pd.DataFrame(signal, columns=channels).to_csv("live.csv", index=False)
    np.savez(
        "new.npz",
        X=signal.T.reshape(3, 4, 250).swapaxes(0, 1),
        y=[0, 1] * 2,
        sfreq=250,
        channels=channels,
    )
    forget()
    assert not Run("run").config.has_network
    predict = ["predict", "run", "new.npz", "--out", "new.csv"]
    status, _, err = command(capsys, *predict)
    assert status == 2 and "--trust-code" in err and "baseline" not in sys.modules

    status, _, err = command(capsys, *predict, "--trust-code")
    assert status == 0 and len(pd.read_csv("new.csv")) == 4, err
    replay = ["--replay", "live.csv", "data.sfreq=250", "--speed", "inf"]
    status, out, err = command(capsys, "stream", "run", *replay, "--trust-code")
    assert status == 0 and out, err
    status, _, err = command(capsys, "export", "run", "--out", "a.onnx", "--trust-code")
    assert status == 2 and "scikit-learn estimator" in " ".join(err.split())
    status, _, err = command(capsys, "explain", "run", "--trust-code")
    assert status == 2 and "cannot look inside" in err


def test_a_stored_import_path_with_no_mark_is_a_network():
    stored = as_dict(compose(["model=baseline.riemann"]))
    del stored["model"]["_kind_"]
    Path("old.yaml").write_text(yaml.safe_dump(stored))
    assert read_config(Path("old.yaml")).has_network


def test_settings_that_only_a_network_needs_are_not_asked_of_it():
    assert not compose(["model=baseline.riemann", "optim.patience=3"]).has_network


def test_a_rerun_reuses_its_fit_and_an_edit_retrains_it(monkeypatch, tmp_path):
    monkeypatch.setenv("MI_LIGHTNING_FITS_GB", "1")
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path / "cache"))

    def trained(file="baseline.py", old="", new=""):
        Path(file).write_text(Path(file).read_text().replace(old, new))
        forget()
        return mi.run(["model=baseline.on_power", *DATA]).summary["fits"]["trained"]

    assert [trained(), trained()] == [1, 0]
    assert trained("baseline_tools.py", "0.5", "0.25") == 1
    assert trained("baseline.py", "Classifier(n_features,", "Classifier(n_features + 1,") == 1


def test_it_is_a_member_of_an_ensemble_and_its_run_has_the_notes():
    members = (
        "[csp_lda,{name:baseline.on_power,classifier:ridge},"
        "{name:baseline.on_power,random_state:1}]"
    )
    run = mi.run(["model=ensemble", f"model.members={members}", "model.repeats=2", *DATA])
    notes = json.dumps(run.summary["notes"])
    assert "no predict_proba" in notes and "fixes randomforestclassifier__random_state" in notes
    decoder = mi.Decoder.load(run.fits[0].decoder_path, trust_code=["baseline.on_power"])
    assert [type(m) is FittedEstimator for m in decoder.model.members] == [False, True, True] * 2


def test_the_fits_seed_decides_its_random_numbers_and_the_callers_are_kept():
    x, y = trials()
    before = np.random.get_state()[1].copy()
    outputs = [fit("on_power", x, y, seed).predict_proba(x) for seed in (0, 0, 1)]
    assert (outputs[0] == outputs[1]).all() and (outputs[0] != outputs[2]).any()
    drawn = [fit("Nearest", x, y, seed).estimator.drawn_ for seed in (0, 0, 1)]
    assert drawn[0] == drawn[1] != drawn[2]
    assert (np.random.get_state()[1] == before).all()
    assert fit("on_power", x, y, random_state=7).estimator[-1].random_state == 7


@pytest.mark.parametrize("n_classes", [2, 4])
def test_without_predict_proba_the_class_is_still_that_of_predict(n_classes):
    x, y = trials(n_classes)
    for fitted in (fit("on_power", x, y, classifier="svc"), fit("Nearest", x, y)):
        assert (fitted.predict_proba(x).argmax(1) == fitted.estimator.predict(x)).all()
    if n_classes == 2:
        ridge = fit("on_power", x, y, classifier="ridge")
        expected = expit(ridge.estimator.decision_function(x))
        np.testing.assert_allclose(ridge.predict_proba(x)[:, 1], expected, atol=1e-8)


def test_a_class_that_training_lacks_keeps_its_column():
    x, y = trials()
    probabilities = fit("riemann", x, 2 * y).predict_proba(x)
    assert (probabilities[:, 1] == 0).all() and (probabilities[:, [0, 2]] > 0).all()


def test_an_object_that_a_function_always_returns_is_never_fitted_itself():
    fit("shared", *trials())
    assert not hasattr(sys.modules["baseline"].BUILT[-1], "coef_")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=baseline.rieman", "Did you mean 'riemann'"),
        ("model=baseline.riemann model.cc=1", "Did you mean 'c'"),
        ("model=baseline.riemann model.c=high", "model.c"),
        ("model=baseline.riemann objective=[center]", "not a network"),
        ("model=baseline.riemann model.tsupdate=true", "would learn from the test trials"),
        ("model=baseline.BUILT", "already built"),
        ("model=baseline.nothing", "gives NoneType"),
        ("model=baseline.with_lambda", "cannot be stored"),
        ("model=baseline.Nearest model.forgets=true", "other outputs after it is stored"),
        ("model=baseline.on_power model.classifier=regressor", "regressor"),
        ("model=sklearn.svm.SVC", r"cannot be fitted.*\(trial, channel, time\)"),
    ],
)
def test_a_mistake_is_named_before_a_run_folder_is_made(overrides, message):
    with pytest.raises(mi.UserError, match=message):
        mi.run([*overrides.split(), *DATA])
    assert not Path("runs").exists()


def test_trust_in_its_name_does_not_cover_other_code_in_the_file():
    state = fit("with_numpy", *trials()).state()
    with pytest.raises(mi.UserError, match=r"numpy\.var"):
        FittedEstimator.from_state(state, ["baseline.with_numpy"])
    assert FittedEstimator.from_state(state, ["baseline.with_numpy", "numpy.var"]).n_parameters == 4
    with pytest.raises(ValueError, match="import path"):
        FittedEstimator.from_state(state | {"name": "eegnet"}, False)
