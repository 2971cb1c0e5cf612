"""Saves a decoder as an MLflow model, which loads through this module without any pickle."""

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
_INPUT_AND_CLASS_KEYS = ("channels", "classes", "sfreq", "tmin", "n_times")


def write_model(
    decoder_path: Path, data: dict[str, Any], folder: Path, model_id: str, run_id: str
) -> None:
    """Write the files of one logged model.

    `mlflow.pyfunc.save_model` writes the same files, but takes a second or two for each model.

    Args:
        decoder_path: The decoder's file.
        data: The decoder's `channels`, `classes`, `sfreq`, `tmin` and `n_times`. They are passed
            in so that the decoder need not be opened.
        folder: Where the files go.
        model_id: MLflow's ID of the model.
        run_id: MLflow's ID of the run that made it.
    """
    identity = {
        "model_id": model_id,
        "model_size_bytes": decoder_path.stat().st_size,
        "model_uuid": uuid4().hex,
        "run_id": run_id,
        "utc_time_created": datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S.%f"),
    }
    shared = _shared_mlmodel_text(json.dumps({key: data[key] for key in _INPUT_AND_CLASS_KEYS}))
    (folder / "data").mkdir(parents=True)
    shutil.copyfile(decoder_path, folder / "data/decoder.pt")
    files = _environment_files() | {"MLmodel": shared + yaml.safe_dump(identity)}
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")


@lru_cache(maxsize=16)
def _shared_mlmodel_text(data_json: str) -> str:
    """Return the part of MLflow's MLmodel file that all decoders for the same data share.

    The data's description is passed as JSON, because a dict cannot be a key of the cache.
    """
    data = json.loads(data_json)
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
def _environment_files() -> dict[str, str]:
    """Return the text of each file that lists the packages a model needs, by the file's name."""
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


class _PyfuncModel:
    """Wraps a trained EEG `Decoder` in the interface that `mlflow.pyfunc` expects of a model."""

    def __init__(self, decoder: Any) -> None:
        self.decoder = decoder

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Return a table with each trial's predicted class and its probability for each class.

        Args:
            model_input: Trials of shape (trial, channel, time), as for `Decoder.predict_table`.
            params: Ignored. MLflow passes it to every model.
        """
        return self.decoder.predict_table(model_input).loc[:, "predicted":]

    def get_raw_model(self) -> Any:
        """Return the `Decoder` itself."""
        return self.decoder


def _load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> _PyfuncModel:
    """Load the decoder at `path` for `mlflow.pyfunc.load_model`.

    MLflow calls this function by name, and every logged model stores this module's name. So the
    function and the module must not be renamed or moved. The user's Python classes are imported
    only if `model_config` sets `trust_code`.
    """
    from mi_lightning.decoding.decoder import Decoder

    trust_code = (model_config or {}).get("trust_code") is True
    return _PyfuncModel(Decoder.load(path, trust_code=trust_code))
