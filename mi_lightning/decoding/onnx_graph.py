"""This module builds a decoder's ONNX graph, which turns EEG trials into class probabilities.

`export.py` calls `capture`, `convert` and `add_preprocessing`, in that order.
"""

import io
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import helper, numpy_helper

from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.step import SpatialMap
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.onnx_lstm import replace_lstms
from mi_lightning.decoding.predictors import Predictor, single_models
from mi_lightning.errors import UserError

FORMAT_VERSION = 1
INPUT, OUTPUT = "trials", "probabilities"
_NETWORK_INPUT = "prepared"  # The tensor that the preprocessing writes and the networks read.
_OPSET = 18
# A tensor with fewer values stays in float32, because its Cast node would outweigh the saving.
_MIN_SIZE_FOR_FP16 = 64


class _ProbabilityModel(torch.nn.Module):
    """A torch module that gives the weighted mean of several networks' class probabilities."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self.weights, members = zip(*single_models(predictor), strict=True)
        self.networks = torch.nn.ModuleList(member.network for member in members)

    def forward(self, x: torch.Tensor) -> Any:
        """Return the probabilities (batch, class) of preprocessed trials (batch, channel, time)."""
        members = zip(self.weights, self.networks, strict=True)
        return sum(weight * network(x).softmax(1) for weight, network in members)


def capture(decoder: Decoder, trials: np.ndarray) -> onnx.ModelProto:
    """Convert a decoder's networks to a float32 ONNX graph, whose input is preprocessed trials.

    Args:
        decoder: The decoder to export.
        trials: Two filtered example trials (trial, channel, time).

    Raises:
        UserError: torch cannot export a network.
    """
    # The networks' input also needs the decoder's fitted preprocessing, such as scaling.
    example = torch.from_numpy(decoder.preprocess_cut_trials(trials[:2]))
    with torch.no_grad(), _quiet():
        try:
            module = deepcopy(_ProbabilityModel(decoder.model))
            replace_lstms(module)
            module.eval()
            # torch.export is called first. If torch.onnx gets the module itself, it tries several
            # export methods, and the resulting graph may accept only one batch size.
            batch = ({0: torch.export.Dim.DYNAMIC},)
            captured = torch.export.export(module, (example,), dynamic_shapes=batch, strict=False)
            program = torch.onnx.export(
                captured,
                input_names=[_NETWORK_INPUT],
                output_names=[OUTPUT],
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # onnxruntime optimises the graph in far less time.
                verbose=False,
            )
        except Exception as error:  # A user's Python class may raise anything.
            raise UserError(
                "torch cannot export this network to ONNX. Use this decoder with `predict`, "
                "`stream` or Decoder.load instead. To export your own network, avoid Python `if` "
                "statements and loops that depend on a tensor's values. The technical reason that "
                f"torch gives is: {_root_cause(error)}"
            ) from error
    assert program
    return _fold_constants(program.model_proto.SerializeToString())


def _root_cause(error: BaseException) -> str:
    """Return a short text of an error's original cause, without the exporter's pages of advice."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).strip().splitlines()[:2])[:400]


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence logs, warnings and standard error in a `with` block.

    This is needed for torch's ONNX export and for onnxruntime's quantisation. Both are noisy, and
    print the whole graph when they fail.
    """
    disabled_level, handlers = logging.root.manager.disable, logging.root.handlers[:]
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled_level)
        logging.root.handlers[:] = handlers


def _fold_constants(content: bytes) -> onnx.ModelProto:
    """Replace a graph's computed weights by constants, because only those can be quantised."""
    options = onnxruntime.SessionOptions()
    # The basic level keeps to standard operators, so that any runtime can read the result.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(Path(folder, "folded.onnx"))
        onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        model = onnx.load(options.optimized_model_filepath)
    del model.opset_import[:]  # onnxruntime has added all of its own operator sets.
    del model.graph.value_info[:]
    for node in model.graph.node:
        # These stack traces hold local paths, and take more room than the weights.
        del node.metadata_props[:]
    model.opset_import.append(helper.make_opsetid("", _OPSET))
    return model


def convert(model: onnx.ModelProto, precision: str) -> onnx.ModelProto:
    """Return a copy of a float32 graph in the given precision: "fp32", "fp16" or "int8"."""
    copy = onnx.load_from_string(model.SerializeToString())
    if precision == "fp32":
        return copy
    converters = {"fp16": _to_fp16, "int8": _to_int8}
    return converters[precision](copy)


def _to_fp16(model: onnx.ModelProto) -> onnx.ModelProto:
    """Store a graph's weights as float16. The arithmetic stays float32, which every runtime has."""
    for tensor in model.graph.initializer:
        name, values = tensor.name, numpy_helper.to_array(tensor)
        is_weight = values.dtype == np.float32 and values.size >= _MIN_SIZE_FOR_FP16
        if is_weight and abs(values).max() <= np.finfo(np.float16).max:
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16), f"{name}/half"))
            cast = helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT)
            model.graph.node.insert(0, cast)
    return model


def _to_int8(model: onnx.ModelProto) -> onnx.ModelProto:
    """Quantise a graph to 8 bits. The quantisation is dynamic, so it needs no calibration data."""
    from onnxruntime.quantization import QuantType, quantize_dynamic

    with _quiet(), tempfile.TemporaryDirectory() as folder:
        quantize_dynamic(model, Path(folder, "int8.onnx"), weight_type=QuantType.QUInt8)
        return onnx.load(Path(folder, "int8.onnx"))


def add_preprocessing(model: onnx.ModelProto, decoder: Decoder, precision: str) -> bytes:
    """Put the decoder's fitted preprocessing in front of a graph, and serialise the result.

    The preprocessing stays in float32, because the signal may have a large offset.

    Args:
        model: The graph of the networks, whose input is `_NETWORK_INPUT`. It is changed in place.
        decoder: The decoder that the graph came from.
        precision: The graph's precision, for its metadata.

    Returns:
        The contents of the ONNX file.
    """
    graph, current_tensor = model.graph, INPUT
    nodes: list[onnx.NodeProto] = []

    def add_node(operator: str, values: np.ndarray, from_left: bool = False) -> None:
        """Append a node that combines the latest output with the constant `values`."""
        nonlocal current_tensor
        name = f"preprocess/{len(nodes)}"
        graph.initializer.append(numpy_helper.from_array(values.astype(np.float32), f"{name}/w"))
        inputs = [f"{name}/w", current_tensor] if from_left else [current_tensor, f"{name}/w"]
        nodes.append(helper.make_node(operator, inputs, [name]))
        current_tensor = name

    for step in decoder.steps:
        if isinstance(step, SpatialMap):
            add_node("MatMul", step.matrix, from_left=True)
            add_node("Add", step.offset[:, None])
        else:
            # A filter is linear, so it equals `x @ matrix`. Filtering the identity gives `matrix`.
            filter_matrix = step(np.eye(decoder.n_times))
            add_node("MatMul", filter_matrix)
    nodes.append(helper.make_node("Identity", [current_tensor], [_NETWORK_INPUT]))
    for position, node in enumerate(nodes):
        graph.node.insert(position, node)
    for value_info, name, shape in (
        (graph.input[0], INPUT, [len(decoder.channels), decoder.n_times]),
        (graph.output[0], OUTPUT, [len(decoder.classes)]),
    ):
        value_info.CopyFrom(
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape])
        )
    helper.set_model_props(model, {"mi_lightning": json.dumps(describe(decoder, precision))})
    onnx.checker.check_model(model)
    return model.SerializeToString()


def describe(decoder: Decoder, precision: str) -> dict[str, Any]:
    """Return what a program needs to know to prepare the graph's input without mi-lightning.

    Args:
        decoder: The exported decoder.
        precision: The graph's precision.

    Returns:
        Values for JSON: the channels, classes and timing. The key "continuous" has the coefficients
        of the preprocessing steps that run before trials are cut, such as filters.
    """
    # Each step that runs before trials are cut is described by its settings and its coefficients.
    settings_of_steps, built_steps = decoder.continuous, decoder.continuous_steps()
    descriptions = []
    for settings, step in zip(settings_of_steps, built_steps, strict=True):
        if isinstance(step, SpatialMap):
            descriptions.append(settings | {"matrix": step.matrix.tolist()})
        elif isinstance(step, Filter):
            padding = {} if step.causal else {"padtype": "even", "padlen": step.padding}
            descriptions.append(settings | {"sos": step.sos.tolist()} | padding)
    keys = ("channels", "classes", "sfreq", "tmin", "n_times")
    return {
        "format_version": FORMAT_VERSION,
        "precision": precision,
        "input": INPUT,
        "output": OUTPUT,
        "unit": "uV",
        **{key: getattr(decoder, key) for key in keys},
        "continuous": descriptions,
    }
