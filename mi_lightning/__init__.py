"""Train, tune and compare motor-imagery EEG decoders.

The names in `__all__`, and `models.create`, are the public API. They load on first use, so that
importing the package costs nothing.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mi_lightning.errors import UserError

__version__ = "0.3.0"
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

_IMPORTED_AT = time.time()  # A source file that is newer than this may not be the code that runs.
_MODULE_OF = {
    "Classifier": "training.classifier",
    "Decoder": "decoding.decoder",
    "EEGDataModule": "training.datamodule",
    "EEGModule": "training.module",
    "Network": "models.network",
    "Objective": "training.objectives.objective",
    "Step": "data.preprocessing.step",
    "run": "experiment.run",
}

# Editors and mypy read the first branch, and so know each name's type. Python runs the second.
if TYPE_CHECKING:
    from mi_lightning import models
    from mi_lightning.data.preprocessing.step import Step
    from mi_lightning.decoding.decoder import Decoder
    from mi_lightning.experiment.run import run
    from mi_lightning.models.network import Network
    from mi_lightning.training.classifier import Classifier
    from mi_lightning.training.datamodule import EEGDataModule
    from mi_lightning.training.module import EEGModule
    from mi_lightning.training.objectives.objective import Objective
else:

    def __getattr__(name: str) -> Any:
        """Import a public name when it is first used."""
        if name == "models":
            return import_module(f"{__name__}.models")
        if name in _MODULE_OF:
            return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        """List the public names too, so that a notebook can complete them before their import."""
        return sorted({*globals(), *__all__})
