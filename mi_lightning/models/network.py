"""What training, decoding and analysis may ask of any network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import Attention, recording


class Network(nn.Module):
    """Maps trials (batch, channel, time) to logits. Subclasses supply `features` and `head`."""

    n_features: int
    head: nn.Module  # (batch, n_features) to logits
    recipe: dict[str, Any] | None = None  # the name and arguments that `models.create` was given
    body: Sequence[str] = ()  # the names of the parameters that `model.pretrained` has loaded
    notes: Sequence[str] = ()  # what the user should be told about how it was built

    def features(self, x: Tensor) -> Tensor:
        """(batch, n_features)."""
        raise NotImplementedError

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self.features(x)
        return z, self.head(z)

    def forward(self, x: Tensor) -> Tensor:
        return self.features_and_logits(x)[1]

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Weighted terms to add to the cross-entropy. `target` is (batch, class), maybe soft."""
        return {}

    def constrain(self) -> None:
        """Apply the max-norm limits in place, after an optimiser step."""

    def attention_parameters(self) -> list[nn.Parameter]:
        layers = [layer for layer in self.modules() if isinstance(layer, Attention)]
        return list(dict.fromkeys(p for layer in layers for p in layer.parameters()))

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        """Weights (batch, n) that sum to one, averaged over heads, queries and layers.

        "time" is over equal slices of the window, "feature" over learned features, and "electrode"
        over the input's channels.
        """
        with recording(self) as maps:
            self(x)
        return {axis: torch.stack(weights).mean(0) for axis, weights in maps.items()}

    @property
    def cam_layer(self) -> nn.Module | None:
        """The module that gives the last convolutional (batch, map, step) output, for Grad-CAM."""
        return None


def require_length(n_times: int, minimum: int) -> None:
    if n_times < minimum:
        raise UserError(
            f"This network needs trials of at least {minimum} samples, but these have {n_times}. "
            "Widen data.tmin to data.tmax, raise data.resample, or shorten the model's pools."
        )


@torch.no_grad()
def limit_norm(weight: Tensor, limit: float | None) -> None:
    """Shrink each output unit's weights, if need be, to an L2 norm of `limit`."""
    if limit is not None:
        weight.renorm_(2, 0, limit)
