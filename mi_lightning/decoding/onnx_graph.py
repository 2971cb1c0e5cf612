"""A decoder as one ONNX graph, from cut trials to probabilities, and the notes that go with it."""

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
_PREPARED = "prepared"
_OPSET = 18
_WORTH_A_CAST = 64  # values; the node that widens them takes room too


class _Probabilities(torch.nn.Module):
    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self.weights, members = zip(*single_models(predictor), strict=True)
        self.networks = torch.nn.ModuleList(member.network for member in members)

    def forward(self, x: torch.Tensor) -> Any:
        members = zip(self.weights, self.networks, strict=True)
        return sum(weight * network(x).softmax(1) for weight, network in members)


def capture(decoder: Decoder, trials: np.ndarray) -> onnx.ModelProto:
    """The model alone, without its preprocessing."""
    example = torch.from_numpy(decoder.preprocess_cut(trials[:2]))
    with torch.no_grad(), _quiet():
        try:
            module = deepcopy(_Probabilities(decoder.model))
            replace_lstms(module)
            module.eval()
            # Given a module, torch.onnx tries one way after another, and may fix the batch size.
            batch = ({0: torch.export.Dim.DYNAMIC},)
            captured = torch.export.export(module, (example,), dynamic_shapes=batch, strict=False)
            program = torch.onnx.export(
                captured,
                input_names=[_PREPARED],
                output_names=[OUTPUT],
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # onnxruntime does that, in far less time
                verbose=False,
            )
        except Exception as error:  # a user's own class may do anything
            raise UserError(f"torch cannot export this network: {_cause(error)}") from error
    assert program
    return _folded(program.model_proto.SerializeToString())


def _cause(error: BaseException) -> str:
    """The exporter wraps it in pages of advice."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).strip().splitlines()[:2])[:400]


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter and the quantiser log advice, and print the whole graph when they fail."""
    before = logging.root.manager.disable, logging.root.handlers[:]
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before[0])
        logging.root.handlers[:] = before[1]


def _folded(content: bytes) -> onnx.ModelProto:
    """Weights that the graph computes become constants, which is all that can be quantised."""
    options = onnxruntime.SessionOptions()
    # The basic level keeps to standard operators, so that any runtime can read the result.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(Path(folder, "folded.onnx"))
        onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        model = onnx.load(options.optimized_model_filepath)
    del model.opset_import[:], model.graph.value_info[:]  # it lists all of onnxruntime's own sets
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths, outweigh the weights
    model.opset_import.append(helper.make_opsetid("", _OPSET))
    return model


def convert(model: onnx.ModelProto, precision: str) -> onnx.ModelProto:
    copy = onnx.load_from_string(model.SerializeToString())
    return {"fp16": _halved, "int8": _quantised}[precision](copy) if precision != "fp32" else copy


def _halved(model: onnx.ModelProto) -> onnx.ModelProto:
    """Stores weights as halves. The arithmetic stays float32, which every runtime has."""
    for tensor in model.graph.initializer:
        name, values = tensor.name, numpy_helper.to_array(tensor)
        is_weight = values.dtype == np.float32 and values.size >= _WORTH_A_CAST
        if is_weight and abs(values).max() <= np.finfo(np.float16).max:
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16), f"{name}/half"))
            cast = helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT)
            model.graph.node.insert(0, cast)
    return model


def _quantised(model: onnx.ModelProto) -> onnx.ModelProto:
    """Dynamic quantisation, which needs no trials to calibrate on."""
    from onnxruntime.quantization import QuantType, quantize_dynamic

    with _quiet(), tempfile.TemporaryDirectory() as folder:
        quantize_dynamic(model, Path(folder, "int8.onnx"), weight_type=QuantType.QUInt8)
        return onnx.load(Path(folder, "int8.onnx"))


def complete(model: onnx.ModelProto, decoder: Decoder, precision: str) -> bytes:
    """Put the fitted steps in front. They stay in float32: the signal may have a large offset."""
    graph, flow = model.graph, INPUT
    nodes: list[onnx.NodeProto] = []

    def apply(operator: str, values: np.ndarray, from_left: bool = False) -> None:
        nonlocal flow
        name = f"preprocess/{len(nodes)}"
        graph.initializer.append(numpy_helper.from_array(values.astype(np.float32), f"{name}/w"))
        inputs = [f"{name}/w", flow] if from_left else [flow, f"{name}/w"]
        nodes.append(helper.make_node(operator, inputs, [flow := name]))

    for step in decoder.steps:
        if isinstance(step, SpatialMap):
            apply("MatMul", step.matrix, from_left=True)
            apply("Add", step.offset[:, None])
        else:  # a filter is linear, so its responses to all impulses are its matrix
            apply("MatMul", step(np.eye(decoder.n_times)))
    for position, node in enumerate([*nodes, helper.make_node("Identity", [flow], [_PREPARED])]):
        graph.node.insert(position, node)
    for end, name, shape in (
        (graph.input[0], INPUT, [len(decoder.channels), decoder.n_times]),
        (graph.output[0], OUTPUT, [len(decoder.classes)]),
    ):
        end.CopyFrom(helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape]))
    helper.set_model_props(model, {"mi_lightning": json.dumps(describe(decoder, precision))})
    onnx.checker.check_model(model)
    return model.SerializeToString()


def describe(decoder: Decoder, precision: str) -> dict[str, Any]:
    """All that a program needs to feed the graph, without mi-lightning."""
    steps = []
    for spec, step in zip(decoder.continuous, decoder.continuous_steps(), strict=True):
        if isinstance(step, SpatialMap):
            steps.append(spec | {"matrix": step.matrix.tolist()})
        elif isinstance(step, Filter):
            padding = {} if step.causal else {"padtype": "even", "padlen": step.padding}
            steps.append(spec | {"sos": step.sos.tolist()} | padding)
    keys = ("channels", "classes", "sfreq", "tmin", "n_times")
    return {
        "format_version": FORMAT_VERSION,
        "precision": precision,
        "input": INPUT,
        "output": OUTPUT,
        "unit": "uV",
        **{key: getattr(decoder, key) for key in keys},
        "continuous": steps,
    }
