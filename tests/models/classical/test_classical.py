import subprocess
import sys
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from mi_lightning.config.catalog import builtin_classes
from mi_lightning.config.completion import complete_model
from mi_lightning.config.compose import compose
from mi_lightning.config.registry import CLASSICAL, class_and_arguments
from mi_lightning.data.load import load
from mi_lightning.errors import UserError
from mi_lightning.models.classical.features import Feature
from mi_lightning.models.classical.method import fit_reduction
from mi_lightning.models.classical.pipeline import FittedClassicalModel
from mi_lightning.models.classical.svm import fit_sigmoid

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

SFREQ = 128.0
FEATURES = list(get_args(Feature))
FOREST = {"name": "random_forest", "trees": 20}
MODELS = [
    FOREST if name == FOREST["name"] else {"name": name} for name in builtin_classes("classical")
]
EVERYTHING = {"name": "svm", "kernel": "rbf", "features": FEATURES, "select": 30, "pca": 0.95}


def each(*models):
    return pytest.mark.parametrize("model", models, ids=lambda model: model["name"])


def make(n=40, channels=4, classes=2, samples=192, seed=0):
    """Noise, and after half a second a rhythm whose place and strength depend on the class."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % classes
    time = np.arange(samples) / SFREQ
    rhythm = np.sin(2 * np.pi * 11 * time + rng.uniform(0, 7, (n, 1))) * (time > 0.5)
    x = rng.normal(size=(n, channels, samples))
    x[np.arange(n), y % channels] += 2 * rhythm * (1 + 2 * (y // channels))[:, None]
    x[y == 0, -1] += np.roll(rhythm, 3, axis=1)[y == 0] * (channels > 1)
    return x.astype(np.float32), y


def method(model, sfreq=SFREQ):
    return CLASSICAL.build(*class_and_arguments(complete_model(model)), sfreq=sfreq)


def fit(model, x, y, seed=0, sfreq=SFREQ):
    return method(model, sfreq).fit(x, y, int(y.max()) + 1, seed)


def accuracy(fitted, x, y):
    probabilities = fitted.predict_proba(x)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    return np.mean(probabilities.argmax(axis=1) == y)


@each(*MODELS)
@pytest.mark.parametrize(("channels", "classes"), [(1, 2), (2, 2), (3, 3), (5, 4)])
def test_models_learn(model, channels, classes):
    fitted = fit(model, *make(40, channels, classes))
    assert accuracy(fitted, *make(40, channels, classes, seed=1)) >= 0.9


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_is_enough_to_learn_from(feature):
    fitted = fit({"name": "svm", "features": feature}, *make(60))
    assert accuracy(fitted, *make(60, seed=1)) >= 0.8


@each(*MODELS)
def test_64_average_referenced_channels_and_40_trials(model):
    (x, y), (new, labels) = (make(40, 64, seed=seed) for seed in (0, 1))
    x, new = (a - a.mean(axis=1, keepdims=True) for a in (x, new))
    assert accuracy(fit(model, x, y), new, labels) >= 0.85


@each(*MODELS, EVERYTHING)
def test_a_flat_channel_a_flat_trial_and_an_offset_do_no_harm(model):
    (x, y), (new, labels) = make(), make(seed=1)
    x[:, 2] = new[:, 2] = x[5] = 0
    assert accuracy(fit(model, x + 800, y), new - 6000, labels) >= 0.85


@each(*MODELS)
def test_two_trials_of_each_class_are_enough_to_fit(model):
    assert np.isfinite(fit(model, *make(4)).predict_proba(make(seed=1)[0])).all()


def test_a_model_sees_its_own_band_alone():
    train, test = make(), make(100, seed=1)
    assert accuracy(fit({"name": "csp_lda", "band": [30, 50]}, *train), *test) < 0.65


@each(
    {"name": "csp_lda"},
    {"name": "tangent_space"},
    {"name": "svm", "kernel": "rbf", "gamma": 0.1},
    {"name": "svm", "kernel": "linear"},
    FOREST,
)
@pytest.mark.parametrize("classes", [2, 4])
def test_arrays_predict_what_scikit_learn_does(model, classes):
    rng = np.random.default_rng(0)
    y = rng.integers(classes, size=200)
    z = rng.normal(size=(200, 6)) + np.eye(6)[y]
    library = in_scikit_learn(model).fit(z[:80], y[:80])
    found = method(model).fit_classifier(z[:80], y[:80], 0)(z)
    tolerance = 1e-5 if model["name"] == "svm" else 1e-9  # scikit-learn's sigmoid stops earlier
    np.testing.assert_allclose(found, library.predict_proba(z), atol=tolerance)


def test_few_trials_with_many_features_get_scikit_learns_weights():
    y = np.arange(12) % 3
    z = np.random.default_rng(0).normal(size=(40, 60))
    z[1] = z[0]
    library = in_scikit_learn({"name": "tangent_space"}).set_params(tol=1e-8).fit(z[:12], y)
    found = method({"name": "tangent_space"}).fit_classifier(z[:12], y, 0)(z)
    np.testing.assert_allclose(found, library.predict_proba(z), atol=2e-3)


def in_scikit_learn(model):
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.svm import SVC

    if model["name"] == "svm":
        machines = OneVsRestClassifier(
            SVC(kernel=model["kernel"], gamma=model.get("gamma", "scale"))
        )
        return CalibratedClassifierCV(machines, ensemble=False)
    if model is FOREST:
        own = method(model)
        sizes = {"max_depth": own.max_depth, "min_samples_leaf": own.min_leaf}
        return RandomForestClassifier(own.trees, random_state=0, **sizes)
    if model["name"] == "csp_lda":
        return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    return LogisticRegression(max_iter=1000)


@given(st.integers(0, 99), st.sampled_from([0, 1e-3, 1, 300]), st.sampled_from([0, 1, 30]))
def test_the_sigmoid_is_where_its_likelihood_is_flat(seed, size, gap):
    is_own = np.arange(20) < 6
    scores = size * (np.random.default_rng(seed).normal(size=20) + gap * is_own)
    slope, shift = fit_sigmoid(scores, is_own)
    errors = expit(slope * scores + shift) - np.where(is_own, 7 / 8, 1 / 16)
    assert abs(errors.sum()) < 1e-4 and abs(errors @ scores) <= 1e-4 * abs(scores).max()


def test_selection_keeps_the_informative_features_and_pca_equals_scikit_learns():
    y = np.arange(100) % 2
    z = np.random.default_rng(0).normal(size=(100, 12))
    z[:, [3, 8]] += 4 * y[:, None]
    z[:, 0] = 5
    assert fit_reduction(z, y, 2, None, 0).columns.tolist() == [3, 8]
    expected = PCA(0.6).fit_transform(scale(z[:, 1:]))
    np.testing.assert_allclose(fit_reduction(z, y, None, 0.6, 0)(z), expected, atol=1e-9)


def is_plain(value):
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype.kind in "if" and value.flags.c_contiguous
    return value is None or type(value) in (str, int, float, bool)


@each(*MODELS, EVERYTHING)
def test_a_stored_model_is_plain_and_predicts_the_same_for_any_batch(model):
    x, y = make(classes=3)
    fitted = fit(model, x, y, sfreq=np.float64(SFREQ))
    assert is_plain(fitted.state())
    restored = FittedClassicalModel.from_state(fitted.state())
    one_by_one = np.vstack([restored.predict_proba(trial[None]) for trial in x[:3]])
    np.testing.assert_allclose(one_by_one, fitted.predict_proba(x)[:3], atol=1e-9)
    assert restored.predict_proba(x[:0]).shape == (0, 3)


def test_format_1_keeps_its_meaning():
    x, _ = make(4, channels=2)
    filters, weights = np.array([[1.0, -0.5]]), np.array([[0.3], [-1.0], [0.5]])
    settings = {"names": ["band_power", "csp"], "bands": [[8.0, 30.0]], "sfreq": SFREQ}
    state = {
        "format_version": 1,
        "n_chans": 2,
        "n_times": 192,
        "features": settings | {"csp": [filters]},
        "reduction": {
            "columns": np.arange(3),
            "limits": np.repeat([[-9.0], [0.0]], 3, axis=1),
            "mean": np.ones(3),
            "gain": np.full(3, 2.0),
        },
        "kind": "linear",
        "classifier": {"weights": weights, "bias": np.array([0.1])},
    }
    sos = dsp.butter(4, [8, 30], "bandpass", fs=SFREQ, output="sos")
    band = dsp.sosfiltfilt(sos, x, padtype="even", padlen=128)
    z = np.log(np.hstack([filters @ band, band]).var(axis=-1))
    expected = 1 / (1 + np.exp(-(2 * (z.clip(-9, 0) - 1) @ weights[:, 0] + 0.1)))
    model = FittedClassicalModel.from_state(state)
    np.testing.assert_allclose(model.predict_proba(x)[:, 1], expected, atol=1e-5)
    assert model.n_parameters == 2 + 12 + 4


@pytest.mark.parametrize(
    ("key", "place", "value"),
    [
        ("children", (1, slice(None)), 0),
        ("children", (0, 1), 10**6),
        ("feature", 0, 999),
        ("threshold", 0, np.nan),
    ],
)
def test_a_damaged_tree_is_refused(key, place, value):
    state = fit(FOREST, *make()).state()
    state["classifier"][key][place] = value
    with pytest.raises(UserError, match="damaged"):
        FittedClassicalModel.from_state(state)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "format 2"), ({"kind": "x"}, "damaged"), ({"n_chans": 9}, "damaged")],
)
def test_an_unreadable_state_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        FittedClassicalModel.from_state(fit({"name": "csp_lda"}, *make()).state() | change)


def test_the_seed_decides_a_forest():
    x, y = make()
    a, b, c = (fit(FOREST, x, y, seed).predict_proba(x) for seed in (0, 0, 1))
    assert np.array_equal(a, b) and not np.array_equal(a, c)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ({"name": "csp_lda"}, {"band": [8, 20], "pairs": 1, "shrinkage": 0}),
        ({"name": "fbcsp"}, {"bands": [8, 20], "pairs": 1, "shrinkage": 0, "select": None}),
        ({"name": "tangent_space"}, {"band": [8, 20], "shrinkage": 0.5, "c": 0.1}),
        (
            {"name": "svm", "features": ["csp", "erd"], "kernel": "rbf"},
            {"pairs": 1, "shrinkage": 0, "baseline": 1, "select": 3, "pca": 0.5},
        ),
        ({"name": "svm", "kernel": "rbf"}, {"kernel": "linear", "c": 0.01, "gamma": 1}),
        (FOREST, {"trees": 5, "max_depth": 1, "min_leaf": 10}),
    ],
)
def test_every_option_has_an_effect(model, changes):
    x, y = make()
    y[:10] = 1 - y[:10]  # so that no probability saturates
    usual = fit(model, x, y).predict_proba(x)
    for key, value in changes.items():
        assert not np.allclose(fit(model | {key: value}, x, y).predict_proba(x), usual), key


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=csp_lda model.band=[30,8]", r"\[low, high\]"),
        ("model=fbcsp model.bands=[[8,12,16]]", r"\[low, high\]"),
        ("model=svm model.features=[plv,wlpi]", "Did you mean 'wpli'"),
        ("model=svm model.baseline=1", "no effect without erd"),
        ("model=random_forest model.features=plv model.pairs=1", "no effect without csp"),
        ("model=svm model.gamma=1", "no effect with kernel=linear"),
    ],
)
def test_bad_arguments_are_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        method(compose(overrides.split()).model)


@pytest.mark.parametrize(
    ("model", "data", "sfreq", "message"),
    [
        ({"name": "csp_lda"}, make(), 50, r"below 25 Hz.*model\.band"),
        ({"name": "fbcsp"}, make(), 64, r"below 32 Hz.*model\.band"),
        ({"name": "svm"}, make(3), SFREQ, r"counts are \[2, 1\]"),
        ({"name": "svm"}, make(samples=4), SFREQ, "8 samples or more"),
        ({"name": "svm", "features": "wpli"}, make(channels=1), SFREQ, "two channels"),
        ({"name": "svm", "features": "erd", "baseline": 2}, make(), SFREQ, "model.baseline"),
        ({"name": "csp_lda"}, (0 * make()[0], make()[1]), SFREQ, "flat"),
        ({"name": "svm", "features": "plv"}, (0 * make()[0], make()[1]), SFREQ, "same features"),
    ],
)
def test_unusable_data_is_explained(model, data, sfreq, message):
    with pytest.raises(UserError, match=message):
        fit(model, *data, sfreq=sfreq)


def test_unusable_new_trials_are_explained():
    x, y = make()
    fitted = fit(FOREST, x, y)
    with pytest.raises(UserError, match="4 channels and 192 samples"):
        fitted.predict_proba(x[:, :3])
    x[7, 0, 0] = np.nan
    with pytest.raises(UserError, match="Trial 7 contains NaN"):
        fitted.predict_proba(x)


def test_importing_loads_no_fitting_library():
    code = "import sys, mi_lightning.models.classical.pipeline; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"torch", "sklearn", "pyriemann", "mne", "pywt"} & set(loaded.stdout.split())


def test_csp_lda_agrees_with_mnes_on_real_eeg(real_data):
    from mne import filter, use_log_level
    from mne.decoding import CSP
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    config = compose(["data=bci2b_mat", f"data.path='{real_data / 'bci2b'}'", "data.subjects=4"])
    trials = load(config.data)
    x, y, train = np.array(trials.x), trials.y, (trials.table.session != "4").to_numpy()
    ours = fit({"name": "csp_lda"}, x[train], y[train], sfreq=250).predict_proba(x[~train])
    with use_log_level("error"):
        band = filter.filter_data(x.astype(float), 250, 8, 30)
        peer = make_pipeline(CSP(3), LinearDiscriminantAnalysis()).fit(band[train], y[train])
    assert np.mean(ours.argmax(axis=1) == peer.predict(band[~train])) > 0.9
