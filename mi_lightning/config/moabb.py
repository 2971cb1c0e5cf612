"""The keys of MOABB's data sets."""

from difflib import get_close_matches
from typing import Any, Literal, Self

from pydantic import ConfigDict, ValidationError, model_validator

from mi_lightning.config.section import Name
from mi_lightning.config.selection import AbsolutePath, Selection


class Moabb(Selection):
    """Any other key is an argument of the set's constructor, checked once MOABB is imported."""

    model_config = ConfigDict(extra="allow")

    source: Literal["moabb"]
    name: Name
    path: AbsolutePath | None = None  # the MNE data folder

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @model_validator(mode="after")
    def _none_of_ours_misspelt(self) -> Self:
        """That much can be said without the seconds that the import takes."""
        for key, value in self.arguments.items():
            if get_close_matches(key, type(self).model_fields, cutoff=0.75):
                raise ValidationError.from_exception_data(
                    "data", [{"type": "extra_forbidden", "loc": (key,), "input": value}]
                )
        return self
