"""The cut MAT files of BCI Competition IV load with their labels and their official split."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.errors import UserError

X = np.random.default_rng(0).normal(0, 10, (1000, 22, 8))
LABELS = np.array([[1], [2], [3], [4]] * 2)


def trials_in(path, *overrides):
    return load(compose(["data=bci2a_mat", f"data.path={path}", *overrides]).data)


def test_trials_labels_and_the_official_split(tmp_path):
    savemat(tmp_path / "A02T.mat", {"data": X, "label": LABELS})
    savemat(tmp_path / "A02E.mat", {"data": -X, "label": LABELS})
    trials = trials_in(tmp_path, "data.events={tongue:4,left_hand:1}")
    np.testing.assert_allclose(trials.x[:4], X.T[[0, 3, 4, 7]], atol=1e-4)
    assert list(trials.y) == [1, 0] * 4
    assert list(trials.table["official_test"]) == [False] * 4 + [True] * 4
    with pytest.raises(UserError, match=r"no subject '1'\. Choose from: 2"):
        trials_in(tmp_path, "data.subjects=[1,2]")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"classlabel": LABELS}, "is a label file.*Signal files are needed"),
        ({"data": X}, "needs 'data'.*and 'label'"),
        ({"data": X[:, :3], "label": LABELS}, r"should be \(time, 22, 8\)"),
        ({"data": X, "label": LABELS - 1}, "labels must be 1 to 4"),
    ],
)
def test_the_wrong_kind_of_file_is_named(content, message, tmp_path):
    savemat(tmp_path / "A01T.mat", content)
    with pytest.raises(UserError, match=message):
        trials_in(tmp_path)


def test_real_2b(real_data):
    trials = trials_in(real_data / "bci2b", "data=bci2b_mat", "data.subjects=9")
    expected = loadmat(real_data / "bci2b" / "B0904E.mat")
    np.testing.assert_allclose(trials.x[360:], expected["data"].T, atol=1e-4)
    np.testing.assert_array_equal(trials.y[360:] + 1, expected["label"].ravel())
    assert (trials.x.shape, trials.notes) == ((480, 3, 1000), ())
