"""A decoder as an MLflow model. MLflow loads it through this module, so nothing is pickled."""

import json
import platform
import shutil
import tempfile
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

import yaml

_REQUIREMENTS = ("mi-lightning", "mlflow", "torch", "numpy", "scipy")
_SIGNAL = ("channels", "classes", "sfreq", "tmin", "n_times")


def log_model(
    client: Any, experiment_id: str, run_id: str, decoder_path: Path, data: dict[str, Any]
) -> None:
    """Log a decoder as an output of a run, through MLflow's client. See `write_model`."""
    from mlflow.entities import LoggedModelOutput

    model_id = client.create_logged_model(experiment_id, "decoder", run_id).model_id
    try:
        _upload(client, model_id, run_id, decoder_path, data)
        client.finalize_logged_model(model_id, "READY")
        # A fit that is given more epochs logs again, and `runs:/ID/decoder` means the highest step.
        earlier = client.get_run(run_id).outputs
        step = len(earlier.model_outputs) if earlier else 0
        client.log_outputs(run_id, [LoggedModelOutput(model_id, step)])
    except Exception:
        with suppress(Exception):  # or each attempt would leave an empty model in the list
            client.delete_logged_model(model_id)
        raise


def delete_unfinished(client: Any, experiment_id: str, run_id: str) -> None:
    """A kill can leave a model that is no output of its run, and `register_model` fails on that."""
    outputs = client.get_run(run_id).outputs
    finished = {output.model_id for output in outputs.model_outputs} if outputs else set()
    query = f"source_run_id = '{run_id}' AND name = 'decoder'"
    for model in client.search_logged_models([experiment_id], query):
        if model.model_id not in finished:
            client.delete_logged_model(model.model_id)


def _upload(
    client: Any, model_id: str, run_id: str, decoder_path: Path, data: dict[str, Any]
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_model(decoder_path, data, Path(folder), model_id, run_id)
        client.log_model_artifacts(model_id, folder)


def write_model(
    decoder_path: Path, data: dict[str, Any], folder: Path, model_id: str, run_id: str
) -> None:
    """Write the files of one logged model.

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
    }
    shared = _description(json.dumps({key: data[key] for key in _SIGNAL}))
    (folder / "data").mkdir(parents=True)
    shutil.copyfile(decoder_path, folder / "data/decoder.pt")
    for name, text in (_environment() | {"MLmodel": shared + yaml.safe_dump(own)}).items():
        (folder / name).write_text(text, "utf-8")


@lru_cache(maxsize=16)
def _description(signal: str) -> str:
    """The part of the MLmodel file that all fits on this signal share."""
    import mlflow.pyfunc
    import numpy as np
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    data = json.loads(signal)
    trials = TensorSpec(np.dtype("float32"), (-1, len(data["channels"]), data.pop("n_times")))
    columns = [ColSpec("double", f"p_{name}") for name in data["classes"]]
    signature = ModelSignature(Schema([trials]), Schema([ColSpec("string", "predicted"), *columns]))
    model = Model(signature=signature, metadata=data)
    mlflow.pyfunc.add_to_model(
        model,
        loader_module=__name__,
        data="data/decoder.pt",
        conda_env="conda.yaml",
        python_env="python_env.yaml",
        model_config={"trust_code": False},
    )
    own = ("model_id", "model_size_bytes", "model_uuid", "run_id")
    return yaml.safe_dump({key: value for key, value in model.to_dict().items() if key not in own})


@lru_cache(maxsize=1)
def _environment() -> dict[str, str]:
    """The files that say what a model needs. MLflow's `save_model` takes a second to write them."""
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
