"""This module defines the kinds of trained model in an EEG `Decoder`, and how each is saved.

Each is a predictor: it turns preprocessed trials into class probabilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.model import Model
from mi_lightning.config.registry import NETWORKS, require_trust
from mi_lightning.errors import UserError
from mi_lightning.models.estimator import FittedEstimator

if TYPE_CHECKING:
    from mi_lightning.models.network import Network

BATCH = 64
# No run has this seed, so a rebuilt network draws other random numbers than the original did.
_UNUSED_SEED = 2**40


class Predictor(Protocol):
    """The interface of any trained model that turns preprocessed trials into class probabilities.

    The model may be a network, a classical model, a scikit-learn estimator or an ensemble.
    """

    @property
    def n_parameters(self) -> int:
        """The number of fitted values in the model."""

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for preprocessed `x` (trial, channel, time)."""

    def state(self) -> dict[str, Any]:
        """Return the plain values, arrays and tensors from which the model can be restored."""


@dataclass
class FittedNetwork:
    """A trained network, with the arguments that are needed to build it again.

    Its methods import torch themselves, so that a classical decoder never imports it.

    Attributes:
        network: The network, on the CPU and in eval mode.
        arguments: The arguments with which `models.create` builds it.
        is_ready_made: Whether the user may have built the network. If so, `state` first checks
            that `arguments` can build it again.
    """

    network: "Network"
    arguments: Model
    is_ready_made: bool = False

    @property
    def n_parameters(self) -> int:
        """The number of values in the network's parameters."""
        return sum(parameter.numel() for parameter in self.network.parameters())

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities (trial, class) for preprocessed `x` (trial, channel, time)."""
        import torch

        with torch.inference_mode():
            x = np.require(x, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])
            batches = torch.from_numpy(x).split(BATCH)
            return torch.cat([self.network(part).double().softmax(1) for part in batches]).numpy()

    def state(self) -> dict[str, Any]:
        """Return what is needed to save the network: its constructor arguments and its weights.

        Raises:
            UserError: The user built the network, and it cannot be rebuilt from its arguments and
                weights.
        """
        may_be_built_by_user = self.is_ready_made
        if may_be_built_by_user and not self.can_be_rebuilt():
            raise UserError(
                f"The network {self.arguments['name']} was not saved, because loading it later "
                "would fail: in a check, it could not be built again with the same outputs. Define "
                "the network's Python class in a module, and give its constructor arguments when "
                "you call `to_decoder`. Every tensor that is random or learnt must be a Parameter "
                "or a persistent buffer."
            )
        return {"arguments": self.arguments, "weights": dict(self.network.state_dict())}

    def can_be_rebuilt(self) -> bool:
        """Return whether a copy built from the arguments and weights gives the same outputs."""
        import torch

        shape = 4, self.arguments["n_chans"], self.arguments["n_times"]
        x = torch.from_numpy(np.random.default_rng(0).normal(size=shape)).float()
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            try:
                torch.default_generator.manual_seed(_UNUSED_SEED)
                rebuilt = self.build(self.arguments, self.network.state_dict())
            except (UserError, RuntimeError):
                return False
            logits = []
            for network in (self.network, rebuilt.network):
                torch.default_generator.manual_seed(0)  # Some networks are random in eval mode too.
                logits.append(network(x))
        return torch.allclose(logits[0], logits[1], rtol=1e-3, atol=1e-4, equal_nan=True)

    @classmethod
    def build(cls, arguments: Model, weights: dict[str, Any]) -> "FittedNetwork":
        """Build a network in eval mode and load its weights, without changing torch's seed.

        Args:
            arguments: The arguments for `models.create`.
            weights: A state dict of tensors or arrays.
        """
        import torch

        with torch.random.fork_rng(devices=[]):
            network = models.create(**arguments)
        network.load_state_dict({key: torch.as_tensor(value) for key, value in weights.items()})
        return cls(network.eval(), arguments)


@dataclass
class Ensemble:
    """A weighted average of the probabilities of several fitted models.

    Attributes:
        members: The models. A member may be an ensemble itself.
        weights: One weight for each member. They sum to one.
    """

    members: list[Predictor]
    weights: np.ndarray

    @property
    def n_parameters(self) -> int:
        """The number of fitted values in all members together."""
        return sum(member.n_parameters for member in self.members)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the members' probabilities, as (trial, class)."""
        return np.tensordot(self.weights, [member.predict_proba(x) for member in self.members], 1)

    def state(self) -> dict[str, Any]:
        """Return what is needed to save the ensemble: each member's values, and its weight."""
        return {"members": [to_state(member) for member in self.members], "weights": self.weights}


def single_models(predictor: Predictor, weight: float = 1.0) -> list[tuple[float, Predictor]]:
    """Flatten a predictor, including nested ensembles, into its single models.

    Args:
        predictor: Any fitted model.
        weight: The weight of `predictor` as a whole.

    Returns:
        A pair (weight, model) for each single model.
    """
    if not isinstance(predictor, Ensemble):
        return [(weight, predictor)]
    flattened = []
    for member, share in zip(predictor.members, predictor.weights.tolist(), strict=True):
        flattened += single_models(member, weight * share)
    return flattened


def networks(predictor: Predictor) -> list[FittedNetwork]:
    """Return all networks in a predictor, including those in nested ensembles."""
    return [member for _, member in single_models(predictor) if isinstance(member, FittedNetwork)]


def model_names(predictor: Predictor) -> list[str]:
    """Return the name of each network and each scikit-learn estimator in a fitted model.

    A name is a built-in name such as `eegnet`, or the import path of a user's Python class.
    """
    estimators = [
        leaf.name for _, leaf in single_models(predictor) if isinstance(leaf, FittedEstimator)
    ]
    return [network.arguments["name"] for network in networks(predictor)] + estimators


def to_state(predictor: Predictor) -> dict[str, Any]:
    """Return the values to save for a fitted model, with its kind, such as "network".

    `from_state` restores the model from the result.
    """
    kinds: dict[type, str] = {
        FittedNetwork: "network",
        FittedEstimator: "estimator",
        Ensemble: "ensemble",
    }
    return {"kind": kinds.get(type(predictor), "classical"), "state": predictor.state()}


def from_state(stored: dict[str, Any], trust_code: bool | Sequence[str]) -> Predictor:
    """Restore a fitted model from the saved values that `to_state` returned.

    Args:
        stored: The model's "kind", such as "network", and its saved values under "state".
        trust_code: Which of the user's Python classes may be imported, as for `Decoder.load`: True
            for all, False for none, or a list of names.
    """
    kind, state = stored["kind"], stored["state"]
    if kind == "ensemble":
        return Ensemble([from_state(m, trust_code) for m in state["members"]], state["weights"])
    if kind == "estimator":
        return FittedEstimator.from_state(state, trust_code)
    if kind == "classical":
        from mi_lightning.models.classical.pipeline import FittedClassicalModel

        return FittedClassicalModel.from_state(state)
    name = state["arguments"]["name"]
    start_of_refusal = "This decoder's network is"  # `require_trust` completes this sentence.
    require_trust(name, trust_code, start_of_refusal)
    if not is_import_path(name) and name not in NETWORKS:
        # An unknown name would be looked up among the user's config files. Such a file can name
        # any Python class, which would then be imported without the check of trust above.
        raise ValueError(f"The decoder's network '{name}' is neither built in nor an import path.")
    return FittedNetwork.build(state["arguments"], state["weights"])
