import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power

import mi_lightning as mi

X = np.random.default_rng(0).normal(0, 10, (2, 4, 256))


@pytest.fixture
def path(decoder, tmp_path):
    decoder.save(tmp_path / "decoder.pt")
    return tmp_path / "decoder.pt"


def test_a_flipped_bit_is_refused_or_changes_nothing(decoder, path):
    whole, expected, refused = path.read_bytes(), decoder.decode_cut_trials(X), 0
    rng = np.random.default_rng(0)
    for place in rng.integers(len(whole), size=120):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            loaded = mi.Decoder.load(path)
        except mi.UserError:
            refused += 1
        else:  # the bit was padding
            np.testing.assert_array_equal(loaded.decode_cut_trials(X), expected)
    assert refused > 60


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(mi.UserError, match="damaged"):
        mi.Decoder.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "newer release"),
        ({"format": "checkpoint"}, "is a checkpoint, not a decoder"),
        ({"about": Fraction(1, 2)}, "damaged"),  # any object that unpickling would have to build
        ({"channels": ["C3"]}, "damaged"),
        ({"classes": ["a", "b", "c"]}, "damaged"),
        ({"sfreq": "fast"}, "damaged"),
        ({"steps": [{"kind": "unknown"}]}, "damaged"),
        ({"model": None}, "damaged"),
        ({"about": []}, "damaged"),
    ],
)
def test_a_file_with_wrong_parts_is_refused(path, change, message):
    torch.save(torch.load(path) | change, path)
    with pytest.raises(mi.UserError, match=message):
        mi.Decoder.load(path)


def test_alignment_stored_without_a_floor_whitens_fully(path):
    torch.save(torch.load(path) | {"steps": [{"kind": "session_whitening"}]}, path)
    x = X * np.array([[1], [1], [1], [0.01]])  # any floor would leave the last channel weak
    covariance = np.mean([np.cov(trial, bias=True) for trial in x], axis=0)
    (step,) = mi.Decoder.load(path).steps
    np.testing.assert_allclose(step(x), fractional_matrix_power(covariance, -0.5) @ x, atol=1e-4)


@pytest.mark.parametrize("content", [torch.zeros(3), [1, 2], torch.nn.Linear(1, 1).state_dict()])
def test_other_torch_files_are_refused(path, content):
    torch.save(content, path)
    with pytest.raises(mi.UserError, match="not a mi-lightning decoder"):
        mi.Decoder.load(path)


def test_a_folder_must_hold_exactly_one_decoder(decoder, tmp_path):
    with pytest.raises(mi.UserError, match="holds no decoder"):
        mi.Decoder.load(tmp_path)
    replace(decoder, classes=("x", "y")).save(tmp_path / "a/decoder.pt")
    assert mi.Decoder.load(tmp_path).classes == ("x", "y")
    decoder.save(tmp_path / "b/decoder.pt")
    with pytest.raises(mi.UserError, match=r"a/decoder\.pt, .*b/decoder\.pt"):
        mi.Decoder.load(tmp_path)


def test_a_users_class_is_imported_only_with_consent(untrained, files, cli, tmp_path, monkeypatch):
    (tmp_path / "own_net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self, n_chans, n_times, n_outputs):\n"
        "        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    untrained("own_net.Net").save(tmp_path / "decoder.pt")
    del sys.modules["own_net"]
    command = "predict", tmp_path / "decoder.pt", files.first, "--out", tmp_path / "out.csv"
    result = cli(*command)
    assert (result.status, "--trust-code" in result.err) == (2, True)
    assert "own_net" not in sys.modules
    assert cli(*command, "--trust-code").status == 0
