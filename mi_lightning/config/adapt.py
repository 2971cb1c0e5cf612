"""This module defines the `adapt` settings, with which a decoder adjusts to a new EEG session.

Their defaults are in `conf/adapt/`.
"""

from typing import Annotated, Literal

from pydantic import Field

from mi_lightning.config.section import Section, Weight


class Adapt(Section):
    """How a decoder corrects each trial's logits from the session's earlier, unlabelled trials.

    There are two corrections. Centring subtracts the mean of the earlier logits. Blending moves
    the logits towards those that the trial's covariance predicts.
    """

    name: Literal["causal"]
    """The kind of adaptation. `causal` never reads a later trial, so it also works live."""
    limit: Weight | None
    """The largest shift that centring may make, in standard deviations of the earlier logits.
    Null sets no limit, which assumes that the classes are balanced."""
    blend: Annotated[float, Field(ge=0, le=1)]
    """The share of each logit that is replaced by the value predicted from the trial's covariance.
    0 turns blending off."""
    prior: Weight
    """The number of trials after which the corrections have half their strength. After n trials,
    both are multiplied by n / (n + prior)."""
    memory: Annotated[int, Field(ge=2, le=2000)]
    """The number of recent trials to learn from. Older trials are forgotten."""
