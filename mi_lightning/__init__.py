"""Train, tune and compare motor-imagery EEG decoders.

The names in `__all__`, and `models.create`, are the public API. They load on first use, so that
importing the package costs nothing.
"""

import time
from importlib import import_module
from typing import Any

from mi_lightning.errors import UserError

__all__ = [
    "Classifier",
    "Decoder",
    "EEGDataModule",
    "EEGModule",
    "Network",
    "Objective",
    "Step",
    "UserError",
    "models",
    "run",
]

_IMPORTED_AT = time.time()  # a file that is newer may not be the code that runs
_HOMES = {
    "Classifier": "training.classifier",
    "Decoder": "decoding.decoder",
    "EEGDataModule": "training.datamodule",
    "EEGModule": "training.module",
    "Network": "models.network",
    "Objective": "training.objectives.objective",
    "Step": "data.preprocessing.step",
    "run": "experiment.run",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module(f"{__name__}.models")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
