"""Gradients of a network's decision, taken back through preprocessing to the electrodes."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.filters import Filter
from mi_lightning.data.preprocessing.pipeline import is_own
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.errors import UserError, import_extra
from mi_lightning.models.network import Network

STEPS = 32  # along the path of integrated gradients
BATCH = 32


class FromElectrodes(nn.Module):
    """A decoder's fitted steps, which are all affine, and then its network.

    `session` is one session's trials, on which a transductive or causal alignment depends.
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
                for space, time in _terms(step, session, after)
            ]
            offset = step.offset[:, None] if isinstance(step, SpatialMap) else np.zeros(1)
            self.affine.append((terms, self.tensor(offset)))
            session = after

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(array, np.float32, order="C")).to(self.device)

    def preprocess(self, x: Tensor) -> Tensor:
        for terms, offset in self.affine:
            x = sum(
                (space @ x if time is None else space @ x @ time for space, time in terms), offset
            )
        return x

    def forward(self, x: Tensor) -> Tensor:
        """Each class's logit over their mean, since what moves them all alike decides nothing."""
        logits = self.network(self.preprocess(x))
        return logits - logits.mean(1, keepdim=True)


def _terms(
    step: Step, before: np.ndarray, after: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """The step as a sum of terms, each of which multiplies a trial from the left and the right."""
    _, n_chans, n_times = before.shape
    if is_own(step):
        raise UserError(
            f"Gradients cannot be taken back through the step {type(step).__name__}. To explain a "
            "network, such a step must learn nothing and come before those that do."
        )
    if isinstance(step, SpatialMap):
        return [(step.matrix, None)]
    if isinstance(step, Filter):
        return [(np.eye(n_chans), step(np.eye(n_times)))]
    if isinstance(step, AlignCausal):  # with the reference that it has at the session's end
        following = step.start_session()
        following(before)
        return list(zip(following.matrices(), step.bands(np.eye(n_times)[None])[0], strict=True))
    inputs, outputs = (np.hstack(list(x[:BATCH])).T.astype(float) for x in (before, after))
    return [(np.linalg.lstsq(inputs, outputs, rcond=1e-5)[0].T, None)]


def attribute(
    model: FromElectrodes, trials: np.ndarray, y: np.ndarray, baselines: np.ndarray
) -> dict[str, np.ndarray]:
    """For each trial's true class. Only integrated gradients, from `baselines`, have a sign.

    "saliency" and "integrated_gradients" are (trial, channel, time); "cam" and "attention" are
    (trial, time); "feature_attention" is (trial, feature). A network may lack the last three.
    """
    captum = import_extra("captum.attr", "explain")
    x = model.tensor(trials).requires_grad_()
    target = torch.tensor(y, dtype=torch.int64, device=model.device)
    # cuDNN has no backward pass for an LSTM in eval mode, and its kernels do not repeat exactly.
    with torch.backends.cudnn.flags(enabled=False):
        maps = {
            # Per microvolt, a quiet electrode would seem to matter more than a loud one.
            "saliency": captum.Saliency(model).attribute(x, target) * model.deviation,
            "integrated_gradients": captum.IntegratedGradients(model).attribute(
                x,
                model.tensor(baselines),
                target,
                n_steps=STEPS,
                internal_batch_size=max(len(x), 64),
            ),
        }
        if (layer := model.network.cam_layer) is not None:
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
