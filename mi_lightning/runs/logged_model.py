"""A decoder as an MLflow model. MLflow loads it through this module, so nothing is pickled."""

import json
import platform
import shutil
from datetime import UTC, datetime
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

import yaml

MODEL_NAME = "decoder"
_REQUIREMENTS = ("mi-lightning", "mlflow", "torch", "numpy", "scipy")
_SIGNAL = ("channels", "classes", "sfreq", "tmin", "n_times")


def write_model(
    decoder_path: Path, data: dict[str, Any], folder: Path, model_id: str, run_id: str
) -> None:
    """Write the files of one logged model, as `mlflow.pyfunc.save_model` does in a second or two.

    Args:
        decoder_path: The decoder's file.
        data: That part of run.json, which spares opening the decoder.
        folder: Where the files go.
        model_id: MLflow's ID of the model.
        run_id: MLflow's ID of the run that made it.
    """
    own = {
        "model_id": model_id,
        "model_size_bytes": decoder_path.stat().st_size,
        "model_uuid": uuid4().hex,
        "run_id": run_id,
        "utc_time_created": datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S.%f"),
    }
    shared = _description(json.dumps({key: data[key] for key in _SIGNAL}))
    (folder / "data").mkdir(parents=True)
    shutil.copyfile(decoder_path, folder / "data/decoder.pt")
    for name, text in (_environment() | {"MLmodel": shared + yaml.safe_dump(own)}).items():
        (folder / name).write_text(text, "utf-8")


@lru_cache(maxsize=16)
def _description(signal: str) -> str:
    """The part of the MLmodel file that all fits on this signal share."""
    data = json.loads(signal)
    shape = [-1, len(data["channels"]), data.pop("n_times")]
    inputs = [{"type": "tensor", "tensor-spec": {"dtype": "float32", "shape": shape}}]
    columns = {"predicted": "string"} | {f"p_{name}": "double" for name in data["classes"]}
    outputs = [{"type": kind, "name": name, "required": True} for name, kind in columns.items()]
    flavor = {
        "loader_module": __name__,
        "data": "data/decoder.pt",
        "env": {"conda": "conda.yaml", "virtualenv": "python_env.yaml"},
        "config": {"trust_code": False},
        "python_version": platform.python_version(),
    }
    description = {
        "flavors": {"python_function": flavor},
        "signature": {"inputs": json.dumps(inputs), "outputs": json.dumps(outputs), "params": None},
        "metadata": data,
        "mlflow_version": version("mlflow"),
    }
    return yaml.safe_dump(description)


@lru_cache(maxsize=1)
def _environment() -> dict[str, str]:
    """The files that say what a model needs."""
    python = platform.python_version()
    packages = [f"{name}=={version(name).split('+')[0]}" for name in _REQUIREMENTS]
    conda = {
        "name": "mlflow-env",
        "channels": ["conda-forge"],
        "dependencies": [f"python={python}", "pip", {"pip": packages}],
    }
    virtualenv = {
        "python": python,
        "build_dependencies": ["pip", "setuptools", "wheel"],
        "dependencies": ["-r requirements.txt"],
    }
    return {
        "requirements.txt": "\n".join(packages),
        "conda.yaml": yaml.safe_dump(conda),
        "python_env.yaml": yaml.safe_dump(virtualenv),
    }


class _Model:
    def __init__(self, decoder: Any) -> None:
        self.decoder = decoder

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        return self.decoder.predict_table(model_input).loc[:, "predicted":]

    def get_raw_model(self) -> Any:
        return self.decoder


def _load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> _Model:
    """MLflow calls this by name, and every logged model names this module: neither can move."""
    from mi_lightning.decoding.decoder import Decoder

    return _Model(Decoder.load(path, trust_code=(model_config or {}).get("trust_code") is True))
