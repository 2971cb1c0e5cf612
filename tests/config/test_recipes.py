"""Every shipped recipe trains and follows its paper, and every sweep is sound."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.linalg import eigh

import mi_lightning as mi
from mi_lightning.config import presets
from mi_lightning.config.compose import compose
from mi_lightning.data.covariances import covariances
from mi_lightning.data.preprocessing.csp import csp_filters
from mi_lightning.data.preprocessing.pipeline import apply_fixed, build_steps
from mi_lightning.experiment.grid import ablation_rows
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.search.design import design_search
from mi_lightning.training.batch import Batch
from mi_lightning.training.fold import fit_decoder

pytestmark = pytest.mark.usefixtures("presets_parsed_once")

SMALL = (
    "data=simulated data.n_subjects=4 data.n_trials=8 data.n_channels=4 data.tmax=2 "
    "trainer.max_epochs=1"
)


@pytest.mark.parametrize("recipe", presets.choices("experiment"))
def test_a_recipe_trains(recipe):
    overrides = [
        f"experiment={recipe}",
        *SMALL.split(),
        "trainer.limit_train_batches=1",
        "optim.batch_size=4",
    ]
    plan = make_plan(compose(overrides + ["pretrain.epochs=1"] * bool(compose(overrides).pretrain)))
    fold = plan.folds[0]
    decoder = fit_decoder(
        plan.config, plan.trials, replace(fold.without_test(), val=fold.val[:4]), 0
    )
    np.testing.assert_allclose(decoder.decode_cut_trials(plan.trials.x[fold.test[:4]]).sum(1), 1)


@pytest.mark.parametrize("path", sorted(presets.SWEEPS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_sweep_is_sound(path):
    config = compose([str(path), *SMALL.split()])
    if config.sweep.space:
        assert design_search(make_plan(config)).n_tasks >= (config.sweep.n_trials or 2)
    else:
        rows = [
            make_plan(row).config.model_copy(update={"name": None}) for row in ablation_rows(config)
        ]
        assert len({row.model_dump_json() for row in rows}) == len(config.sweep.rows)


@pytest.mark.parametrize("recipe", ["cltnet_2a", "cltnet_2b", "cltnet_2a_loso", "cltnet_2b_loso"])
def test_cltnets_recipes_have_its_heads_and_ctnets_training(recipe):
    config = compose([f"experiment={recipe}"])
    assert (config.model["heads"], config.model["head_size"], config.augment["sr"]["ratio"]) == (
        2,
        16,
        3,
    )
    assert config.optim.betas == [0.5, 0.999]
    assert compose(["model=cltnet"]).model["head_size"] is None  # users' weights have this shape


@pytest.mark.parametrize(
    ("overrides", "betas"),
    [([], (0.9, 0.999)), (["optim=adamw", "optim.betas=[0.5,0.9]"], (0.5, 0.9))],
)
def test_the_betas_reach_the_optimiser(overrides, betas, monkeypatch):
    seen, step = set(), torch.optim.Adam.step

    def spy(optimizer, *arguments, **options):
        seen.add(tuple(optimizer.param_groups[0]["betas"]))
        return step(optimizer, *arguments, **options)

    monkeypatch.setattr(torch.optim.Adam, "step", spy)
    monkeypatch.setattr(torch.optim.AdamW, "step", spy)
    plan = make_plan(compose([*SMALL.split(), *overrides]))
    fit_decoder(plan.config, plan.trials, plan.folds[0].without_test(), 0)
    assert seen == {betas}


def test_cnn_lstm_attentions_loss_and_clipping_are_the_papers_over_its_batch():
    config = compose(["experiment=cnn_lstm_attention", "model.hidden=8"])
    n = config.optim.batch_size
    net = mi.models.create(**config.model, n_chans=3, n_times=128, n_outputs=2, sfreq=250).eval()
    labels = torch.arange(n) % 2
    batch = Batch(torch.randn(n, 3, 128), F.one_hot(labels).float(), torch.ones(n, 1))
    unmixed = {key: values for key, values in config.objective.items() if key != "mixup"}
    shape = {"n_chans": 3, "n_times": 128, "n_outputs": 2, "sfreq": 250}
    ours = mi.EEGModule(net, objectives=unmixed, **shape).training_step(batch)

    features, logits = net.features_and_logits(batch.x)  # the centres start at zero
    weights = [p for p in net.parameters() if p.ndim > 1]
    papers = (  # equations 72, 73, 76, 77, 144 and 145
        F.cross_entropy(logits, labels, reduction="sum")
        + 0.003 * features.square().sum() / 2
        + 1e-4 * sum(w.square().sum() + 5e-4 * w.abs().sum() for w in weights)
        + 1e-3 * sum(w.square().sum() for w in net.attention_parameters() if w.ndim > 1)
    )
    assert n * ours.item() == pytest.approx(papers.item(), rel=1e-5)
    assert n * config.trainer.gradient_clip_val == 1


def test_the_nested_search_chooses_a_shrinkage_that_gives_the_papers_csp():
    search = compose([str(presets.sweep_file("cnn_lstm_attention_l2so"))]).sweep
    assert "preprocess.csp.shrinkage" in search.space
    rng, n_chans, gamma = np.random.default_rng(0), 6, 0.02
    y = np.arange(20) % 2
    trials = covariances(rng.normal(size=(2, n_chans, n_chans))[y] @ rng.normal(size=(20, 6, 50)))
    means = [np.mean([t / t.trace() for t in trials[y == c]], 0) for c in (0, 1)]
    shrunk = [(1 - gamma) * m + gamma * m.trace() * np.eye(n_chans) for m in means]  # equation 33
    papers = eigh(*shrunk)[1][:, -1]
    ours = csp_filters(trials, y, 1, n_chans * gamma / (1 - gamma + n_chans * gamma))[0]
    assert abs(ours @ papers) == pytest.approx(np.linalg.norm(ours) * np.linalg.norm(papers))


def test_the_svm_paper_does_not_scale_its_signal():
    steps = compose(["experiment=svm_attention_physionet"]).preprocess.steps
    assert [step["name"] for step in steps] == ["highpass", "bad_channels", "reject"]


@pytest.mark.parametrize(
    "override",
    [
        "model.repeats=2",
        "model.members=[eegnet,csp_lda]",
        "model.members.2=eegnet",
        "pretrain.epochs=3",
        "pretrain.lr_scale=0.1",
        "preprocess.align.floor=0",
        "preprocess.bandpass.low=4",
        "augment.sr.ratio=2",
    ],
)
def test_the_released_recipes_overrides_stay_valid(override):
    assert compose(["experiment=recommended", override]) != compose(["experiment=recommended"])


def test_a_key_of_the_released_recipes_third_member_gets_that_recipe_and_a_note(caplog):
    key = "model.members.2.depth=1"
    config = compose(["experiment=recommended", key])
    assert "recommended_v1" in caplog.text and config.name == "recommended_v1"
    assert config.model == compose(["experiment=recommended_v1", key]).model
    own = "model.members=[eegnet,eegnet,{name:cltnet}]"
    assert compose(["experiment=recommended", own, key]).name == "recommended"


@pytest.mark.parametrize(("hertz", "is_read"), [(2, False), (20, True), (50, False)])
def test_the_rhythms_recipe_reads_only_mu_and_beta(hertz, is_read):
    steps = build_steps(
        compose(["experiment=recommended_rhythms"]).preprocess.steps_before_cutting, 250, "a"
    )
    wave = np.sin(2 * np.pi * hertz * np.arange(2000) / 250)[None]
    gain = abs(apply_fixed(wave, steps)[:, 500:-500]).max()
    assert gain == pytest.approx(float(is_read), abs=0.02)


@pytest.mark.parametrize(
    ("data", "lr"), [("2a", 1e-3), ("2b", 1e-3), ("physionet", 1e-4), ("weibo2014", 1e-4)]
)
def test_the_svm_paper_s_wide_convolutions_get_the_rate_at_which_they_learn(data, lr):
    for network in ("svm_attention", "svm_cnn_lstm"):
        assert compose([f"experiment={network}_{data}"]).optim.lr == lr


def test_its_narrow_convolutions_keep_the_usual_rate():
    rows = ablation_rows(compose([str(presets.sweep_file("svm_attention_narrow_cnns"))]))
    assert {row.optim.lr for row in rows} == {1e-3}


@pytest.mark.parametrize("data", ["2a", "2b", "physionet", "weibo2014"])
def test_the_svm_paper_has_abs_tanh_and_pooled_sessions_only_within_subjects(data):
    across = compose([f"experiment=svm_attention_{data}"])
    within = compose([f"experiment=svm_cnn_lstm_{data}"])
    assert (across.model["activation"], within.model["activation"]) == ("relu", "abs_tanh")
    assert within.protocol.pool_sessions
    assert compose(["model=svm_attention"]).model["activation"] == "abs_tanh"  # as released


@pytest.mark.parametrize("recipe", ["cltnet_2a_loso", "cltnet_2b_loso"])
def test_cltnet_trains_on_all_other_subjects(recipe):
    plan = make_plan(compose([f"experiment={recipe}", *SMALL.split()]))
    for fold in plan.folds:
        assert len(fold.train) + len(fold.test) == len(plan.trials.y)


def test_cnn_lstm_attention_stops_early_only_in_its_searches():
    recipe = compose(["experiment=cnn_lstm_attention_loso"])
    assert (recipe.trainer.max_epochs, recipe.optim.patience) == (200, None)
    for name in ("l2so", "depth"):
        optim = compose([str(presets.sweep_file(f"cnn_lstm_attention_{name}"))]).optim
        assert (optim.patience, optim.min_delta) == (20, 1e-3)


@pytest.mark.parametrize(("blocks", "steps"), [(1, 32), (2, 4), (3, 4), (4, 4)])
def test_cnn_lstm_attention_has_as_many_convolutional_blocks_as_asked(blocks, steps):
    shape = {"n_chans": 3, "n_times": 256, "n_outputs": 2, "sfreq": 250}
    front = mi.models.create("cnn_lstm_attention", blocks=blocks, **shape).front
    maps = front(torch.randn(2, 3, 256))
    assert maps.shape == (2, 16, steps) and front.steps(256) == steps
    maps.square().sum().backward()
    depthwise = [p for p in front.parameters() if p.shape == (16, 1, 16) and p.grad.any()]
    assert len(depthwise) == blocks - 1
