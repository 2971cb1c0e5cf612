"""What a Decoder can hold: something that turns preprocessed trials into probabilities."""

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
_UNUSED_SEED = 2**40  # beyond any run's, so that a constructor draws other numbers than it did


class Predictor(Protocol):
    @property
    def n_parameters(self) -> int: ...

    def predict_proba(self, x: np.ndarray) -> np.ndarray: ...

    def state(self) -> dict[str, Any]: ...


@dataclass
class FittedNetwork:
    """Its methods import torch themselves, so that a classical decoder never does."""

    network: "Network"
    arguments: Model  # all that `models.create` needs
    is_ready_made: bool = False  # if so, that those arguments build it is yet to be seen

    @property
    def n_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.network.parameters())

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        import torch

        with torch.inference_mode():
            batches = torch.from_numpy(np.require(x, np.float32, ["C", "W"])).split(BATCH)
            return torch.cat([self.network(part).double().softmax(1) for part in batches]).numpy()

    def state(self) -> dict[str, Any]:
        if self.is_ready_made and not self.is_restored_by_its_state():
            raise UserError(
                f"{self.arguments['name']} could not be built again from a file. Define it in a "
                "module, and give to_decoder the arguments that it was built with. Every tensor "
                "that is random or learnt must be a Parameter or a persistent buffer."
            )
        return {"arguments": self.arguments, "weights": dict(self.network.state_dict())}

    def is_restored_by_its_state(self) -> bool:
        """Whether a network that is built from the arguments and weights gives these outputs."""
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
                torch.default_generator.manual_seed(0)  # some networks draw in eval mode too
                logits.append(network(x))
        return torch.allclose(logits[0], logits[1], rtol=1e-3, atol=1e-4, equal_nan=True)

    @classmethod
    def build(cls, arguments: Model, weights: dict[str, Any]) -> "FittedNetwork":
        import torch

        with torch.random.fork_rng(devices=[]):  # loading a decoder leaves the caller's seed alone
            network = models.create(**arguments)
        network.load_state_dict({key: torch.as_tensor(value) for key, value in weights.items()})
        return cls(network.eval(), arguments)


@dataclass
class Ensemble:
    members: list[Predictor]
    weights: np.ndarray  # sums to one

    @property
    def n_parameters(self) -> int:
        return sum(member.n_parameters for member in self.members)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, [member.predict_proba(x) for member in self.members], 1)

    def state(self) -> dict[str, Any]:
        return {"members": [to_state(member) for member in self.members], "weights": self.weights}


def single_models(predictor: Predictor, weight: float = 1.0) -> list[tuple[float, Predictor]]:
    """Each single model and its weight, through ensembles of ensembles."""
    if not isinstance(predictor, Ensemble):
        return [(weight, predictor)]
    members = zip(predictor.members, predictor.weights.tolist(), strict=True)
    return [leaf for member, share in members for leaf in single_models(member, weight * share)]


def networks(predictor: Predictor) -> list[FittedNetwork]:
    return [member for _, member in single_models(predictor) if isinstance(member, FittedNetwork)]


def class_names(predictor: Predictor) -> list[str]:
    """What a config calls each network and each of the user's estimators in it."""
    estimators = [
        leaf.name for _, leaf in single_models(predictor) if isinstance(leaf, FittedEstimator)
    ]
    return [network.arguments["name"] for network in networks(predictor)] + estimators


def to_state(predictor: Predictor) -> dict[str, Any]:
    kinds: dict[type, str] = {
        FittedNetwork: "network",
        FittedEstimator: "estimator",
        Ensemble: "ensemble",
    }
    return {"kind": kinds.get(type(predictor), "classical"), "state": predictor.state()}


def from_state(stored: dict[str, Any], trust_code: bool | Sequence[str]) -> Predictor:
    kind, state = stored["kind"], stored["state"]
    if kind == "ensemble":
        return Ensemble([from_state(m, trust_code) for m in state["members"]], state["weights"])
    if kind == "estimator":
        return FittedEstimator.from_state(state, trust_code)
    if kind == "classical":
        from mi_lightning.models.classical.pipeline import Classical

        return Classical.from_state(state)
    name = state["arguments"]["name"]
    require_trust(name, trust_code, "This decoder's network is")
    if not is_import_path(name) and name not in NETWORKS:
        raise ValueError  # a choice in conf/ could name any class
    return FittedNetwork.build(state["arguments"], state["weights"])
