"""How a decoder adapts as it is used. The values, and what they mean, are in `conf/adapt/`."""

from typing import Annotated, Literal

from pydantic import Field

from mi_lightning.config.section import Section, Weight


class Adapt(Section):
    name: Literal["causal"]
    limit: Weight | None
    blend: Annotated[float, Field(ge=0, le=1)]
    prior: Weight
    memory: Annotated[int, Field(ge=2, le=2000)]
