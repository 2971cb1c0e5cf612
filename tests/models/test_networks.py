"""What every network must do, whichever blocks it has."""

import copy
import inspect
import re
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning.config.catalog import builtin_classes
from mi_lightning.config.presets import choices, preset
from mi_lightning.config.registry import NETWORKS
from mi_lightning.decoding.onnx_lstm import replace_lstms
from mi_lightning.errors import UserError
from mi_lightning.models import create
from mi_lightning.models.fast.switch import literal_layers

CHOICES = [name for name in choices("model") if preset("model", name)["name"] in NETWORKS]
ABLATIONS = [
    ("cltnet", {"depth": 0}),
    ("cltnet", {"lstm_layers": 0, "heads": 16}),
    ("ciacnet", {"wide_filters": 0, "attention": "cbam"}),
    ("ciacnet", {"tcn_depth": 0, "attention": "se"}),
    ("ciacnet", {"wide_filters": 0, "attention": "multihead"}),
    ("ciacnet", {"wide_filters": 0, "tcn_depth": 0, "attention": "none"}),
    ("cnn_lstm_attention", {"attention": "self", "heads": 6, "placement": "both"}),
    ("cnn_lstm_attention", {"attention": "temporal", "placement": "after_cnn", "peepholes": True}),
    (
        "cnn_lstm_attention",
        {"attention": "spatial", "depth": 0, "bidirectional": False, "blocks": 4},
    ),
    (
        "cnn_lstm_attention",
        {"placement": "between_lstms", "lstm_layers": 2, "hidden": 16, "blocks": 1},
    ),
    ("cnn", {"dense": 64}),
    ("cnn", {"electrode_attention": True}),
    ("svm_attention", {"depth": 1, "hidden": 16, "margin_weight": 0}),
    ("svm_cnn_lstm", {"electrode_kernel": 3, "layers": 2, "widths": [6, 4], "lstm_layers": 0}),
]
every_choice = pytest.mark.parametrize("name", CHOICES)
every_architecture = pytest.mark.parametrize("name", builtin_classes("network"))
every_variant = pytest.mark.parametrize(
    ("name", "arguments"), [(name, {}) for name in CHOICES] + ABLATIONS, ids=str
)


def build(name, n_chans=3, n_times=256, n_outputs=3, **arguments):
    torch.manual_seed(0)
    return create(
        name, n_chans=n_chans, n_times=n_times, n_outputs=n_outputs, sfreq=250, **arguments
    )


def loss_of(network, x):
    z, logits = network.features_and_logits(x)
    assert z.shape == (len(x), network.n_features)
    target = torch.eye(3, device=x.device)[torch.arange(len(x), device=x.device) % 3]
    return F.cross_entropy(logits, target) + sum(network.own_losses(z, target).values())


@every_variant
def test_every_parameter_and_the_input_get_a_gradient(name, arguments):
    network, x = build(name, **arguments), torch.randn(4, 3, 256, requires_grad=True)
    loss_of(network, x).backward()
    for key, tensor in [("input", x), *network.named_parameters()]:
        assert tensor.grad is not None and tensor.grad.isfinite().all(), key
        assert key.endswith("bias") or tensor.grad.any(), key  # batch norm cancels some biases


@every_variant
def test_fast_paths_equal_the_literal_layers(name, arguments):
    fast = build(name, **arguments).double()
    for layer in fast.modules():
        if isinstance(layer, torch.nn.Dropout):
            layer.p = 0
    literal, x = copy.deepcopy(fast), torch.randn(4, 3, 256, dtype=torch.float64).requires_grad_()

    def results(network):
        torch.manual_seed(1)
        y = network(x)
        gradients = torch.autograd.grad(y.sin().sum(), [x, *network.parameters()])
        return y, gradients, network.state_dict(), network.eval()(x)

    with literal_layers():
        expected = results(literal)
    torch.testing.assert_close(results(fast), expected, rtol=1e-8, atol=1e-9)


@every_architecture
@pytest.mark.parametrize(("n_chans", "n_times"), [(1, 301), (22, 1000), (64, 640)])
def test_one_trial_of_any_shape_trains(name, n_chans, n_times):
    network = build(name, n_chans, n_times, 5)
    logits = network(torch.randn(1, n_chans, n_times))
    logits.sum().backward()
    assert logits.shape == (1, 5) and logits.isfinite().all()


@every_architecture
def test_too_short_an_input_is_told_a_length_that_works(name):
    with pytest.raises(UserError, match=r"at least \d+ samples") as error:
        build(name, n_times=3)
    shortest = int(str(error.value).split("at least ")[1].split()[0])
    assert build(name, n_times=shortest)(torch.randn(1, 3, shortest)).isfinite().all()
    with pytest.raises(UserError):
        build(name, n_times=shortest - 1)


@every_choice
def test_a_small_batch_can_be_fitted(name):
    network, x = build(name, n_times=128), torch.randn(6, 3, 128)
    optimiser = torch.optim.Adam(network.parameters(), 2e-3, fused=True)
    for step in range(1, 151):
        optimiser.zero_grad()
        loss_of(network.train(), x).backward()
        optimiser.step()
        if step % 10 == 0 and network.eval()(x).argmax(1).tolist() == [0, 1, 2] * 2:
            return
    pytest.fail("six trials were not learned")


@every_choice
def test_eval_mode_is_deterministic_and_keeps_trials_apart(name):
    network, x = build(name).eval(), torch.randn(5, 3, 256)
    assert torch.equal(network(x), network(x))
    assert torch.equal(network(x), network.head(network.features(x)))
    torch.testing.assert_close(network(x[2:3]), network(x)[2:3], rtol=1e-4, atol=1e-4)


@every_architecture
def test_a_seed_repeats_a_training_step(name):
    network, x = build(name), torch.randn(4, 3, 256)
    outputs = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        outputs.append(network(x))
    assert torch.equal(outputs[0], outputs[1]) and not torch.equal(outputs[0], outputs[2])


@every_variant
def test_no_tensor_is_tied_to_the_cpu_or_read_by_it(name, arguments):
    network = build(name, n_times=128, **arguments).to("meta")  # meta tensors have no values
    loss = loss_of(network, torch.empty(2, 3, 128, device="meta"))
    network.constrain()
    assert loss.is_meta


@every_choice
def test_bfloat16_autocast_trains_and_stays_near_float32(name):
    network, x = build(name), torch.randn(4, 3, 256)
    with torch.autocast("cpu", torch.bfloat16):
        loss = loss_of(network, x)
        rounded = network.eval()(x)
    loss.backward()
    assert all(p.grad.isfinite().all() for p in network.parameters())
    torch.testing.assert_close(rounded.float(), network(x), rtol=0.05, atol=0.1)


@every_architecture
def test_untracked_batch_norms_use_the_batch_and_keep_their_statistics(name):
    network, x = build(name), 3 * torch.randn(4, 3, 256)
    torch.manual_seed(0)
    expected = network(x)
    before = copy.deepcopy(network.state_dict())
    for layer in network.modules():
        if isinstance(layer, _BatchNorm):
            layer.track_running_stats = False
    torch.manual_seed(0)
    torch.testing.assert_close(
        (network(x), network.state_dict()), (expected, before), rtol=0, atol=0
    )


@every_variant
def test_attention_and_grad_cam_hooks(name, arguments):
    network, x = build(name, n_times=512, **arguments).eval(), torch.randn(2, 3, 512)
    seen = []
    if network.cam_layer is not None:
        network.cam_layer.register_forward_hook(lambda layer, inputs, output: seen.append(output))
        (gradient,) = torch.autograd.grad(network(x)[:, 0].sum(), seen)
        assert gradient.ndim == 3 and len(gradient) == 2 and gradient.any()
    maps = network.attention_maps(x)
    assert bool(maps) == bool(network.attention_parameters())
    assert set(maps) <= {"time", "feature", "electrode"}
    for weights in maps.values():
        assert weights.ndim == 2 and (weights >= 0).all()
        torch.testing.assert_close(weights.sum(1), torch.ones(2))


@pytest.mark.parametrize("name", ["band_power", "compact", "log_power"])
def test_a_network_sized_in_seconds_reads_any_rate_alike(name):
    """At a multiple of the rate, it is the same network behind torch's own mean pooling."""
    sizes = {"n_chans": 3, "n_outputs": 2}
    slow = create(name, **sizes, n_times=200, sfreq=100).eval()
    quick = create(name, **sizes, n_times=803, sfreq=400, rate=90).eval()
    quick.load_state_dict(slow.state_dict())
    x = torch.randn(2, 3, 803)
    torch.testing.assert_close(quick(x), slow(F.avg_pool1d(x, 4)))


def other_values(key, value, name):
    """Values to try in place of an argument's default."""
    options = getattr(NETWORKS.find(name).__init__.__annotations__[key], "__args__", ())
    if isinstance(value, str):
        return [option for option in options if option not in (value, "between_lstms")]
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, float):
        return [value * 2 if key == "rate" else value / 20]
    special = {
        "widths": [4] * 5,
        "electrode_kernel": 3,
        "kernels": [8],
        "windows": 2,
        "head_size": 4,
    }
    if key in special:
        return [special[key]]
    can_be_halved = value > 0 and value % 2 == 0
    return [value // 2 if can_be_halved else value + 1]


@every_architecture
def test_every_argument_has_an_effect(name):
    x = torch.randn(2, 2, 400)

    def fingerprint(**arguments):
        network = build(name, 2, 400, **arguments)
        with torch.no_grad():
            network.constrain()
            return loss_of(network, x).item()

    defaults = NETWORKS.complete(name, {}, "model")
    assert list(defaults) == builtin_classes("network")[name].arguments
    usual = fingerprint()
    for key, value in defaults.items():
        needs = {"attention": "multihead"} if (name, key) == ("ciacnet", "heads") else {}
        for other in other_values(key, value, name):
            assert fingerprint(**needs, **{key: other}) != (
                fingerprint(**needs) if needs else usual
            ), key


@pytest.mark.parametrize(
    ("name", "n_times", "arguments", "published"),
    [
        ("eegnet", 1000, {}, 3_444),
        ("eegnet", 1000, {"pool": 8}, 2_420),
        ("shallow", 1000, {}, 46_084),
        ("conformer", 1000, {}, 789_572),
        ("ctnet", 1000, {}, 27_284),
        ("atcnet", 1125, {}, 113_732),
        ("tcnet_fusion", 1125, {}, 17_248),
    ],
)
def test_published_parameter_counts(name, n_times, arguments, published):
    assert (
        sum(p.numel() for p in build(name, 22, n_times, 4, **arguments).parameters()) == published
    )


@pytest.mark.parametrize("name", ["eegnet", "atcnet", "tcnet_fusion"])
def test_max_norm_shrinks_only_what_is_over_its_limit(name):
    network, free = build(name), build(name, spatial_max_norm=None, head_max_norm=None)
    spatial = network.front.stem.spatial.weight.data
    spatial[0], spatial[1] = 5, 0.1
    before = copy.deepcopy(free.state_dict())
    network.constrain()
    free.constrain()
    assert spatial[0].norm() == pytest.approx(1) and (spatial[1] == 0.1).all()
    assert network.head.weight.norm(dim=1).tolist() == pytest.approx(
        [0.25] * len(network.head.weight)
    )
    torch.testing.assert_close(free.state_dict(), before)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("eegnt", {}, "Did you mean 'eegnet'"),
        ("eegnet", {"dropuot": 0.1}, "Did you mean 'dropout'"),
        ("eegnet", {"dropout": 1}, "below 1"),
        ("eegnet", {"n_chans": 0}, "n_chans=0: must be at least 1"),
        ("cltnet", {"heads": 3}, r"must divide the attention's width \(16\)"),
        ("ciacnet", {"attention": "cbm"}, "Did you mean 'cbam'"),
        ("ciacnet", {"reduction": 64}, "at most"),
        ("cnn_lstm_attention", {"placement": "between_lstms"}, "lstm_layers=2"),
        ("cnn_lstm_attention", {"slices": 22}, "must divide"),
        ("cnn_lstm", {"placement": "both"}, "there is none"),
        ("svm_attention", {"widths": [6, 9]}, r"set model\.layers=2"),
    ],
)
def test_mistakes_are_explained(name, arguments, message):
    with pytest.raises(UserError, match=message):
        build(name, **arguments)


@every_architecture
def test_the_docstring_gives_the_paper_the_shapes_and_every_argument(name):
    network_class = NETWORKS.find(name)
    head, shapes, arguments = re.split("Shapes:|Args:", inspect.getdoc(network_class))
    assert re.search(r"20\d\d|paper", head) and "(batch, n_chans, n_times)" in shapes
    described = re.findall(r"(?m)^ {4}(\w+):", arguments)
    assert described == list(inspect.signature(network_class).parameters)


def test_atcnet_says_when_its_windows_do_not_fit(caplog):
    build("atcnet", n_times=256)
    assert "only 3 of ATCNet's 5 windows" in caplog.text


def test_the_package_imports_without_torch():
    code = "import sys, mi_lightning.models; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@every_architecture
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_torch_captures_it_for_export_with_a_free_batch_size(name):
    """Going on to ONNX takes seconds more, so decoding/test_export.py does that for a few."""
    replace_lstms(network := build(name).eval())
    batch = ({0: torch.export.Dim.DYNAMIC},)
    captured = torch.export.export(network, (torch.randn(2, 3, 256),), dynamic_shapes=batch)
    (sizes,) = captured.range_constraints.values()
    assert sizes.upper > 10_000
