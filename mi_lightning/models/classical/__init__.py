"""Classical models: features, a reduction and a classifier, all kept as plain arrays."""

from mi_lightning.models.classical.fitting import fit_classical
from mi_lightning.models.classical.pipeline import Classical

__all__ = ["Classical", "fit_classical"]
