"""A decoder reads new files as its training files were read."""

from copy import deepcopy
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.io import savemat

import mi_lightning as mi
from mi_lightning.decoding.replay import replay

CODES = np.array([1, 2] * 10)
LAYOUT = ["data.variables={signal:b,labels:was}", "data.axes=[time,trial,channel]"]


def trials_of(seed):
    x = np.random.default_rng(seed).normal(0, 10, (20, 2, 200))
    x[np.arange(20), CODES - 1] *= 3
    return x


@pytest.fixture(scope="module")
def decoder(train, tmp_path_factory):
    path, x = tmp_path_factory.mktemp("odd") / "a.mat", trials_of(0).transpose(2, 0, 1)
    savemat(path, {"a": x[:, ::-1], "b": x, "was": CODES, "fs": 100})
    keys = ["data=files", f"data.path={path}", "data.events={left:1,right:2}", *LAYOUT]
    return mi.Decoder.load(train("odd", *keys, "model=csp_lda", "protocol=final").run_dir)


def test_the_layout_is_inherited_as_far_as_it_fits(decoder, tmp_path):
    x, expected = trials_of(1), ["left", "right"] * 10
    turned = x.transpose(2, 0, 1)
    savemat(tmp_path / "unlabelled.mat", {"a": turned[:, ::-1], "b": turned, "fs": 100})
    assert list(decoder.predict_table(tmp_path / "unlabelled.mat")["predicted"]) == expected
    other = decoder.predict_table(tmp_path / "unlabelled.mat", variables={"signal": "a"})
    assert list(other["predicted"]) == expected[::-1]
    played = next(replay(decoder, tmp_path / "unlabelled.mat", {}, 2, np.inf))
    np.testing.assert_allclose(played[0], x[0])

    np.save(tmp_path / "X.npy", x)  # another layout altogether
    np.save(tmp_path / "y.npy", CODES)
    table = decoder.predict_table(tmp_path / "X.npy", sfreq=100)
    assert list(table["predicted"]) == list(table["label"]) == expected


def test_a_decoder_from_before_the_layout_keys_takes_units_as_stated(decoder, tmp_path):
    info = mne.create_info(list(decoder.channels), 100, "eeg")
    mne.EpochsArray(trials_of(1), info, verbose="ERROR").save(tmp_path / "a-epo.fif")
    about = deepcopy(decoder.about)
    for key in ("variables", "axes", "onset_unit"):
        del about["data"][key]
    for each, scale in ((decoder, 1), (replace(decoder, about=about), 1e6)):
        played = next(replay(each, tmp_path / "a-epo.fif", {}, 2, np.inf))
        np.testing.assert_allclose(played[0], scale * trials_of(1)[0], rtol=1e-5)
