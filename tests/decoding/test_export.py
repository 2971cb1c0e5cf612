import json
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal as dsp

import mi_lightning as mi
from mi_lightning.data.preprocessing.pipeline import build_steps
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.decoding.export import export
from mi_lightning.decoding.predictors import Ensemble, FittedNetwork
from mi_lightning.errors import RunError
from mi_lightning.models.layers.recurrent import Recurrent

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
onnxruntime = pytest.importorskip("onnxruntime")
onnx_graph = pytest.importorskip("mi_lightning.decoding.onnx_graph")


@pytest.fixture(autouse=True, scope="module")
def _capture_each_network_once():
    """It takes seconds."""
    capture, kept = onnx_graph.capture, {}

    def once(decoder, trials):
        key = decoder.model.predict_proba(noise(decoder, 1)).tobytes()
        if key not in kept:
            kept[key] = capture(decoder, trials)
        return kept[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(onnx_graph, "capture", once)
        yield


def noise(decoder, count, seed=0):
    return np.random.default_rng(seed).normal(0, 10, (count, 4, decoder.n_times)).astype("f")


def run_onnx(path, x):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return session.run(["probabilities"], {"trials": np.asarray(x, np.float32)})[0]


def table(output):
    rows = [line.split() for line in output.splitlines() if line.startswith(("fp", "int"))]
    return {row[0]: [float(cell) for cell in row[1:]] for row in rows}


@pytest.mark.parametrize("name", ["ciacnet", "svm_attention", "cnn_lstm_attention"])
def test_a_network_exports_for_any_batch_size(untrained, tmp_path, name):
    decoder = untrained(name, n_times=384)
    export(decoder, tmp_path / "net.onnx", "fp32", noise(decoder, 2))
    x = noise(decoder, 3, seed=1)
    np.testing.assert_allclose(
        run_onnx(tmp_path / "net.onnx", x), decoder.decode_cut_trials(x), atol=1e-5
    )


def test_stacked_lstms_with_peepholes_become_onnxs_own(untrained, tmp_path):
    decoder, lstm = untrained("lstm"), Recurrent(256, 3, 2, bidirectional=True, peepholes=True)
    network = torch.nn.Sequential(lstm, torch.nn.Flatten(), torch.nn.Linear(24, 2))
    decoder = replace(decoder, model=FittedNetwork(network.eval(), {}))
    export(decoder, tmp_path / "net.onnx", "fp32", x := noise(decoder, 3))
    np.testing.assert_allclose(
        run_onnx(tmp_path / "net.onnx", x), decoder.decode_cut_trials(x), atol=1e-6
    )


@pytest.mark.parametrize(("precision", "share"), [("fp16", 0.6), ("int8", 0.4)])
def test_lower_precision_is_smaller_and_near(untrained, tmp_path, precision, share):
    decoder = untrained("attention_bilstm")
    full, small = export(decoder, tmp_path / "net.onnx", precision, x := noise(decoder, 3))
    assert small.n_bytes == (tmp_path / "net.onnx").stat().st_size < share * full.n_bytes
    error = abs(run_onnx(tmp_path / "net.onnx", x[:1]) - decoder.decode_cut_trials(x[:1])).max()
    assert full.difference < small.difference < 0.01
    assert error <= small.difference + 1e-7


def test_nested_ensembles_and_every_fitted_step_are_inside(decoder, untrained, tmp_path):
    steps = [{"name": "lowpass", "high": 20}, {"name": "reference"}]
    steps = build_steps(steps, 128, decoder.channels)
    steps.append(SpatialMap(np.random.default_rng(0).normal(0, 0.1, (4, 4)), np.arange(4.0)))
    inner = Ensemble([decoder.model, untrained("eegnet").model], np.array([0.9, 0.1]))
    model = Ensemble([inner, untrained("shallow").model], np.array([0.3, 0.7]))
    decoder = replace(decoder, steps=steps, model=model)
    export(decoder, tmp_path / "net.onnx", "fp32", noise(decoder, 1))
    x = noise(decoder, 4, seed=1)
    np.testing.assert_allclose(
        run_onnx(tmp_path / "net.onnx", x), decoder.decode_cut_trials(x), atol=1e-5
    )


@pytest.mark.parametrize("causal", [True, False])
def test_the_notes_are_enough_to_decode_a_recording(decoder, files, tmp_path, causal):
    reference, band = decoder.continuous
    decoder = replace(decoder, continuous=[reference, band | {"causal": causal}])
    export(decoder, tmp_path / "net.onnx", "fp32", noise(decoder, 2))
    notes = json.loads((tmp_path / "net.onnx.json").read_text())
    x = files.raw.get_data(notes["channels"], units=notes["unit"])
    for step in notes["continuous"]:
        if "matrix" in step:
            x = step["matrix"] @ x
        elif step["causal"]:
            x = dsp.sosfilt(step["sos"], x, zi=dsp.sosfilt_zi(step["sos"])[:, None] * x[:, :1])[0]
        else:
            x = dsp.sosfiltfilt(step["sos"], x, padtype=step["padtype"], padlen=step["padlen"])
    starts = np.round((files.raw.annotations.onset + notes["tmin"]) * notes["sfreq"]).astype(int)
    found = run_onnx(tmp_path / "net.onnx", [x[:, s : s + notes["n_times"]] for s in starts])
    np.testing.assert_allclose(found, decoder.predict_proba(files.first), atol=1e-5)


def test_accuracy_is_measured_on_the_folds_test_trials(run, cli, tmp_path):
    result = cli("export", run.run_dir, "--out", tmp_path / "net.onnx", "--precision", "int8")
    rows = table(result.out)
    assert (result.status, result.err) == (0, "")
    assert "48 test trials" in result.out
    assert rows["fp32"][4] == round(100 * run.metrics["accuracy"]["mean"], 1)
    assert rows["int8"][5] == pytest.approx(rows["int8"][4] - rows["fp32"][4], abs=0.11)


def test_a_lone_decoder_needs_a_recording_for_accuracy(run, decoder, files, cli, tmp_path):
    decoder.save(tmp_path / "decoder.pt")
    command = "export", tmp_path / "decoder.pt", "--out", tmp_path / "net.onnx"
    result = cli(*command)
    assert "Accuracy was not measured" in result.out
    assert "synthetic" in result.out
    rows = table(cli(*command, "--recording", files.test).out)
    assert rows["fp32"][4] == round(100 * run.metrics["accuracy"]["mean"], 1)


def test_what_cannot_be_exported_is_refused(decoder, aligning_run, cli, tmp_path):
    classical = mi.Decoder.load(aligning_run.run_dir).model
    mixed = replace(decoder, model=Ensemble([decoder.model, classical], np.array([0.5, 0.5])))
    mixed.save(tmp_path / "mixed.onnx")
    for source, out, message in [
        (aligning_run.run_dir, "net.onnx", "adapts to a whole session"),
        (tmp_path / "mixed.onnx", "net.onnx", "classical model"),
        (tmp_path / "mixed.onnx", "mixed.onnx", "among the inputs"),
    ]:
        result = cli("export", source, "--out", tmp_path / out)
        assert (result.status, message in result.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["mixed.onnx"]


def test_what_torch_cannot_export_is_named_in_one_line(decoder, tmp_path, capfd):
    class Branching(torch.nn.Module):
        def forward(self, x):
            return x[:, :2, 0] if x.sum() > 0 else x[:, :2, 1]

    broken = replace(decoder, model=FittedNetwork(Branching(), {}))
    with pytest.raises(mi.UserError, match=r"^torch cannot export.*data-dependent.*\Z"):
        export(broken, tmp_path / "net.onnx", "fp32", noise(decoder, 4))
    assert capfd.readouterr() == ("", "")


def test_a_graph_that_disagrees_is_not_written(decoder, tmp_path):
    class TwoFaced(torch.nn.Module):
        def forward(self, x):
            return x[:, :2, 2 + torch.compiler.is_compiling()]

    broken = replace(decoder, model=FittedNetwork(TwoFaced(), {}))
    with pytest.raises(RunError, match="differ from the decoder's"):
        export(broken, tmp_path / "net.onnx", "fp32", noise(decoder, 4))
    assert not list(tmp_path.iterdir())
