"""A run of a classical model starts quickly, because it imports no torch."""

import subprocess
import sys

import pytest

from mi_lightning.config import catalog
from mi_lightning.config.compose import compose
from mi_lightning.config.registry import AUGMENTATIONS

WITHOUT_TORCH = """
import sys
from mi_lightning.startup import tune_process
tune_process()
import mi_lightning as mi
from mi_lightning.experiment import job
from mi_lightning.runs import store
job.write_run_figures = job.Job.end = store.check = lambda *_: None
for _ in ("trained", "reused"):
    run = mi.run("model=csp_lda data.n_subjects=1 data.n_trials=6 data.n_channels=3")
from moabb.datasets.utils import dataset_list
assert run.metrics and dataset_list
print(*{"torch", "pyriemann", "optuna"} & set(sys.modules))

import moabb, types
sys.modules["moabb.benchmark"] = types.SimpleNamespace(benchmark=lambda paradigms: print(paradigms))
moabb.benchmark(paradigms="called")
"""


def test_a_classical_run_and_moabbs_data_sets_import_no_torch(tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path, text=True
    )
    assert printed.split() == ["called"]


@pytest.mark.parametrize("name", catalog.builtin_classes("augmentation"))
def test_an_augmentations_defaults_are_those_of_its_class(name):
    found = compose([f"augment={name}"]).augment[name]
    assert repr(found) == repr(AUGMENTATIONS.complete(name, {}, name))
