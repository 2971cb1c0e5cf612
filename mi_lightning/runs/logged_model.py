"""A decoder as an MLflow model. MLflow loads it through this module, so nothing is pickled."""

import tempfile
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

_REQUIREMENTS = ("mi-lightning", "mlflow", "torch", "numpy", "scipy")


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


def _upload(
    client: Any, model_id: str, run_id: str, decoder_path: Path, data: dict[str, Any]
) -> None:
    import mlflow.pyfunc
    import numpy as np
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    trials = TensorSpec(np.dtype("float32"), (-1, len(data["channels"]), data["n_times"]))
    columns = [ColSpec("double", f"p_{name}") for name in data["classes"]]
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    with tempfile.TemporaryDirectory() as folder:
        mlflow.pyfunc.save_model(
            folder,
            loader_module=__name__,
            data_path=str(decoder_path),
            mlflow_model=Model(run_id=run_id, model_id=model_id),
            signature=ModelSignature(
                Schema([trials]), Schema([ColSpec("string", "predicted"), *columns])
            ),
            # Listed, because MLflow would otherwise load the model in a new process to find them.
            pip_requirements=[f"{name}=={version(name).split('+')[0]}" for name in _REQUIREMENTS],
            metadata={key: data[key] for key in ("channels", "classes", "sfreq", "tmin")},
            model_config={"trust_code": False},
        )
        client.log_model_artifacts(model_id, folder)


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
