import pickle

import mne
import numpy as np
import pytest
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.utils import estimator_checks, get_tags

import mi_lightning as mi

Y = np.array(["right", "left"] * 20)
X = np.random.default_rng(0).normal(0, 10, (40, 4, 129))
X[Y == "left", 0] *= 3
EPOCHS = mne.EpochsArray(
    X * 1e-6, mne.create_info(["C3", "Cz", "C4", "Pz"], 128, "eeg"), tmin=2, verbose="ERROR"
)


@pytest.mark.parametrize("x", [X, EPOCHS])
@pytest.mark.parametrize("y", [Y, np.where(Y == "left", 10, 2)])
def test_it_cross_validates(x, y):
    assert cross_val_score(mi.Classifier("csp_lda", 128), x, y, cv=2).min() == 1


def test_a_network_clones_pickles_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted = mi.Classifier("cltnet", 128, max_epochs=1).fit(X, Y)
    expected = fitted.predict_proba(X)
    assert fitted.classes_.tolist() == ["left", "right"]
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict_proba(X), expected)
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    np.testing.assert_allclose(clone(fitted).fit(EPOCHS, Y).predict_proba(X), expected, atol=1e-4)
    for change in ({"seed": 1}, {"max_epochs": 2}, {"overrides": ["optim.lr=0.1"]}):
        other = clone(fitted).set_params(**change).fit(X, Y)
        assert abs(other.predict_proba(X) - expected).max() > 1e-3
    fitted.decoder_.save("decoder.pt")
    np.testing.assert_array_equal(mi.Decoder.load("decoder.pt").predict_proba(X), expected)


@pytest.mark.parametrize("rate", [82, 100, 250])
def test_it_can_resample_and_pick_channels(rate):
    fitted = mi.Classifier("csp_lda", channels=["C4", "C3"], overrides=f"data.resample={rate}")
    assert fitted.fit(EPOCHS, Y).score(EPOCHS, Y) == fitted.score(X[:, [2, 0]], Y) == 1
    assert (fitted.decoder_.sfreq, fitted.decoder_.channels) == (rate, ("C4", "C3"))


@pytest.mark.parametrize(
    ("arguments", "x", "y", "message"),
    [
        ({"sfreq": None}, X, Y, "Set sfreq"),
        ({"sfreq": 250}, EPOCHS, Y, "Epochs have 128"),
        ({"model": "eegnett"}, X, Y, "Did you mean 'eegnet'"),
        ({"overrides": ["protocol=loso"]}, X, Y, "no effect"),
        ({}, X[:, 0], Y, "trial, channel, time"),
        ({}, X, Y[1:], "trial, channel, time"),
        ({}, X, np.zeros(40), "two classes"),
        ({}, X[:0], Y[:0], r"shape \(0, 4, 129\)"),
        ({}, X[:, :0], Y, r"shape \(40, 0, 129\)"),
        ({}, [X[0], X[1, :, 1:]], Y[:2], "differ in shape"),
        ({}, {"X": X}, Y, "cannot be a dict"),
        ({}, np.where(X.max() == X, np.nan, X), Y, "NaN"),
    ],
)
def test_mistakes_are_named(arguments, x, y, message):
    with pytest.raises(mi.UserError, match=message):
        mi.Classifier(**{"sfreq": 128} | arguments).fit(x, y)


def test_its_tags_say_that_it_takes_only_3d_arrays():
    tags = get_tags(mi.Classifier())
    assert tags.estimator_type == "classifier" and tags.target_tags.required
    assert tags.input_tags.three_d_array
    assert not (tags.input_tags.two_d_array or tags.input_tags.sparse or tags.input_tags.allow_nan)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_check_estimator():
    """For 3-D input, scikit-learn checks only cloning. The next two tests run its other checks."""
    estimator_checks.check_estimator(mi.Classifier())


@pytest.mark.parametrize(
    "name",
    [
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_estimators_unfitted",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_it_passes_the_estimator_checks_that_fit_nothing(name):
    getattr(estimator_checks, name)("Classifier", mi.Classifier())


class TableClassifier(mi.Classifier):
    """A Classifier for scikit-learn's 2-D test data. It validates nothing by itself."""

    def fit(self, X, y):
        return super().fit(table_to_trials(X), y)

    def predict_proba(self, X):
        return super().predict_proba(table_to_trials(X))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        return tags


def table_to_trials(table):
    """Turn each feature into a channel: a sine wave whose amplitude grows with the feature.

    Bad input stays bad in the same way, so that the Classifier is the one to refuse it.
    """
    if issparse(table):
        return table
    table = np.asarray(table)
    if table.ndim != 2:
        return table
    if table.dtype == object:
        try:
            return table_to_trials(table.astype(float)).astype(object)
        except TypeError:
            return table[..., None]
    frequencies = 9 + np.arange(table.shape[1])
    waves = np.sin(2 * np.pi * frequencies[:, None] * np.arange(64) / 64)
    return 10 * np.exp(np.arcsinh(table[..., None]) / 2) * waves


# The checks for sample weights, sparse input and several outputs are not generated at all, because
# the Classifier's signature and tags say that it has none of those.
NOT_APPLICABLE = {
    "check_estimators_empty_data_messages": (
        "It needs a message that quotes a 2-D shape. test_mistakes_are_named covers empty input."
    ),
    "check_array_api_input": (
        "It needs SCIPY_ARRAY_API to be set before SciPy is imported. Only NumPy is supported."
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@estimator_checks.parametrize_with_checks(
    [TableClassifier("tangent_space", 64, overrides=("preprocess=none",))]
)
def test_it_passes_the_estimator_checks_on_tables_turned_into_trials(estimator, check):
    if check.func.__name__ in NOT_APPLICABLE:
        pytest.skip(NOT_APPLICABLE[check.func.__name__])
    check(estimator)


def test_lists_objects_and_a_column_of_labels_are_read_as_arrays():
    expected = mi.Classifier("csp_lda", 128).fit(X, Y).predict_proba(X)
    with pytest.warns(match="column-vector"):
        fitted = mi.Classifier("csp_lda", 128).fit(X.astype(object), Y[:, None])
    np.testing.assert_array_equal(fitted.predict_proba(X.tolist()), expected)
    assert fitted.n_features_in_ == 4
    with pytest.raises(mi.UserError, match=r"should be \(trial, 4, time\)"):
        fitted.predict(X[:, :3])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("return_epochs", [False, True])
def test_it_runs_in_moabbs_own_evaluation(real_data, tmp_path, monkeypatch, return_epochs):
    for file in (real_data / "mne_data").rglob("S001*.edf"):
        link = tmp_path / file.relative_to(real_data / "mne_data")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file)
    for name in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = PhysionetMI()
    dataset.subject_list = [1]
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(channels=["C3", "Cz", "C4", "FC3", "FC4", "CP3", "CP4"]),
        datasets=[dataset],
        hdf5_path=None,
        return_epochs=return_epochs,
        random_state=0,
    )
    results = evaluation.process({"cltnet": mi.Classifier("cltnet", 160, max_epochs=1)})
    assert results["pipeline"].tolist() == ["cltnet"]
    assert 0 < results["score"][0] < 1
