from math import tanh
from typing import Any, Literal

import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mi_lightning.config.section import Weight
from mi_lightning.errors import UserError
from mi_lightning.training.batch import Batch
from mi_lightning.training.objectives.objective import Objective, Pass, Term


class Domain(Objective):
    """Make the features hide which subject or session they came from (Ganin et al. 2016).

    Args:
        weight: Of the critic's loss.
        by: With auto, by subject if the fold trains on several.
        ramp: How steeply the gradient's reversal rises from 0; 0 is full strength throughout.
        transductive: Also use the test trials, unlabelled, as the last domain.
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
        self.unlabelled = torch.empty(0)  # not a buffer, which DDP would send at every step

    def setup(self, table: pd.DataFrame | None, unlabelled: Tensor) -> Tensor:
        if table is None:
            raise UserError(
                "The domain objective needs subjects and sessions: use mi.EEGDataModule."
            )
        by: str = self.by
        if by == "auto":
            by = "subject" if table["subject"].nunique() > 1 else "session"
        numbers = table.groupby(["subject", "session"] if by == "session" else by).ngroup()
        if (count := int(numbers.max()) + 1 + self.transductive) < 2:
            raise UserError(
                f"The domain objective needs two domains or more, but a fold trains on one {by}. "
                "Train on several sessions, or across subjects with protocol=loso."
            )
        self.unlabelled = unlabelled
        self._size_critic(count)
        return torch.eye(count)[numbers.tolist()]

    def _size_critic(self, count: int) -> None:
        if not self.critic or self.critic[-1].out_features != count:
            self.critic = nn.Sequential(
                nn.Linear(self.n_features, 64), nn.ReLU(), nn.Linear(64, count)
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A checkpoint can be loaded with no data at hand."""
        if not self.critic and f"{prefix}critic.2.bias" in state:
            self._size_critic(len(state[f"{prefix}critic.2.bias"]))
        super()._load_from_state_dict(state, prefix, *rest)

    def strength(self, progress: float) -> float:
        return tanh(self.ramp * progress / 2) if self.ramp else 1.0

    def unlabelled_trials(self, batch: Batch) -> Tensor | None:
        if not len(self.unlabelled):
            return None
        self.unlabelled = self.unlabelled.to(batch.x)
        return self.unlabelled[torch.randint(len(self.unlabelled), (len(batch.x),))]

    def forward(self, step: Pass) -> Term:
        features, domain = step.features, step.batch.domain
        if len(self.unlabelled):
            features = torch.cat([features, step.unlabelled_features])
            domain = torch.cat(
                [domain, F.pad(torch.ones_like(domain[:, :1]), (domain.shape[1] - 1, 0))]
            )
        # The same values, with the gradient multiplied by minus the strength.
        turned = features.detach() - self.strength(step.progress) * (features - features.detach())
        loss = F.cross_entropy(self.critic(turned).float(), domain)
        return Term(loss, self.weight * loss)
