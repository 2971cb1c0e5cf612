"""A decoder as an MLflow model. MLflow loads it through this module, so nothing is pickled."""

import json
import shutil
import tempfile
import warnings
from contextlib import suppress
from copy import copy
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

_REQUIREMENTS = ("mi-lightning", "mlflow", "torch", "numpy", "scipy")
_ENVIRONMENT = ("requirements.txt", "conda.yaml", "python_env.yaml")
_SIGNAL = ("channels", "classes", "sfreq", "tmin", "n_times")


def log_model(
    client: Any, experiment_id: str, run_id: str, decoder_path: Path, data: dict[str, Any]
) -> None:
    """`data` is that part of run.json, which spares opening the decoder."""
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
    described, files = _description(json.dumps({key: data[key] for key in _SIGNAL}))
    model = copy(described)
    model.run_id, model.model_id, model.model_uuid = run_id, model_id, uuid4().hex
    model.model_size_bytes = decoder_path.stat().st_size
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        Path(folder, "data").mkdir()
        shutil.copyfile(decoder_path, Path(folder, "data/decoder.pt"))
        model.save(str(Path(folder, "MLmodel")))
        client.log_model_artifacts(model_id, folder)


@lru_cache(maxsize=16)
def _description(signal: str) -> tuple[Any, dict[str, bytes]]:
    """MLflow's model and its environment's files. They take long to make, and fits share them."""
    import mlflow.pyfunc
    import numpy as np
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    data, model = json.loads(signal), Model()
    trials = TensorSpec(np.dtype("float32"), (-1, len(data["channels"]), data.pop("n_times")))
    columns = [ColSpec("double", f"p_{name}") for name in data["classes"]]
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    with tempfile.TemporaryDirectory() as folder:
        (stand_in := Path(folder, "decoder.pt")).touch()
        mlflow.pyfunc.save_model(
            str(saved := Path(folder, "model")),
            loader_module=__name__,
            data_path=str(stand_in),
            mlflow_model=model,
            signature=ModelSignature(
                Schema([trials]), Schema([ColSpec("string", "predicted"), *columns])
            ),
            # Listed, because MLflow would otherwise load the model in a new process to find them.
            pip_requirements=[f"{name}=={version(name).split('+')[0]}" for name in _REQUIREMENTS],
            metadata=data,
            model_config={"trust_code": False},
        )
        # By name, since MLflow also copies in the working folder's uv.lock and pyproject.toml.
        return model, {name: (saved / name).read_bytes() for name in _ENVIRONMENT}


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
