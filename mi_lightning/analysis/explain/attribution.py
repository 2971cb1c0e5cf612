"""Computes which electrodes and times drive a network's decision.

Gradients are taken back through the decoder's preprocessing, so the maps refer to the real
electrodes even if a step mixes them.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.pipeline import is_user_step
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.errors import UserError, import_extra
from mi_lightning.models.network import Network

INTEGRATION_STEPS = 32  # The number of points on the path of integrated gradients.
BATCH = 32  # The number of trials that are processed at once.

# The term (space, time) maps a trial x to space @ x @ time. If time is None, it gives space @ x.
_LinearTerm = tuple[np.ndarray, np.ndarray | None]


class DifferentiableDecoder(nn.Module):
    """A decoder's fitted preprocessing and its network, as one torch module.

    Each fitted step is affine (linear plus an offset). So each is rewritten as matrix products in
    torch, through which gradients can be computed.

    Args:
        steps: The decoder's fitted steps.
        network: The network that follows them.
        session: One session's trials, of shape (trial, channel, time). A transductive or causal
            alignment depends on them.

    Attributes:
        deviation: The standard deviation of each electrode in the session, of shape (channel, 1).
    """

    def __init__(self, steps: Sequence[Step], network: Network, session: np.ndarray) -> None:
        super().__init__()
        self.network = network
        self.device = next(network.parameters()).device
        self.deviation = self.tensor(np.sqrt(session.var(2).mean(0))[:, None])
        self.affine: list[tuple[list[tuple[Tensor, Tensor | None]], Tensor]] = []
        for step in steps:
            after = step(session)
            terms = [
                (self.tensor(space), None if time is None else self.tensor(time))
                for space, time in _linear_terms(step, session, after)
            ]
            offset = step.offset[:, None] if isinstance(step, SpatialMap) else np.zeros(1)
            self.affine.append((terms, self.tensor(offset)))
            session = after

    def tensor(self, array: np.ndarray) -> Tensor:
        """Copy an array to a float32 tensor on the network's device."""
        return torch.from_numpy(np.array(array, np.float32, order="C")).to(self.device)

    def preprocess(self, x: Tensor) -> Tensor:
        """Apply the fitted preprocessing steps to trials of shape (trial, channel, time)."""
        for terms, offset in self.affine:
            result = offset
            for space, time in terms:
                result = result + (space @ x if time is None else space @ x @ time)
            x = result
        return x

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits minus their mean over the classes, of shape (trial, class).

        The mean is removed because a change that moves all logits equally cannot affect the
        decision.
        """
        logits = self.network(self.preprocess(x))
        return logits - logits.mean(1, keepdim=True)


def _linear_terms(step: Step, before: np.ndarray, after: np.ndarray) -> list[_LinearTerm]:
    """Return matrices that reproduce a fitted preprocessing step, apart from its offset.

    The result is a list of pairs (space, time). The step maps a trial x to the sum of `space @ x @
    time` over the pairs. If `time` is None, that term is `space @ x`.

    Args:
        step: The fitted step.
        before: A session's trials before the step, of shape (trial, channel, time).
        after: The same trials after the step.

    Raises:
        UserError: If the step is one of the user's own, which need not be linear.
    """
    _, n_chans, n_times = before.shape
    if is_user_step(step):
        raise UserError(
            f"Gradients cannot be computed through your preprocessing step {type(step).__name__}, "
            "so explain cannot trace the network's decisions to the electrodes. Your own step is "
            "supported only if it learns nothing from the data, and comes before every step that "
            "does learn. Move or remove your step and train again, or use `mi-lightning audit`, "
            "which needs no gradients."
        )
    if isinstance(step, SpatialMap):
        return [(step.matrix, None)]
    if isinstance(step, Filter):
        return [(np.eye(n_chans), step(np.eye(n_times)))]
    if isinstance(step, AlignCausal):
        # This alignment's matrices change with each trial. Use those from the session's end.
        session_state = step.start_session()
        session_state(before)
        return list(
            zip(session_state.matrices(), step.bands(np.eye(n_times)[None])[0], strict=True)
        )
    # Any other step mixes the channels, and least squares recovers its matrix.
    inputs, outputs = (np.hstack(list(x[:BATCH])).T.astype(float) for x in (before, after))
    return [(np.linalg.lstsq(inputs, outputs, rcond=1e-5)[0].T, None)]


def attribute(
    model: DifferentiableDecoder, trials: np.ndarray, y: np.ndarray, baselines: np.ndarray
) -> dict[str, np.ndarray]:
    """Compute how much each electrode and time contributes to the logit of a trial's true class.

    Args:
        model: The decoder to explain.
        trials: The trials, of shape (trial, channel, time).
        y: The index of each trial's true class.
        baselines: For each trial, the signal from which integrated gradients start.

    Returns:
        The maps by method. "saliency" and "integrated_gradients" have the shape (trial, channel,
        time). If the network offers them, "cam" (Grad-CAM) and "attention" have the shape (trial,
        time), and "feature_attention" has the shape (trial, feature). Only integrated gradients can
        be negative.
    """
    captum = import_extra("captum.attr", "explain")
    x = model.tensor(trials).requires_grad_()
    target = torch.tensor(y, dtype=torch.int64, device=model.device)
    # cuDNN has no backward pass for an LSTM in eval mode, and its kernels do not repeat exactly.
    with torch.backends.cudnn.flags(enabled=False):
        maps = {
            # Without scaling, an electrode with a weak signal would seem to matter the most.
            "saliency": captum.Saliency(model).attribute(x, target) * model.deviation,
            "integrated_gradients": captum.IntegratedGradients(model).attribute(
                x,
                model.tensor(baselines),
                target,
                n_steps=INTEGRATION_STEPS,
                internal_batch_size=max(len(x), 64),
            ),
        }
        layer = model.network.cam_layer
        if layer is not None:
            cam = captum.LayerGradCam(model, layer).attribute(x, target, relu_attributions=True)
            maps["cam"] = F.interpolate(cam, x.shape[2], mode="linear")[:, 0]
    with torch.no_grad():
        attention = model.network.attention_maps(model.preprocess(x))
    if "time" in attention:
        weights = F.interpolate(attention["time"][:, None], x.shape[2], mode="nearest-exact")[:, 0]
        maps["attention"] = weights
    if "feature" in attention:
        maps["feature_attention"] = attention["feature"]
    return {name: values.detach().float().cpu().numpy() for name, values in maps.items()}
