"""`compile=true`. Most tests stop before the compiler's last stage, which takes a minute each."""

import copy
import shutil
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.backends.debugging import aot_eager
from torch._dynamo.utils import counters

import mi_lightning as mi
from mi_lightning.config.catalog import builtin_classes
from mi_lightning.decoding import storage
from mi_lightning.experiment.resume import resume
from mi_lightning.training.compiling import CompiledPass, uncompiled_pass
from mi_lightning.training.doctor import turn_off_random_layers

NETWORKS = [
    pytest.param(name, marks=() if name in ("eegnet", "attention_bilstm") else pytest.mark.slow)
    for name in builtin_classes("network")
]


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that get compiled. `graphs.backend` collects them, in runs too."""

    class Graphs(list):
        @staticmethod
        def backend(graph, inputs):
            found.append(graph)
            return aot_eager(graph, inputs) if found.with_backward else graph.forward

    found = Graphs()
    found.with_backward = False
    torch.compiler.reset()
    counters.clear()
    compiled = partial(CompiledPass, Graphs.backend)
    monkeypatch.setattr("mi_lightning.training.trainer.CompiledPass", compiled)
    return found


def without_dropout(name):
    network = mi.models.create(name, n_chans=3, n_times=384, n_outputs=2, sfreq=250)
    turn_off_random_layers(network)
    return network


def results(training_pass, network, x):
    features, logits = training_pass(network, x)
    loss = logits.sin().sum() + features.square().mean()
    gradients = torch.autograd.grad(loss, list(network.parameters()))
    return loss, torch.cat([gradient.flatten() for gradient in gradients])


@pytest.mark.parametrize("name", [*NETWORKS, "tests.probes.Probe"])
def test_a_network_compiles_once_and_breaks_only_at_torchs_lstm(name, graphs):
    counts = []
    for _fold in range(2):
        network, compiled = without_dropout(name), CompiledPass(graphs.backend)
        twin = copy.deepcopy(network)
        for size in (8, 8, 5, 8, 3):
            x = torch.randn(size, 3, 384)
            found, expected = results(compiled, network, x), results(uncompiled_pass, twin, x)
            torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
            counts.append(len(graphs))
        torch.testing.assert_close(network.state_dict(), twin.state_dict(), rtol=1e-3, atol=1e-3)
    assert counts[0] > 0 and set(counts) == {counts[0]}
    assert all("LSTM" in reason for reason in counters["graph_break"])
    if not any(isinstance(layer, nn.LSTM) for layer in network.modules()):
        assert counts[0] == 1


def test_folds_of_many_sizes_compile_twice(graphs):
    for size in (8, 7, 6, 5):
        CompiledPass(graphs.backend)(without_dropout("eegnet"), torch.randn(size, 3, 384))
    assert len(graphs) == 2


def losses(run):
    return [row["train/loss"] for fit in run.fits for row in fit.histories()[""]]


def test_a_run_stores_the_same_files_with_and_without_it(tiny, unreported, graphs):
    graphs.with_backward = True
    overrides = [*tiny, "model.dropout=0", "objective=[center,adversarial]", "launcher.workers=1"]
    overrides.append("trainer.accelerator=cpu")
    plain = mi.run(overrides)
    assert not graphs
    compiled = mi.run([*overrides, "compile=true"])
    assert "compile=true" in str(compiled.summary["notes"])
    assert "compile=true" not in str(plain.summary["notes"])
    assert len(graphs) == 1  # for two folds, each with a shorter last batch
    assert losses(compiled) == pytest.approx(losses(plain), rel=1e-3)
    for kind, part in {"checkpoint": "state_dict", "decoder": "model"}.items():
        a, b = (storage.load(kind, r.fits[0].path / f"{kind}.pt")[part] for r in (plain, compiled))
        if kind == "decoder":
            assert a["state"]["arguments"] == b["state"]["arguments"]
            a, b = a["state"]["weights"], b["state"]["weights"]
        torch.testing.assert_close(a, b, rtol=0.05, atol=5e-3)
    shutil.rmtree(compiled.fits[1].path)
    assert losses(resume(compiled.run_dir, [])) == pytest.approx(losses(plain), rel=1e-3)


@pytest.mark.slow
def test_the_real_compiler_gives_the_same_losses(tiny, unreported):
    overrides = [*tiny, "model=log_power", "model.dropout=0", "launcher.workers=1"]
    torch.compiler.reset()
    counters.clear()
    compiled = mi.run([*overrides, "compile=true"])
    assert counters["stats"]["unique_graphs"] == 1 and counters["inductor"]
    assert losses(compiled) == pytest.approx(losses(mi.run(overrides)), rel=1e-3)


def test_a_missing_compiler_is_explained():
    def backend(graph, inputs):
        raise FileNotFoundError("g++")

    with pytest.raises(mi.UserError, match=r"(?s)g\+\+.*compile=false"):
        CompiledPass(backend)(without_dropout("eegnet"), torch.randn(2, 3, 384))
