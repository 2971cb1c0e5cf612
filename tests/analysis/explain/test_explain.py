import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

from mi_lightning import models
from mi_lightning.analysis.explain.attribution import DifferentiableDecoder, attribute
from mi_lightning.analysis.explain.erd import load_with_baseline, measure_erd
from mi_lightning.analysis.explain.folds import explain_fit, stability
from mi_lightning.analysis.explain.scalp import scalp_positions
from mi_lightning.analysis.explain.sections import _describe_electrodes
from mi_lightning.cli import app
from mi_lightning.config.catalog import builtin_classes
from mi_lightning.config.compose import compose
from mi_lightning.data.preprocessing.pipeline import build_steps
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.data.sources.simulated import ERD_SECONDS
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError
from mi_lightning.models.fast.switch import literal_layers
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_json

X = np.random.default_rng(0).normal(size=(4, 3, 512)).astype(np.float32)
Y = np.array([0, 1, 1, 0])
GRADIENTS = ("saliency", "integrated_gradients")
MIX = SpatialMap(np.array([[1.0, 0, -2], [0.5, 0, 1]]), np.array([0.3, -0.1]))


def network(name, n_chans=3):
    torch.manual_seed(0)
    return models.create(name, n_chans=n_chans, n_times=512, n_outputs=2, sfreq=128).eval()


def test_attribution_finds_the_planted_electrodes_and_time(trained):
    run = trained[0]
    assert run.metrics["accuracy"]["mean"] > 0.8
    fold = explain_fit(run, run.fits[0], 64, None, False)
    assert list(np.bincount(fold.y)) == [32, 32] and fold.separation > 0.03
    times = np.arange(fold.decoder.n_times) / fold.decoder.sfreq
    planted = (times > ERD_SECONDS[0]) & (times < ERD_SECONDS[1])
    strongest = fold.maps["integrated_gradients"].mean((0, 2)).argsort()[-2:]
    assert {fold.decoder.channels[row] for row in strongest} == {"C3", "C4"}
    for method in ("saliency", "integrated_gradients", "cam"):
        course = fold.maps[method].reshape(-1, len(times)).mean(0)
        assert course[planted].mean() > 1.5 * course[~planted].mean()


def test_every_fitted_step_is_followed_back_to_the_electrodes():
    names = [{"name": "reference"}, {"name": "bandpass"}, {"name": "align", "transductive": True}]
    steps, expected = [*build_steps(names, 128, ("C3", "Cz", "C4")), MIX], X
    for step in steps:
        expected = step(expected)
    model = DifferentiableDecoder(steps, network("eegnet", 2), X)
    assert model.preprocess(torch.from_numpy(X)).numpy() == approx(expected, abs=2e-3)


def test_integrated_gradients_add_up_and_spare_an_unused_electrode():
    model = DifferentiableDecoder([MIX], network("eegnet", 2), X)
    maps, x = attribute(model, X, Y, X[[1, 0, 3, 2]]), torch.from_numpy(X)
    change = (model(x) - model(x[[1, 0, 3, 2]]))[range(4), Y]
    assert maps["integrated_gradients"].sum((1, 2)) == approx(change.detach().numpy(), abs=1e-3)
    assert not maps["saliency"][:, 1].any() and maps["saliency"][:, 0].any()


@pytest.mark.parametrize("name", builtin_classes("network"))
def test_maps_repeat_exactly_and_match_the_literal_layers(name, monkeypatch):
    monkeypatch.setattr("mi_lightning.analysis.explain.attribution.INTEGRATION_STEPS", 2)
    model = DifferentiableDecoder([], network(name), X)
    cudnn = []
    model.register_forward_pre_hook(lambda *_: cudnn.append(torch.backends.cudnn.enabled))
    first, second = (attribute(model, X[:2], Y[:2], X[2:]) for _ in range(2))
    with literal_layers():
        literal = attribute(model, X[:2], Y[:2], X[2:])
    assert cudnn and not any(cudnn)
    assert first["saliency"].any()
    for method, values in first.items():
        np.testing.assert_array_equal(values, second[method])
        np.testing.assert_allclose(values, literal[method], atol=0.02 * np.abs(values).max())


def test_halving_a_rhythm_is_an_erd_of_75_per_cent():
    times = np.arange(-1.25, 4, 1 / 128)
    x = np.tile(np.sin(2 * np.pi * 10.5 * times), (2, 2, 1))
    x[0, 1, times > 0.5] /= 2
    table = pd.DataFrame({"subject": "1", "label": ["a", "b"]})
    names = {"channels": ("C3", "C4"), "classes": ("a", "b")}
    erd = measure_erd(Trials(x=x, y=Y[:2], table=table, sfreq=128, tmin=-1.25, **names))
    change = erd.change["Mu, 8-13 Hz"][0][..., (erd.times > 1) & (erd.times < 3)].mean(-1)
    assert change == approx(np.array([[0, -75], [0, 0]]), abs=4)
    assert erd.baseline == (-1, -0.25)


def test_trials_that_come_cut_have_their_baseline_inside(real_data):
    config = compose(["data=bci2b_mat", f"data.path={real_data / 'bci2b'}", "data.subjects=[4]"])
    erd = measure_erd(load_with_baseline(config.data))
    assert erd.baseline == (0.25, 0.5)
    (left_c3, _, left_c4), (right_c3, _, right_c4) = erd.change["Mu, 8-13 Hz"][0].mean(-1)
    assert left_c4 < right_c4 and right_c3 < left_c3


def test_stability_is_the_mean_correlation():
    ramp = np.arange(5.0)
    assert stability(np.array([ramp, 2 * ramp, -ramp])) == approx(-1 / 3)
    assert np.isnan(stability(np.ones((3, 5))))


def test_only_known_electrodes_have_a_place_and_left_is_left():
    placed = scalp_positions(["EEG C3", "slice 1", "c4..", "Fz"])
    assert list(placed) == [0, 2, 3]
    assert placed[0][0] < -0.3 < 0.3 < placed[2][0] and placed[3][1] > 0.3


@pytest.mark.parametrize(
    ("index", "said", "figures"),
    [
        (
            0,
            "reports no attention",
            {"time", *(m + end for m in GRADIENTS for end in ("", "_scalp"))},
        ),
        (1, "do not apply to a classical model", set()),
    ],
)
def test_the_command_says_what_does_not_apply(trained, tmp_path, capsys, index, said, figures):
    arguments = [str(trained[index].run_dir), "--out", str(tmp_path), "--max-trials", "8"]
    app(["explain", *arguments], standalone_mode=False)
    assert said in capsys.readouterr().out and said in (tmp_path / "explanation.html").read_text()
    assert {path.stem for path in tmp_path.rglob("*.pdf")} == figures | {"erd", "erd_scalp", "tsne"}
    erd = pd.read_csv(tmp_path / "tables" / "erd.csv", index_col=0)
    assert list(erd.idxmin()) == ["C4", "C3", "C4", "C3"]


def test_other_data_is_refused(trained, tmp_path):
    run = Run(shutil.copytree(trained[1].run_dir, tmp_path / "run"))
    write_json(run.about | {"data": {"digest": "other"}}, run.run_dir / "run.json")
    with pytest.raises(UserError, match="not what this run was trained on"):
        explain_fit(Run(run.run_dir), run.fits[0], 8, None, False)
    with pytest.raises(UserError, match="has no path"):
        run.held_out(run.fits[0], "elsewhere")


def test_an_electrode_that_speaks_against_the_class_is_not_called_its_support():
    channels, order = ["Cz", "C3", "C4"], np.arange(3)
    mixed = _describe_electrodes(np.array([0.2, -0.3, -0.5]), channels, order)
    assert "comes from Cz (20%)," in mixed and "80% of all the evidence is against" in mixed
    assert "no electrode" in _describe_electrodes(np.array([0, -0.4, -0.6]), channels, order)
