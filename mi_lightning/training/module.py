"""The one LightningModule, around any network."""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from math import ceil
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from mi_lightning import models
from mi_lightning.config.catalog import is_import_path
from mi_lightning.config.registry import OBJECTIVES
from mi_lightning.config.user_code import current_sources
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.errors import UserError
from mi_lightning.models.adapters import adapt
from mi_lightning.models.network import Network, limit_norm
from mi_lightning.training import hyperparameters, ranks
from mi_lightning.training.batch import Batch, as_batch
from mi_lightning.training.compiling import TrainingPass, plain_pass
from mi_lightning.training.cross_entropy import cross_entropy, inverse_frequencies
from mi_lightning.training.datamodule import EEGDataModule
from mi_lightning.training.epoch_metrics import EpochMetrics
from mi_lightning.training.learning_rate import learning_rate
from mi_lightning.training.objectives.objective import Pass
from mi_lightning.training.optimizers import make_optimizers

_DEFAULT_EPOCHS = 1000  # Lightning's own, for a schedule whose Trainer names no end
_OWN_NAMES = ("loss", "accuracy", "cross_entropy", "plain_loss", "plain_accuracy")


class EEGModule(LightningModule):
    """A network, its objectives and its optimiser. `train` fits this very class.

    Args:
        model: A choice of `model`, an import path, or a torch module.
        n_chans, n_times, n_outputs, sfreq: As in `EEGDataModule.shape`.
        ch_names: As in `EEGDataModule.ch_names`. Only some of other libraries' networks need them.
        objectives: Names or import paths, or a mapping from those to their arguments.
        **settings: Keys of `optim`, such as `lr`, `schedule` or `optimizer`, and the model's own.

    Once an epoch it logs `loss` and `accuracy` under `train/`, `val/` and `test/`, and each
    objective's loss as `train/<name>`, or as `train/<name>_term` if that name is taken.
    """

    class_weights: Tensor

    def __init__(
        self,
        model: str | dict[str, Any] | nn.Module | None = "eegnet",
        *,
        n_chans: int,
        n_times: int,
        n_outputs: int,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        objectives: Sequence[str] | dict[str, Any] = (),
        **settings: Any,
    ) -> None:
        super().__init__()
        sizes = {"n_chans": int(n_chans), "n_times": int(n_times), "n_outputs": int(n_outputs)}
        self.shape: dict[str, Any] = sizes | {"sfreq": float(sfreq)}
        recipe = model.recipe if isinstance(model, Network) else None
        self.optim, plain = hyperparameters.check(recipe or model, objectives, settings)
        if recipe and isinstance(model, Network):
            self.network: Network = model
        elif isinstance(model, nn.Module):
            self.network = adapt(model, type(model).__name__, self.shape, None)
        else:
            arguments = {"ch_names": ch_names} | plain["model"] | self.shape
            self.network = models.create(**arguments)
            self.network.train()  # a pretrained network inside it may have arrived in eval mode
            plain["model"] = self.network.recipe  # with what a checkpoint needs to stand alone
        self.save_hyperparameters(plain | self.shape)
        self._frozen_layers = self._freeze_body() if self.optim.body_lr_scale == 0 else []
        # `train` replaces this with a compiled function if the config asks for one.
        self.training_pass: TrainingPass = plain_pass
        n_features = self.network.n_features
        self.objectives: Any = nn.ModuleDict(
            OBJECTIVES.build_all(plain["objectives"], **self.shape, n_features=n_features)
        )
        self.register_buffer("class_weights", torch.ones(n_outputs), persistent=False)
        self.damped = (
            self.network.attention_parameters() if self.optim.attention_grad_scale != 1 else []
        )
        self.history: list[dict[str, float]] = []  # a row for each epoch
        self.progress = 0.0
        self.metrics = EpochMetrics(sizes["n_outputs"])
        self._row: dict[str, float] = {}

    def _freeze_body(self) -> list[nn.Module]:
        """Stop the pretrained weights from learning. Returns the batch norms among their layers."""
        for name in self.network.body:
            self.network.get_parameter(name).requires_grad_(False)
        return [
            layer
            for layer in self.network.modules()
            if isinstance(layer, _BatchNorm)
            and self.network.body
            and not any(parameter.requires_grad for parameter in layer.parameters())
        ]

    def forward(self, x: Tensor) -> Tensor:
        """Logits (batch, class) from preprocessed (batch, channel, time)."""
        return self.network(x.to(self.dtype))

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        return cross_entropy(logits, target, self.class_weights)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        batch = as_batch(batch, self.shape["n_outputs"])
        batch, unlabelled = batch._replace(x=batch.x.to(self.dtype)), []
        for objective in self.objectives.values():
            batch = objective.prepare(batch)
            unlabelled += [x for x in [objective.unlabelled_trials(batch)] if x is not None]

        def with_unlabelled(x: Tensor) -> Tensor:
            # In two batches, batch norm would remove the very shift between the two domains.
            return torch.cat([x, *unlabelled]) if unlabelled else x

        def logits_of(x: Tensor) -> Tensor:
            return plain_pass(self.network, with_unlabelled(x))[1][: len(x)]

        for layer in self._frozen_layers:  # so that their running statistics are frozen too
            layer.eval()
        n = len(batch.x)
        features, logits = self.training_pass(self.network, with_unlabelled(batch.x))
        features, others, logits = features[:n], features[n:], logits[:n]
        task_loss = self.criterion(logits, batch.target)
        own_losses = self.network.own_losses(features, batch.target)
        total = sum(own_losses.values(), task_loss)
        terms = list(own_losses.items())
        step = Pass(
            self.network, batch, features, logits, task_loss, self.criterion, self.progress,
            others, logits_of,
        )  # fmt: skip
        for name, objective in self.objectives.items():
            logged, added = _terms(objective, step)
            terms.append((name, logged))
            total = total + added
        for name, loss in {"loss": total, "cross_entropy": task_loss, **_named(terms)}.items():
            self.metrics.add_training(f"train/{name}", loss)
        # A blended trial is right by its share of the predicted class.
        self.metrics.add_training("train/accuracy", batch.target.gather(1, logits.argmax(1, True)))
        return total

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._score("val/", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._score("test/", batch, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def _score(self, prefix: str, batch: Any, loader: int = 0) -> None:
        x, target, _ = as_batch(batch, self.shape["n_outputs"])
        suffix = f"_{loader}" if loader else ""
        names = f"{prefix}loss{suffix}", f"{prefix}accuracy{suffix}"
        # Our own loaders give a Batch, and give every rank all trials. Lightning divides others.
        is_shared = not isinstance(batch, Batch)
        self.metrics.add_scores(*names, self(x).float(), target.argmax(1), is_shared)

    def _log(self, *prefixes: str) -> dict[str, float]:
        means = self.metrics.compute(*prefixes)
        if "val/" in prefixes:
            # GPUs round differently, and all ranks must choose the same rate and the same end.
            means = ranks.from_first(means)
        for name, value in means.items():
            shown = name in ("train/loss", "val/loss", "val/accuracy")
            self.log(name, value, shown, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return means

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.meet(self._data)

    def meet(self, data: EEGDataModule | None) -> None:
        """Take from the training trials what the loss needs."""
        if data and data.shape != self.shape:
            raise UserError(f"The module was built for {self.shape}, but the data is {data.shape}.")
        for objective in self.objectives.values():
            uses_test = data and getattr(objective, "transductive", False)
            unlabelled = data.unlabelled() if data and uses_test else torch.empty(0)
            domain = objective.setup(data.prepared.train.table if data else None, unlabelled)
            if data and domain is not None:
                data.domain = domain
        if self.optim.class_weights:
            if not data:
                raise UserError("class_weights counts the training trials: use mi.EEGDataModule.")
            self.class_weights.copy_(inverse_frequencies(data.class_counts))

    @property
    def _data(self) -> EEGDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EEGDataModule) else None

    def configure_optimizers(self) -> Any:
        self._take_found_rate()
        clips = bool(self.trainer.gradient_clip_val)
        return make_optimizers(self.optim, self._parameter_groups(), self.trainer.precision, clips)

    def _parameter_groups(self) -> list[Any]:
        """All parameters, or two groups of them if the pretrained ones have a rate of their own."""
        if not self._has_slower_body:
            return list(self.parameters())
        body = dict.fromkeys(self.network.get_parameter(name) for name in self.network.body)
        others = [parameter for parameter in self.parameters() if parameter not in body]
        rate = self.optim.lr * self.optim.body_lr_scale
        return [{"params": others}, {"params": list(body), "lr": rate}]

    @property
    def _has_slower_body(self) -> bool:
        return bool(self.network.body) and self.optim.body_lr_scale not in (0, 1)

    def _take_found_rate(self) -> None:
        """A Tuner sets it before the optimiser is made, and a LearningRateFinder after."""
        self.optim = self.optim.model_copy(update={"lr": self.hparams["lr"]})

    def on_fit_start(self) -> None:
        if not self.training:  # as a loaded checkpoint is
            self.train()

    def on_train_start(self) -> None:
        del self.history[self.trainer.current_epoch :]
        self._take_found_rate()
        self._follow_schedule()

    def on_train_epoch_start(self) -> None:
        self._row = {"lr": self.trainer.optimizers[0].param_groups[0]["lr"]}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.damped:
            if parameter.grad is not None:
                parameter.grad *= self.optim.attention_grad_scale

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.constrain()
        if batch_idx + 1 == self.trainer.num_training_batches:  # in time for every callback
            self._row |= self._log("train/")

    def constrain(self) -> None:
        self.network.constrain()
        if self.optim.max_norm:
            for parameter in self.network.parameters():
                if parameter.ndim > 1 and parameter.requires_grad:
                    limit_norm(parameter, self.optim.max_norm)

    def on_validation_epoch_end(self) -> None:
        if (data := self._data) and data.train and not self.trainer.sanity_checking:
            self._score("train/plain_", data.training_sample())
        self._row |= self._log("val/", "train/plain_")

    def on_test_epoch_end(self) -> None:
        self._log("test/")

    def on_train_epoch_end(self) -> None:
        self.history.append(self._row | self._log("train/") | {"epoch": len(self.history) + 1})
        self._follow_schedule()

    def _follow_schedule(self) -> None:
        trainer, n_epochs = self.trainer, self.trainer.max_epochs or -1
        if n_epochs < 0:
            by_steps = ceil(
                trainer.max_steps * trainer.accumulate_grad_batches / trainer.num_training_batches
            )
            n_epochs = by_steps if by_steps > 0 else _DEFAULT_EPOCHS
        self.progress = min(len(self.history) / n_epochs, 1)
        if not trainer.lr_scheduler_configs and self.optim.schedule != "constant":
            rate = learning_rate(self.optim, self.history, n_epochs)
            trainer.optimizers[0].param_groups[0]["lr"] = rate
            if self._has_slower_body:
                trainer.optimizers[0].param_groups[1]["lr"] = rate * self.optim.body_lr_scale

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"history": self.history, hyperparameters.VERSION_KEY: 1}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = list(checkpoint.get("history", []))

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust_code: bool = False, **kwargs: Any
    ) -> Self:
        """In eval mode. `trust_code` allows importing the user's classes that the file names."""
        kwargs.setdefault("weights_only", True)
        weights_only = kwargs["weights_only"] is not False or not trust_code
        state = hyperparameters.read_checkpoint(checkpoint_path, weights_only)
        if not trust_code:
            hyperparameters.check_trust(state, kwargs)
        kwargs |= hyperparameters.upgraded(state, kwargs)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs).eval()

    def to_decoder(self, data: EEGDataModule, **arguments: Any) -> Decoder:
        """This network as it is now, behind the preprocessing that `data` has fitted.

        To be saved, a ready-made torch module needs the `arguments` that it was built with.
        """
        cls = type(getattr(self.network, "module", None))
        model = self.hparams["model"] or {"name": f"{cls.__module__}.{cls.__name__}", **arguments}
        fitted = FittedNetwork(deepcopy(self.network).float().cpu().eval(), model | data.shape)
        fitted.is_ready_made = is_import_path(model["name"])
        decoder = data.prepared.decoder(fitted)
        code = decoder.about["code"]
        with suppress(UserError):  # a ready-made module's class may have no import path
            code = code | current_sources([model["name"]])
        decoder.about = decoder.about | {"model": model["name"], "code": code}
        return decoder


def _named(terms: list[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """A term whose name is taken, as that of an objective called Loss is, gets `_term` added."""
    named: dict[str, Tensor] = {}
    for name, loss in terms:
        while name in _OWN_NAMES or name in named:
            name += "_term"
        named[name] = loss
    return named


def _terms(objective: nn.Module, step: Pass) -> tuple[Tensor, Tensor | float]:
    terms = objective(step)
    is_pair = isinstance(terms, tuple | list) and len(terms) == 2
    if not is_pair or any(getattr(term, "ndim", 0) or term is None for term in terms):
        raise UserError(
            f"{type(objective).__name__}.forward must return two single numbers: the loss to log, "
            "and the loss to add."
        )
    return torch.as_tensor(terms[0], device=step.logits.device), terms[1]
