"""This module exports a decoder to ONNX, after checking its results in onnxruntime.

`onnx_graph.py` builds the graph. It is imported late, because its libraries are optional.
"""

import json
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.atomic import write_atomically
from mi_lightning.data.preprocessing.pipeline import apply_fixed, is_user_step
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork, single_models
from mi_lightning.errors import RunError, UserError, import_extra

TOLERANCE = 1e-4  # A probability of the fp32 graph may differ from the decoder's by this much.
N_SYNTHETIC = 32
_TIMED_CALLS = 20


@dataclass(frozen=True)
class Measurement:
    """The file size, speed and predictions of a decoder that was exported to ONNX.

    Attributes:
        precision: "fp32", "fp16" or "int8".
        n_bytes: The size of the ONNX file.
        seconds: The median time to decode one trial, on one thread.
        probabilities: The graph's output, as (trial, class).
        difference: The largest difference from the decoder's probabilities.
        agreement: The share of trials for which the graph predicts the decoder's class.
    """

    precision: str
    n_bytes: int
    seconds: float
    probabilities: np.ndarray
    difference: float
    agreement: float


def notes_path(out: Path) -> Path:
    """Return the path of the JSON file that describes the ONNX file `out`."""
    return out.with_name(f"{out.name}.json")


def synthetic_trials(decoder: Decoder) -> np.ndarray:
    """Return filtered noise (trial, channel, time), to check an export when there is no data."""
    shape = N_SYNTHETIC, len(decoder.channels), decoder.n_times
    noise = np.random.default_rng(0).normal(0, 10, shape)
    return apply_fixed(noise, decoder.continuous_steps())


def check_exportable(decoder: Decoder) -> None:
    """Check that a decoder can be exported, and that the ONNX libraries are installed.

    Raises:
        UserError: The decoder depends on other trials, has a model that is not a network, or has a
            user's own preprocessing step. It is also raised if a library is missing.
    """
    # An ONNX graph decodes each trial alone, so the decoder may use no later or earlier trials.
    decoder.require_single_trials(use="exported")  # `use` is a word for the error message.
    uses_earlier_trials = decoder.aligns_to_earlier_trials or decoder.adapt
    if uses_earlier_trials:
        raise UserError(
            "This decoder learns from earlier trials, which an ONNX graph cannot remember. Use "
            "this decoder with `predict` or `stream`. To export a decoder, train again with "
            "adapt=none, and with preprocess=align in place of preprocess=align_causal."
        )
    if not all(isinstance(member, FittedNetwork) for _, member in single_models(decoder.model)):
        raise UserError(
            "Only networks, and ensembles of networks, can be exported to ONNX. This decoder "
            "contains a classical model or a scikit-learn estimator. Use this decoder with "
            "`predict`, `stream` or Decoder.load."
        )
    for step in (*decoder.continuous_steps(), *decoder.steps):
        if is_user_step(step):
            raise UserError(
                f"Your preprocessing step {type(step).__name__} is Python code, which cannot be "
                "exported to ONNX. Use this decoder with `predict`, `stream` or Decoder.load."
            )
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    for module in ("onnx", "onnxruntime", "onnxscript"):
        import_extra(module, "export")


def export(decoder: Decoder, out: Path, precision: str, trials: np.ndarray) -> list[Measurement]:
    """Write a decoder as an ONNX file, with a JSON file that describes its input.

    Args:
        decoder: The decoder to export.
        out: The ONNX file to write.
        precision: "fp32", "fp16" or "int8".
        trials: Filtered trials (trial, channel, time), as for `Decoder.decode_cut_trials`. The ONNX
            graph must give the same probabilities for them as the decoder.

    Returns:
        The file size, speed and predictions of the graph in fp32, and then in `precision` if that
        is not "fp32".

    Raises:
        UserError: The decoder cannot be exported.
        RunError: A graph fails in onnxruntime, or disagrees with the decoder. Nothing is written.
    """
    check_exportable(decoder)
    from mi_lightning.decoding import onnx_graph

    trials = np.ascontiguousarray(trials, np.float32)
    captured = onnx_graph.capture(decoder, trials[[0, -1]])
    expected, results = decoder.decode_cut_trials(trials), []
    for candidate in dict.fromkeys(["fp32", precision]):
        try:
            graph = onnx_graph.convert(captured, candidate)
            graph_bytes = onnx_graph.add_preprocessing(graph, decoder, candidate)
            result = _measure(graph_bytes, candidate, trials, expected)
        except Exception as error:  # The errors of onnxruntime have no common base class.
            raise RunError(
                f"This network does not run in onnxruntime with the precision {candidate}, so "
                f"no ONNX file was written. The error was: {str(error)[:400]}"
            ) from error
        # Rounding to fp16 or int8 is expected to change the probabilities, by any amount up to 1.
        tolerance = TOLERANCE if candidate == "fp32" else 1
        if np.isnan(result.difference) or result.difference > tolerance:
            raise RunError(
                f"The probabilities of the exported ONNX model (precision {candidate}) differ from "
                f"the decoder's by {result.difference:.2g}, so nothing was written. Use this "
                "decoder with `predict`, `stream` or Decoder.load instead."
            )
        results.append(result)
    write_atomically(out, graph_bytes)
    write_atomically(notes_path(out), json.dumps(onnx_graph.describe(decoder, precision), indent=2))
    return results


def _measure(
    graph_bytes: bytes, precision: str, trials: np.ndarray, expected: np.ndarray
) -> Measurement:
    """Run a graph in onnxruntime, time it, and compare its output with the `expected` one."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(graph_bytes, options, providers=["CPUExecutionProvider"])

    def run(x: np.ndarray) -> Any:
        return session.run(None, {session.get_inputs()[0].name: x})[0]

    # Trials run one at a time, like in live use. In int8, a result depends on the whole batch.
    probabilities = np.concatenate([run(trial[None]) for trial in trials])
    errors = [abs(probabilities - expected).max()]
    # The export used a batch of two trials. A batch of five checks that other sizes work too.
    batch = np.arange(5) % len(trials)
    batch_probabilities = run(trials[batch]).reshape(expected[batch].shape)
    if precision == "fp32":
        errors.append(abs(batch_probabilities - expected[batch]).max())
    times = []
    for _ in range(_TIMED_CALLS):
        started = time.perf_counter()
        run(trials[:1])
        times.append(time.perf_counter() - started)
    return Measurement(
        precision=precision,
        n_bytes=len(graph_bytes),
        seconds=float(np.median(times)),
        probabilities=probabilities,
        difference=float(np.max(errors)),
        agreement=float(np.mean(probabilities.argmax(1) == expected.argmax(1))),
    )
