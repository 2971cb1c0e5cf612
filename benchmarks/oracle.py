"""Loads braindecode's weights into our networks, and compares outputs and input gradients."""

import sys

import torch
from peer import PEERS, create_peer
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from mi_lightning.models import create

SHAPES = [(22, 1000), (3, 1125), (64, 640)]
TOLERANCE = 1e-9


def front(prefix: str, names: str) -> dict[str, str]:
    ours = "stem.temporal stem.norm stem.spatial first.norm conv second.norm".split()  # noqa: SIM905
    return {f"front.{a}": prefix + b for a, b in zip(ours, names.split(), strict=True)}


def encoder(attention: str, first_norm: str, feed_forward: str, second_norm: str) -> dict[str, str]:
    layers, qkv = {}, " ".join(f"{attention}.{part}" for part in ("queries", "keys", "values"))
    for i in range(6):
        layers |= {
            f"encoder.{2 * i}.layer.qkv": qkv,
            f"encoder.{2 * i}.layer.out": f"{attention}.projection",
            f"encoder.{2 * i}.norm": first_norm,
            f"encoder.{2 * i + 1}.layer.0": f"{feed_forward}.0",
            f"encoder.{2 * i + 1}.layer.3": f"{feed_forward}.3",
            f"encoder.{2 * i + 1}.norm": second_norm,
        }
        layers = {ours: theirs.replace("#", str(i)) for ours, theirs in layers.items()}
    return layers


def atcnet() -> dict[str, str]:
    def each_window(name: str) -> str:
        return " ".join(name.replace("#", str(window)) for window in range(5))

    layers = front("conv_block.", "conv1 bn1 conv2 bn2 conv3 bn3")
    for i in range(5):
        mha = f"attention_blocks.{i}.mha"
        layers[f"attention.{i}.layer.qkv"] = f"{mha}.fc_q {mha}.fc_k {mha}.fc_v"
        layers[f"attention.{i}.layer.out"] = f"{mha}.fc_o"
        layers[f"attention.{i}.norm"] = f"attention_blocks.{i}.ln"
    for block in range(2):
        for index, name in {0: "conv1", 1: "bn1", 4: "conv2", 5: "bn2"}.items():
            layers[f"tcn.{block}.layers.{index}"] = each_window(
                f"temporal_conv_nets.#.{block}.{name}"
            )
    return layers | {"head": each_window("final_layer.#")}


# Each of our layers, and the layers of theirs that it holds, one after another.
LAYERS = {
    "eegnet": front(
        "", "conv_temporal bnorm_temporal conv_spatial bnorm_1 conv_separable_depth bnorm_2"
    )
    | {"front.pointwise": "conv_separable_point", "head": "final_layer.conv_classifier"},
    "atcnet": atcnet(),
    "ctnet": front("cnn.eegnet_module.", "0 1 2 3 7 8")
    | encoder(
        "trans.layers.#.attention.module.0",
        "trans.layers.#.attention.layernorm",
        "trans.layers.#.feed_forward.module.0",
        "trans.layers.#.feed_forward.layernorm",
    )
    | {"head.1": "final_layer"},
    "shallow": {
        "conv.temporal": "conv_time_spat.conv_time",
        "conv.spatial": "conv_time_spat.conv_spat",
        "power.norm": "bnorm",
        "head.1": "final_layer.conv_classifier",
    },
    "conformer": {
        "conv.temporal": "patch_embedding.shallownet.0",
        "conv.spatial": "patch_embedding.shallownet.1",
        "reduce.norm": "patch_embedding.shallownet.2",
        "embed.1": "patch_embedding.projection.0",
        "dense.0": "fc.fc.0",
        "dense.3": "fc.fc.3",
        "head.1": "final_layer",
    }
    | encoder(
        "transformer.#.0.fn.1",
        "transformer.#.0.fn.0",
        "transformer.#.1.fn.1",
        "transformer.#.1.fn.0",
    ),
}


@torch.no_grad()
def load(name: str, ours: nn.Module, theirs: nn.Module) -> None:
    state = {"positions": theirs.position.encoding[0]} if name == "ctnet" else {}
    for target, sources in LAYERS[name].items():
        layer = ours.get_submodule(target)
        parts = [theirs.get_submodule(source) for source in sources.split()]
        for key, own in layer.state_dict().items():
            values = [getattr(part, key) for part in parts]
            state[f"{target}.{key}"] = (
                torch.cat(values).reshape(own.shape) if own.ndim else values[0]
            )
        for setting in ("eps", "momentum"):
            if hasattr(layer, setting):
                setattr(layer, setting, getattr(parts[0], setting))
    ours.load_state_dict(state)


def without_dropout(network: nn.Module) -> nn.Module:
    for layer in network.modules():
        if isinstance(layer, _DropoutNd):
            layer.p = 0
        if hasattr(layer, "att_drop"):
            layer.att_drop = 0
    return network


def results(network: nn.Module, x: Tensor) -> Tensor:
    y = network(x)
    return torch.cat([y.flatten(), torch.autograd.grad(y.sin().sum(), x)[0].flatten()])


def compare(name: str, n_chans: int, n_times: int) -> tuple[int, int, list[float]]:
    signal = {"n_chans": n_chans, "n_times": n_times, "n_outputs": 4, "sfreq": 250}
    ours, theirs = (
        without_dropout(make(name, **signal)).double() for make in (create, create_peer)
    )
    for layer in theirs.modules():
        if isinstance(layer, _BatchNorm | nn.LayerNorm):  # their defaults would hide a mix-up
            nn.init.uniform_(layer.weight, 0.5, 1.5)
            nn.init.normal_(layer.bias, 0, 0.2)
    load(name, ours, theirs)
    x = torch.randn(4, n_chans, n_times, dtype=torch.float64, requires_grad=True)
    errors = []
    for training in (True, False):  # the second checks the statistics that the first leaves
        a, b = (results(network.train(training), x) for network in (ours, theirs))
        errors.append((a - b).abs().max().item())
    sizes = [sum(p.numel() for p in network.parameters()) for network in (ours, theirs)]
    return sizes[0], sizes[1], errors


def main() -> int:
    torch.manual_seed(0)
    print("| Network | Input | Parameters | braindecode's | Largest error, training | eval |")
    print("|---|---|--:|--:|--:|--:|")
    agree = True
    for name in PEERS:
        for n_chans, n_times in SHAPES:
            ours, theirs, errors = compare(name, n_chans, n_times)
            agree &= ours == theirs and all(error < TOLERANCE for error in errors)
            print(
                f"| {name} | {n_chans} x {n_times} | {ours:,} | {theirs:,} "
                f"| {errors[0]:.0e} | {errors[1]:.0e} |"
            )
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
