import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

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
        ({}, np.where(X.max() == X, np.nan, X), Y, "NaN"),
    ],
)
def test_mistakes_are_named(arguments, x, y, message):
    with pytest.raises(mi.UserError, match=message):
        mi.Classifier(**{"sfreq": 128} | arguments).fit(x, y)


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
