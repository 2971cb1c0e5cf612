"""This module defines the `data` keys of the public data sets that are read through MOABB."""

from difflib import get_close_matches
from typing import Any, Literal, Self

from pydantic import ConfigDict, ValidationError, model_validator

from mi_lightning.config.section import Name
from mi_lightning.config.selection import AbsolutePath, Selection

# An unknown key that is at least this similar to one of ours is taken for a misspelling.
_MISSPELLING_SIMILARITY = 0.75


class Moabb(Selection):
    """A public data set that MOABB downloads and reads.

    Any other key under `data` goes to the set's constructor, and is checked once MOABB is imported.
    """

    model_config = ConfigDict(extra="allow")

    source: Literal["moabb"]
    """The kind of source. `data=moabb` sets it, and so do presets such as `data=bci2a`."""
    name: Name
    """The name of the data set's class in MOABB, such as `BNCI2014_001`."""
    path: AbsolutePath | None = None
    """The MNE data folder, which holds the downloaded files. Null is `MNE_DATA` if that is set,
    and otherwise `~/mne_data`."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The `data.*` keys that this class does not define. They go to MOABB's constructor."""
        return dict(self.model_extra or {})

    @model_validator(mode="after")
    def _refuse_misspelt_keys(self) -> Self:
        """Refuse an extra key that looks like a misspelt field, such as `subjcts` for `subjects`.

        The other extra keys are checked later, because that needs the slow import of MOABB.
        """
        for key, value in self.arguments.items():
            if get_close_matches(key, type(self).model_fields, cutoff=_MISSPELLING_SIMILARITY):
                raise ValidationError.from_exception_data(
                    "data", [{"type": "extra_forbidden", "loc": (key,), "input": value}]
                )
        return self
