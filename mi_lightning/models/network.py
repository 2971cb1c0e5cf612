"""This module defines `Network`, the interface between a network and the rest of the package."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mi_lightning.errors import UserError
from mi_lightning.models.layers.attention import Attention, record_attention


class Network(nn.Module):
    """The base class of networks, which map trials (batch, channel, time) to logits (batch, class).

    A subclass must define `features` and set `head`. It may also override these hooks:

    - `own_losses`, to add terms to the training loss.
    - `constrain`, to limit the weights after each optimiser step.
    - `attention_parameters` and `attention_maps`, to expose its attention.
    - `cam_layer`, to let `mi-lightning explain` compute Grad-CAM.

    The constructor may have any of the arguments `n_chans`, `n_times`, `n_outputs`, `sfreq`,
    `ch_names` and `chs_info`, whose values come from the data. Its other arguments become config
    keys under `model`. A decoder stores only the constructor's arguments and the `state_dict`, so
    every random or learned tensor must be a parameter or a persistent buffer.

    Attributes:
        head: The module that maps features (batch, feature) to logits (batch, class).
        n_features: The number of features. For a user's Python class, `models.create` measures it.
        recipe: The name and arguments with which `models.create` can build this network again. It
            is None for a network that was constructed directly.
        pretrained_names: The names of the parameters that came from `model.pretrained`.
        notes: Sentences that tell the user how the network was built.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> import mi_lightning as mi
        >>> class PowerNet(mi.Network):
        ...     def __init__(self, n_chans, n_outputs, width: int = 8):
        ...         super().__init__()
        ...         self.conv = nn.Conv1d(n_chans, width, 25)
        ...         self.head = nn.Linear(width, n_outputs)
        ...
        ...     def features(self, x):
        ...         return self.conv(x).square().mean(2).log1p()
        >>> PowerNet(n_chans=3, n_outputs=2)(torch.randn(4, 3, 250)).shape
        torch.Size([4, 2])
    """

    n_features: int
    head: nn.Module
    recipe: dict[str, Any] | None = None
    pretrained_names: Sequence[str] = ()
    notes: Sequence[str] = ()

    def features(self, x: Tensor) -> Tensor:
        """Return each trial's feature vector. Every subclass must define this method.

        The classifier at the end of the network, `self.head`, turns these features into logits.

        Args:
            x: The preprocessed trials, (batch, channel, time).

        Returns:
            The features, (batch, feature).

        Example:
            >>> import torch
            >>> from mi_lightning.models import create
            >>> network = create("eegnet", n_chans=3, n_times=256, n_outputs=2, sfreq=250)
            >>> network.features(torch.randn(4, 3, 256)).shape
            torch.Size([4, 128])
        """
        raise NotImplementedError

    def features_and_logits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features and the logits from one pass. Training calls this, not `forward`.

        Args:
            x: The preprocessed trials, (batch, channel, time).

        Returns:
            The features (batch, feature) and the logits (batch, class).

        Example:
            >>> import torch
            >>> from mi_lightning.models import create
            >>> network = create("eegnet", n_chans=3, n_times=256, n_outputs=2, sfreq=250)
            >>> features, logits = network.features_and_logits(torch.randn(4, 3, 256))
            >>> features.shape, logits.shape
            (torch.Size([4, 128]), torch.Size([4, 2]))
        """
        z = self.features(x)
        return z, self.head(z)

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits, whose softmax gives the probability of each class.

        Args:
            x: The preprocessed trials, (batch, channel, time).

        Returns:
            The logits, (batch, class).

        Example:
            >>> import torch
            >>> from mi_lightning.models import create
            >>> network = create("eegnet", n_chans=3, n_times=256, n_outputs=2, sfreq=250)
            >>> network(torch.randn(4, 3, 256)).shape
            torch.Size([4, 2])
        """
        _, logits = self.features_and_logits(x)
        return logits

    def own_losses(self, z: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Return the terms that this network adds to the cross-entropy. By default there are none.

        Args:
            z: The features of a training batch, (batch, feature).
            target: The true classes as probabilities, (batch, class). The rows are one-hot, unless
                the trials were blended, as the objective `mixup` does.

        Returns:
            A dict from the name that is logged to a scalar loss. Training adds each loss unchanged,
            so multiply it by its weight here.

        Example:
            >>> import torch
            >>> import mi_lightning as mi
            >>> class SmallFeatures(mi.Network):
            ...     def own_losses(self, z, target):
            ...         return {"feature_size": 0.01 * z.square().mean()}
            >>> SmallFeatures().own_losses(torch.ones(2, 8), torch.eye(2))
            {'feature_size': tensor(0.0100)}
        """
        return {}

    def constrain(self) -> None:
        """Limit the weights in place. Training calls this after each optimiser step.

        By default it does nothing. EEGNet, for example, scales down weights whose L2 norm is too
        large.

        Example:
            >>> from mi_lightning.models import create
            >>> network = create("eegnet", n_chans=3, n_times=256, n_outputs=2, sfreq=250)
            >>> network.constrain()
            >>> round(network.head.weight[0].norm().item(), 2)
            0.25
        """

    def attention_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the attention layers, each only once.

        The settings `objective.penalty.attention` and `optim.attention_grad_scale` apply to these
        parameters. By default, they are the parameters of every layer that subclasses `Attention`.

        Example:
            >>> from mi_lightning.models import create
            >>> network = create("attention_bilstm", n_chans=3, n_times=200, n_outputs=2, sfreq=250)
            >>> len(network.attention_parameters())
            4
        """
        parameters: list[nn.Parameter] = []
        for layer in self.modules():
            if isinstance(layer, Attention):
                parameters.extend(layer.parameters())
        return list(dict.fromkeys(parameters))  # Nested attention layers list a parameter twice.

    def attention_maps(self, x: Tensor) -> dict[str, Tensor]:
        """Run the network, and return its attention weights for each trial.

        By default, the weights are averaged over the heads, queries and `Attention` layers.

        Args:
            x: The preprocessed trials, (batch, channel, time).

        Returns:
            A dict of weights (batch, n) whose rows sum to one. Under "time", the n columns are
            equal parts of the trial. Under "feature", they are learned features. Under "electrode",
            they are the input's channels. The dict has only the keys that apply, and is empty for a
            network without attention.

        Example:
            >>> import torch
            >>> from mi_lightning.models import create
            >>> network = create("attention_bilstm", n_chans=3, n_times=200, n_outputs=2, sfreq=250)
            >>> network.attention_maps(torch.randn(4, 3, 200))["time"].shape
            torch.Size([4, 10])
        """
        with record_attention(self) as maps:
            self(x)
        return {axis: torch.stack(weights).mean(0) for axis, weights in maps.items()}

    @property
    def cam_layer(self) -> nn.Module | None:
        """The layer whose output Grad-CAM uses to show which times matter, or None to skip it.

        The output must be (batch, feature map, time step).

        The layer is usually the last convolutional block. By default it is None.

        Example:
            >>> from mi_lightning.models import create
            >>> network = create("eegnet", n_chans=3, n_times=256, n_outputs=2, sfreq=250)
            >>> network.cam_layer is network.front
            True
        """
        return None


def require_length(n_times: int, minimum: int) -> None:
    """Check that the trials are long enough for a network. Call this in the network's constructor.

    Args:
        n_times: The number of samples in a trial.
        minimum: The smallest number of samples that the network can process.

    Raises:
        UserError: If the trials are too short. The message tells the user what to change.

    Example:
        >>> require_length(1000, minimum=64)
        >>> require_length(50, minimum=64)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        mi_lightning.errors.UserError: This network needs trials of at least 64 samples, but ...
    """
    if n_times < minimum:
        raise UserError(
            f"This network needs trials of at least {minimum} samples, but these trials have only "
            f"{n_times}. Make the trials longer with data.tmin and data.tmax, raise data.resample, "
            "or make the model's pooling sizes smaller."
        )


@torch.no_grad()
def limit_norm(weight: Tensor, limit: float | None) -> None:
    """Scale down, in place, the weights of each output unit whose L2 norm exceeds `limit`.

    Args:
        weight: A layer's weights, (output unit, ...).
        limit: The largest L2 norm that one unit's weights may have. None means no limit.
    """
    if limit is not None:
        weight.renorm_(p=2, dim=0, maxnorm=limit)
