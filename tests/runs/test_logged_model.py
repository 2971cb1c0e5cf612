import json
import re
import subprocess
import sys

import numpy as np
import pytest
import yaml

import mi_lightning as mi
from mi_lightning.runs import logged_model, store

IN_A_NEW_PROCESS = """
import json, sys, mlflow, numpy
mlflow.set_tracking_uri(sys.argv[1])
mlflow.register_model(f"runs:/{sys.argv[2]}/decoder", "hands")
model = mlflow.pyfunc.load_model("models:/hands/1")
print(json.dumps({
    "table": model.predict(numpy.load("x.npy")).to_dict("list"),
    "input": model.metadata.signature.inputs.inputs[0].shape,
    "output": model.metadata.signature.outputs.input_names(),
    "about": model.metadata.metadata,
    "lightning": "lightning" in sys.modules,
}))
"""


@pytest.mark.slow
def test_each_fit_logs_a_model_that_registers_and_loads_elsewhere(tmp_path):
    keys = ["data.n_subjects=2", "data.n_trials=6", "data.n_channels=3", "trainer.max_epochs=1"]
    run = mi.run([f"run_dir={tmp_path / 'run'}", f"tracking.uri={tmp_path}", *keys])
    state = json.loads((run.run_dir / "mlflow.json").read_text())
    logged = store.connect(state["uri"]).search_logged_models([state["experiment_id"]])
    assert {m.source_run_id for m in logged} == {state["runs"][fit.name] for fit in run.fits}
    assert not list(tmp_path.rglob("*.pkl"))

    x = np.random.default_rng(0).normal(0, 10, (5, 3, 512)).astype(np.float32)
    np.save(tmp_path / "x.npy", x)
    fit = run.fits[1]
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, state["uri"], state["runs"][fit.name]]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path).splitlines()[-1])
    decoder = mi.Decoder.load(fit.decoder_path)
    assert found["input"] == [-1, 3, 512]
    assert found["output"] == list(found["table"]) == ["predicted", "p_left_hand", "p_right_hand"]
    assert found["about"]["channels"] == ["C3", "Cz", "C4"]
    assert found["table"]["predicted"] == decoder.predict(x).tolist()
    np.testing.assert_allclose(found["table"]["p_left_hand"], decoder.predict_proba(x)[:, 0], 1e-5)
    assert not found["lightning"]


def test_a_models_files_say_what_those_of_mlflows_own_saving_do(tmp_path):
    import mlflow.pyfunc
    from mlflow.models import Model, ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    (tmp_path / "decoder.pt").write_bytes(b"weights")
    about = {"channels": ["Cz"], "classes": ["é", "b"], "sfreq": 128.0, "tmin": 0.0}
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    logged_model.write_model(tmp_path / "decoder.pt", about | {"n_times": 9}, ours, "m-1", "1")
    mlflow.pyfunc.save_model(
        str(theirs),
        loader_module=logged_model.__name__,
        data_path=str(tmp_path / "decoder.pt"),
        pip_requirements=(ours / "requirements.txt").read_text().split(),
        model_config={"trust_code": False},
    )

    def read(folder, name):
        without_pins = re.sub(r"(pip|setuptools|wheel)[<=]=\S+", r"\1", (folder / name).read_text())
        return yaml.safe_load(without_pins)

    for name in ("conda.yaml", "python_env.yaml", "requirements.txt"):
        assert read(ours, name) == read(theirs, name)
    found, expected = (read(f, "MLmodel")["flavors"]["python_function"] for f in (ours, theirs))
    assert found == {key: value for key, value in expected.items() if value}
    model = Model.load(ours)
    assert (model.metadata, model.model_id, model.run_id) == (about, "m-1", "1")
    assert model.signature == ModelSignature(
        Schema([TensorSpec(np.dtype("float32"), (-1, 1, 9))]),
        Schema(
            [ColSpec("string", "predicted"), ColSpec("double", "p_é"), ColSpec("double", "p_b")]
        ),
    )
