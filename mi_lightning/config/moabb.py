"""The keys of MOABB's data sets."""

from typing import Literal

from mi_lightning.config.section import Name
from mi_lightning.config.selection import AbsolutePath, Selection


class Moabb(Selection):
    source: Literal["moabb"]
    name: Name
    path: AbsolutePath | None = None  # the MNE data folder
