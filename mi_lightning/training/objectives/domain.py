"""This module holds the `domain` loss, which makes features alike across subjects or sessions.

The method is known as domain-adversarial training.
"""

from math import tanh
from typing import Any, Literal

import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Weight
from mi_lightning.errors import UserError
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import ForwardPass, Objective, Term

_CRITIC_WIDTH = 64


class Domain(Objective):
    """Make the features hide which subject or session they came from (Ganin et al. 2016).

    A domain is one subject or one session. A small network, the critic, learns to predict each
    trial's domain from the trial's features. The critic's gradient is reversed before it reaches
    the main network, so the main network learns to make that prediction difficult.

    Args:
        n_features: The number of features that the network gives for a trial.
        weight: The weight of the critic's loss, relative to the cross-entropy.
        by: What counts as a domain. `auto` means subjects if the fold trains on several, and
            otherwise sessions.
        ramp: How quickly the reversed gradient grows from zero to full strength during training.
            With `ramp=0` it has full strength from the start.
        transductive: Whether to also use the test trials, without labels, as one more domain.
    """

    order = 4

    def __init__(
        self,
        n_features: int,
        weight: Weight = 0.1,
        by: Literal["auto", "subject", "session"] = "auto",
        ramp: Weight = 10.0,
        transductive: bool = False,
    ) -> None:
        super().__init__()
        self.n_features, self.weight, self.by = n_features, weight, by
        self.ramp, self.transductive = ramp, transductive
        self.critic = nn.Sequential()
        # These are test trials without labels. They are not a torch buffer, because training on
        # several devices (DDP) would send a buffer to every process for every batch.
        self.unlabelled = torch.empty(0)

    def setup(self, table: pd.DataFrame | None, unlabelled: Tensor) -> Tensor:
        """Build the critic, which predicts a trial's domain (its subject or session).

        Args:
            table: The subject and session of each training trial.
            unlabelled: The signal of the test trials, without labels. It is empty unless
                `self.transductive` allows training to use them.

        Returns:
            Each training trial's domain, as one-hot rows (trial, domain).

        Raises:
            UserError: There is no table of trials, or there are fewer than two domains.
        """
        if table is None:
            raise UserError(
                "The domain objective needs the subject and session of each trial, which a plain "
                "data loader does not supply. Use mi.EEGDataModule."
            )
        by: str = self.by
        if by == "auto":
            by = "subject" if table["subject"].nunique() > 1 else "session"
        domain_indices = table.groupby(["subject", "session"] if by == "session" else by).ngroup()
        n_domains = int(domain_indices.max()) + 1
        if self.transductive:
            n_domains += 1  # The unlabelled test trials form one more domain.
        if n_domains < 2:
            raise UserError(
                "The domain objective needs two domains or more (subjects or sessions), but the "
                f"training trials of a fold come from only one {by}. Train on several sessions, or "
                "across subjects with protocol=loso."
            )
        self.unlabelled = unlabelled
        self._build_critic(n_domains)
        return torch.eye(n_domains)[domain_indices.tolist()]

    def _build_critic(self, n_domains: int) -> None:
        """Build the small network that predicts a trial's domain (its subject or session).

        If that network already exists with `n_domains` outputs, it is kept.
        """
        if not self.critic or self.critic[-1].out_features != n_domains:
            self.critic = nn.Sequential(
                nn.Linear(self.n_features, _CRITIC_WIDTH),
                nn.ReLU(),
                nn.Linear(_CRITIC_WIDTH, n_domains),
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Build the critic with the checkpoint's number of domains, and then load the weights.

        The critic is a small network that predicts a trial's domain (its subject or session).
        Building it here allows a checkpoint to be loaded before `setup` has seen any data.
        """
        if not self.critic and f"{prefix}critic.2.bias" in state:
            self._build_critic(len(state[f"{prefix}critic.2.bias"]))
        super()._load_from_state_dict(state, prefix, *rest)

    def strength(self, progress: float) -> float:
        """Return the factor, from 0 to 1, by which the reversed gradient is multiplied.

        That gradient teaches the network to produce features that hide a trial's subject or
        session. `progress` is the fraction of the epochs that is done.
        """
        return tanh(self.ramp * progress / 2) if self.ramp else 1.0

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        """Return one random test trial, without its label, for each trial in `batch`.

        The result is None unless `transductive=true` lets training see the signal of test trials.
        """
        if not len(self.unlabelled):
            return None
        self.unlabelled = self.unlabelled.to(batch.x)
        return self.unlabelled[torch.randint(len(self.unlabelled), (len(batch.x),))]

    def forward(self, step: ForwardPass) -> Term:
        """Compute the critic's cross-entropy, with its gradient reversed for the network.

        The critic is a small network that predicts a trial's domain (its subject or session). The
        critic learns to do that well. The reversed gradient teaches the main network to produce
        features that hide the domain.
        """
        features, domain = step.features, step.batch.domain
        if len(self.unlabelled):
            # Training also uses the test trials, without labels. They form one more domain.
            features = torch.cat([features, step.unlabelled_features])
            test_domain = torch.zeros_like(domain)
            test_domain[:, -1] = 1
            domain = torch.cat([domain, test_domain])
        # This keeps the features' values, but multiplies their gradient by minus the strength.
        strength = self.strength(step.progress)
        reversed_features = features.detach() - strength * (features - features.detach())
        loss = F.cross_entropy(self.critic(reversed_features).float(), domain)
        return Term(logged=loss, added=self.weight * loss)
