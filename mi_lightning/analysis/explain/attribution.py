"""Computes which electrodes and times drive a network's decision.

Gradients are taken back through the decoder's preprocessing, so the maps refer to the real
electrodes even if a step mixes them.
"""

from collections.abc import Sequence
from typing import NamedTuple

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

# A pair (channel_matrix, time_matrix) maps a trial x to channel_matrix @ x @ time_matrix. If the
# time matrix is None, it is left out.
_MatrixPair = tuple[np.ndarray, np.ndarray | None]


class _AffineStep(NamedTuple):
    """A fitted preprocessing step, rewritten as matrix products and an offset.

    Attributes:
        matrix_pairs: Pairs (channel_matrix, time_matrix). The step maps a trial x to the sum of
            `channel_matrix @ x @ time_matrix` over the pairs. A time matrix of None is left out.
        offset: What the step adds to that sum.
    """

    matrix_pairs: list[tuple[Tensor, Tensor | None]]
    offset: Tensor


class DifferentiableDecoder(nn.Module):
    """A decoder's fitted preprocessing and its network, as one torch module.

    Each fitted step is affine (linear plus an offset). So each is rewritten as matrix products in
    torch, through which gradients can be computed.

    Args:
        steps: The decoder's fitted steps.
        network: The network that follows them.
        session: One session's trials, of shape (trial, channel, time). They are needed because
            some steps adapt to the session, such as whitening by the session's own covariance.

    Attributes:
        channel_std: The standard deviation of each electrode in the session, as (channel, 1).
    """

    def __init__(self, steps: Sequence[Step], network: Network, session: np.ndarray) -> None:
        super().__init__()
        self.network = network
        self.device = next(network.parameters()).device
        self.channel_std = self.tensor(np.sqrt(session.var(2).mean(0))[:, None])
        self.affine_steps: list[_AffineStep] = []
        step_input = session
        for step in steps:
            step_output = step(step_input)
            self.affine_steps.append(self._as_affine_step(step, step_input, step_output))
            step_input = step_output

    def _as_affine_step(self, step: Step, before: np.ndarray, after: np.ndarray) -> _AffineStep:
        """Rewrite a fitted preprocessing step as torch matrices and an offset.

        The step maps a trial x to `channel_matrix @ x @ time_matrix`, plus the offset. A step that
        treats frequency bands separately has one such pair of matrices per band, and sums the
        products.

        `before` and `after` are one session's trials, before and after the step. Some steps adapt
        to the session, so their matrices must be worked out from these trials.
        """
        matrix_pairs = []
        for channel_matrix, time_matrix in _step_as_matrices(step, before, after):
            time_tensor = None if time_matrix is None else self.tensor(time_matrix)
            matrix_pairs.append((self.tensor(channel_matrix), time_tensor))
        offset = step.offset[:, None] if isinstance(step, SpatialMap) else np.zeros(1)
        return _AffineStep(matrix_pairs, self.tensor(offset))

    def tensor(self, array: np.ndarray) -> Tensor:
        """Copy an array to a float32 tensor on the network's device."""
        return torch.from_numpy(np.array(array, np.float32, order="C")).to(self.device)

    def preprocess(self, x: Tensor) -> Tensor:
        """Apply the fitted preprocessing steps to trials of shape (trial, channel, time)."""
        for step in self.affine_steps:
            result = step.offset
            for channel_matrix, time_matrix in step.matrix_pairs:
                product = channel_matrix @ x  # This mixes the channels.
                if time_matrix is not None:
                    product = product @ time_matrix  # This filters over time.
                result = result + product
            x = result
        return x

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits minus their mean over the classes, of shape (trial, class).

        The mean is removed because a change that moves all logits equally cannot affect the
        decision.
        """
        logits = self.network(self.preprocess(x))
        return logits - logits.mean(1, keepdim=True)


def _step_as_matrices(step: Step, before: np.ndarray, after: np.ndarray) -> list[_MatrixPair]:
    """Return matrices that reproduce a fitted preprocessing step, apart from its offset.

    The result is a list of pairs (channel_matrix, time_matrix). The step maps a trial x to the sum
    of `channel_matrix @ x @ time_matrix` over the pairs. A time matrix of None is left out.

    Args:
        step: The fitted step.
        before: A session's trials before the step, of shape (trial, channel, time).
        after: The same trials after the step.

    Raises:
        UserError: If the step is one of the user's own, which need not be linear.
    """
    _, n_chans, n_times = before.shape
    # A user's step that ran before the trials were cut never gets here, so `explain` supports it.
    if is_user_step(step):
        raise UserError(
            f"Gradients cannot be computed through your preprocessing step {type(step).__name__}, "
            "so the `explain` command cannot trace the network's decisions to the electrodes. Your "
            "own step is supported only if it runs before the trials are cut, because gradients "
            "stop there. For that, the step must learn nothing from the data, and come before "
            "every step that does learn. Move or remove your step and train again, or use "
            "`mi-lightning audit`, which needs no gradients."
        )
    if isinstance(step, SpatialMap):
        return [(step.matrix, None)]
    if isinstance(step, Filter):
        # Filtering the identity matrix gives the filter's own matrix.
        return [(np.eye(n_chans), step(np.eye(n_times)))]
    if isinstance(step, AlignCausal):
        # This step whitens each frequency band, and updates its whitening matrices with each trial.
        # Show it the whole session, and then take its final matrices.
        aligner = step.start_session()
        aligner(before)
        whitening_by_band = aligner.current_whitening_matrices()
        identity_as_one_trial = np.eye(n_times)[None]
        filter_by_band = step.split_bands(identity_as_one_trial)[0]
        return list(zip(whitening_by_band, filter_by_band, strict=True))
    # Any other step mixes the channels, and least squares recovers its matrix.
    inputs, outputs = _samples_as_rows(before[:BATCH]), _samples_as_rows(after[:BATCH])
    channel_matrix = np.linalg.lstsq(inputs, outputs, rcond=1e-5)[0].T
    return [(channel_matrix, None)]


def _samples_as_rows(trials: np.ndarray) -> np.ndarray:
    """Turn trials of shape (trial, channel, time) into float64 of shape (trial * time, channel)."""
    joined_in_time = np.hstack(list(trials))
    return joined_in_time.T.astype(float)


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
            # An electrode with a weak signal gets large gradients, and would seem to matter the
            # most. Multiplying by each electrode's standard deviation corrects this.
            "saliency": captum.Saliency(model).attribute(x, target) * model.channel_std,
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
