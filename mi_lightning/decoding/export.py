"""Writes a decoder as ONNX, once onnxruntime has been seen to agree with it."""

import json
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.atomic import write_atomically
from mi_lightning.data.preprocessing.pipeline import apply_fixed, is_own
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork, single_models
from mi_lightning.errors import RunError, UserError, import_extra

TOLERANCE = 1e-4  # of a probability, in float32
N_SYNTHETIC = 32
_TIMED_CALLS = 20


@dataclass(frozen=True)
class Measured:
    precision: str
    n_bytes: int
    seconds: float  # the median for one trial, on one thread
    probabilities: np.ndarray
    difference: float  # the largest from the Decoder's probabilities
    agreement: float  # the share of trials with the Decoder's class


def notes_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.json")


def synthetic_trials(decoder: Decoder) -> np.ndarray:
    shape = N_SYNTHETIC, len(decoder.channels), decoder.n_times
    noise = np.random.default_rng(0).normal(0, 10, shape)
    return apply_fixed(noise, decoder.continuous_steps())


def check_exportable(decoder: Decoder) -> None:
    decoder.require_single_trials("exported")
    if decoder.remembers_trials:
        raise UserError(
            "This decoder learns from earlier trials, which an ONNX graph cannot remember. Use "
            "`predict` or `stream`, or train with adapt=none and with align in place of "
            "align_causal."
        )
    if not all(isinstance(member, FittedNetwork) for _, member in single_models(decoder.model)):
        raise UserError(
            "Only networks, and ensembles of networks, export to ONNX. This decoder holds a "
            "classical model or a scikit-learn estimator: use it with `predict`, `stream` or "
            "Decoder.load."
        )
    if own := [s for s in (*decoder.continuous_steps(), *decoder.steps) if is_own(s)]:
        raise UserError(
            f"The step {type(own[0]).__name__} is Python code, which an ONNX graph cannot hold. "
            "Use this decoder with `predict`, `stream` or Decoder.load."
        )
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    for module in ("onnx", "onnxruntime", "onnxscript"):
        import_extra(module, "export")


def export(decoder: Decoder, out: Path, precision: str, trials: np.ndarray) -> list[Measured]:
    """Measures fp32, and `precision` if it is another, on trials through the `continuous` steps."""
    check_exportable(decoder)
    from mi_lightning.decoding import onnx_graph

    trials = np.ascontiguousarray(trials, np.float32)
    captured = onnx_graph.capture(decoder, trials[[0, -1]])
    expected, results = decoder.decode_cut(trials), []
    for each in dict.fromkeys(["fp32", precision]):
        try:
            content = onnx_graph.complete(onnx_graph.convert(captured, each), decoder, each)
            result = _measure(content, each, trials, expected)
        except Exception as error:  # onnxruntime's errors share no base
            raise RunError(
                f"This network does not run in onnxruntime as {each}, so nothing was written: "
                f"{str(error)[:400]}"
            ) from error
        if not result.difference <= (TOLERANCE if each == "fp32" else 1):
            raise RunError(
                f"The {each} graph's probabilities differ from the decoder's by "
                f"{result.difference:.2g}, so nothing was written."
            )
        results.append(result)
    write_atomically(out, content)
    write_atomically(notes_path(out), json.dumps(onnx_graph.describe(decoder, precision), indent=2))
    return results


def _measure(content: bytes, precision: str, trials: np.ndarray, expected: np.ndarray) -> Measured:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])

    def run(x: np.ndarray) -> Any:
        return session.run(None, {session.get_inputs()[0].name: x})[0]

    # One at a time, as in use: int8 scales its activations to the batch that it is given.
    found = np.concatenate([run(trial[None]) for trial in trials])
    errors = [abs(found - expected).max()]
    batch = np.arange(5) % len(trials)  # neither one, nor the size that was captured
    together = run(trials[batch]).reshape(expected[batch].shape)
    if precision == "fp32":
        errors.append(abs(together - expected[batch]).max())
    times = []
    for _ in range(_TIMED_CALLS):
        started = time.perf_counter()
        run(trials[:1])
        times.append(time.perf_counter() - started)
    return Measured(
        precision=precision,
        n_bytes=len(content),
        seconds=float(np.median(times)),
        probabilities=found,
        difference=float(np.max(errors)),
        agreement=float(np.mean(found.argmax(1) == expected.argmax(1))),
    )
