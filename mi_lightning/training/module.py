"""This module defines `EEGModule`, the LightningModule that trains every network."""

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
from mi_lightning.config.user_code import current_source_digests
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork
from mi_lightning.errors import UserError
from mi_lightning.models.adapters import wrap_as_network
from mi_lightning.models.network import Network, limit_norm
from mi_lightning.training import hyperparameters, ranks
from mi_lightning.training.batch import Batch, as_batch
from mi_lightning.training.compiling import TrainingPass, uncompiled_pass
from mi_lightning.training.cross_entropy import cross_entropy, inverse_frequencies
from mi_lightning.training.datamodule import EEGDataModule
from mi_lightning.training.epoch_metrics import EpochMetrics
from mi_lightning.training.learning_rate import learning_rate
from mi_lightning.training.objectives.objective import ForwardPass
from mi_lightning.training.optimizers import make_optimizers

# The schedule assumes Lightning's default length if the Trainer limits neither epochs nor steps.
_DEFAULT_EPOCHS = 1000
_PROGRESS_BAR_METRICS = ("train/loss", "val/loss", "val/accuracy")
_RESERVED_METRIC_NAMES = ("loss", "accuracy", "cross_entropy", "plain_loss", "plain_accuracy")


class EEGModule(LightningModule):
    """The LightningModule that trains an EEG network, with its losses and optimiser.

    `mi-lightning train` uses this same class. Once an epoch it logs `loss` and `accuracy` under
    `train/`, `val/` and `test/`. Each objective's loss is logged as `train/<name>`. If that name is
    taken, as `train/loss` is, `_term` is appended to it.

    Args:
        model: The name of a network, an import path, or a torch module.
        n_chans: The number of channels in a preprocessed trial. An `EEGDataModule` has this
            argument and the next three in its dict `shape`, so you can pass `**data.shape`.
        n_times: The number of samples in a preprocessed trial.
        n_outputs: The number of classes.
        sfreq: The sampling rate in Hz.
        ch_names: The channel names. Only some networks of other libraries need them.
        objectives: Extra losses, as names or import paths, or a dict that maps each of them to its
            arguments.
        **settings: Keys of `optim`, such as `lr`, `schedule` or `optimizer`, and the model's own
            arguments.

    Attributes:
        network: The network that is trained.
        history: One row of metrics for each finished epoch.
        progress: The share of the epochs that is done, from 0 to 1.

    Example:
        >>> import lightning
        >>> import mi_lightning as mi
        >>> data = mi.EEGDataModule(["data.n_subjects=1", "data.n_channels=4"])
        >>> module = mi.EEGModule("eegnet", objectives=["center"], lr=1e-3, **data.shape)
        >>> trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
        >>> trainer.fit(module, data)
        >>> len(module.history)
        1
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
        # A network from `models.create` has a recipe: the name and arguments that rebuild it.
        recipe = model.recipe if isinstance(model, Network) else None
        # `self.optim` holds the optimiser's settings, such as `lr`. It is not the optimiser itself.
        self.optim, hparams = hyperparameters.resolve_arguments(
            recipe or model, objectives, settings
        )
        if recipe and isinstance(model, Network):  # a network from `models.create`
            self.network: Network = model
        elif isinstance(model, nn.Module):  # any other torch module
            self.network = wrap_as_network(model, type(model).__name__, self.shape, None)
        else:  # a name, or a dict with a name and arguments
            arguments = {"ch_names": ch_names} | hparams["model"] | self.shape
            self.network = models.create(**arguments)
            self.network.train()  # A pretrained network inside it may be in eval mode.
            hparams["model"] = self.network.recipe
        self.save_hyperparameters(hparams | self.shape)
        # `body_lr_scale` multiplies the learning rate of any pretrained weights.
        freezes_pretrained = self.optim.body_lr_scale == 0
        self._frozen_layers = self._freeze_pretrained_weights() if freezes_pretrained else []
        # The function that runs the network in training. `compile=true` replaces it.
        self.training_pass: TrainingPass = uncompiled_pass
        n_features = self.network.n_features
        self.objectives: Any = nn.ModuleDict(
            OBJECTIVES.build_all(hparams["objectives"], **self.shape, n_features=n_features)
        )
        self.register_buffer("class_weights", torch.ones(n_outputs), persistent=False)
        scales_attention = self.optim.attention_grad_scale != 1
        self._scaled_parameters = self.network.attention_parameters() if scales_attention else []
        self.history: list[dict[str, float]] = []
        self.progress = 0.0
        self.metrics = EpochMetrics(sizes["n_outputs"])
        self._epoch_row: dict[str, float] = {}

    def _freeze_pretrained_weights(self) -> list[nn.Module]:
        """Freeze the pretrained weights, and return the batch norms with no trainable weights.

        Training keeps those batch norms in eval mode, so that their statistics are frozen too.
        """
        if not self.network.pretrained_names:
            return []
        for name in self.network.pretrained_names:
            self.network.get_parameter(name).requires_grad_(False)
        return [
            layer
            for layer in self.network.modules()
            if isinstance(layer, _BatchNorm)
            and not any(parameter.requires_grad for parameter in layer.parameters())
        ]

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits (batch, class) of preprocessed trials (batch, channel, time)."""
        return self.network(x.to(self.dtype))

    def criterion(self, logits: Tensor, target: Tensor) -> Tensor:
        """Return the class-weighted cross-entropy of `logits` and `target`, both (batch, class)."""
        return cross_entropy(logits, target, self.class_weights)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Compute the loss of one batch, and record its parts for the epoch's metrics.

        Args:
            batch: A `Batch`, or a pair `(x, y)` from any data loader.
            batch_idx: The batch's index, which is not used.

        Returns:
            The total loss: the cross-entropy, plus any losses that the network defines itself, plus
            the extra losses in `self.objectives`, such as the centre loss.
        """
        step = self._forward_pass(as_batch(batch, self.shape["n_outputs"]))
        target = step.batch.target
        network_losses = self.network.own_losses(step.features, target)
        total = sum(network_losses.values(), step.task_loss)
        terms = list(network_losses.items())
        for name, objective in self.objectives.items():
            # The two differ because a loss is usually logged before it is multiplied by its weight.
            loss_to_log, loss_to_add = _call_objective(objective, step)
            terms.append((name, loss_to_log))
            total = total + loss_to_add
        losses = {"loss": total, "cross_entropy": step.task_loss, **_with_unique_names(terms)}
        for name, loss in losses.items():
            self.metrics.add_training(f"train/{name}", loss)
        # Mixup blends trials and their labels. Such a trial counts as partly correct: if its label
        # is 70% left, predicting left counts as 0.7.
        predicted = step.logits.argmax(1, keepdim=True)
        self.metrics.add_training("train/accuracy", target.gather(1, predicted))
        return total

    def _forward_pass(self, batch: Batch) -> ForwardPass:
        """Let the objectives prepare the batch, and then run the network on it.

        An objective is a change to the training loss, such as an added centre loss. It may also
        change the batch, or add unlabelled trials.
        """
        batch = batch._replace(x=batch.x.to(self.dtype))
        unlabelled = []
        for objective in self.objectives.values():
            batch = objective.prepare(batch)
            extra_trials = objective.unlabelled_trials(batch)
            if extra_trials is not None:
                unlabelled.append(extra_trials)

        def with_unlabelled(x: Tensor) -> Tensor:
            """Append the unlabelled trials, so that they go through the network with `x`."""
            # Batch norm gives every batch the same mean and variance. In two separate batches, it
            # would remove the difference between the two kinds of trials, which the loss must see.
            return torch.cat([x, *unlabelled]) if unlabelled else x

        def logits_of(x: Tensor) -> Tensor:
            """Run the network on other trials in place of the batch, and return their logits."""
            # Unlike `self.training_pass` below, this extra pass never uses torch.compile.
            _, logits = uncompiled_pass(self.network, with_unlabelled(x))
            return logits[: len(x)]

        for layer in self._frozen_layers:
            layer.eval()  # This freezes the running statistics too.
        n_labelled = len(batch.x)
        all_features, all_logits = self.training_pass(self.network, with_unlabelled(batch.x))
        features, unlabelled_features = all_features[:n_labelled], all_features[n_labelled:]
        logits = all_logits[:n_labelled]
        return ForwardPass(
            network=self.network,
            batch=batch,
            features=features,
            logits=logits,
            task_loss=self.criterion(logits, batch.target),
            criterion=self.criterion,
            progress=self.progress,
            unlabelled_features=unlabelled_features,
            logits_of=logits_of,
        )

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Record a batch's loss and accuracy for `val/loss` and `val/accuracy`."""
        self._score("val/", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Record a batch's loss and accuracy for `test/loss` and `test/accuracy`."""
        self._score("test/", batch, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return the logits (batch, class) of a tensor of trials, or of a batch `(x, ...)`."""
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def _score(self, prefix: str, batch: Any, loader: int = 0) -> None:
        """Record the loss and accuracy of one batch, under names that start with `prefix`.

        `loader` is the data loader's index. Loader 0 records `val/loss`, loader 1 `val/loss_1`, and
        so on.
        """
        x, target, _ = as_batch(batch, self.shape["n_outputs"])
        suffix = f"_{loader}" if loader else ""
        names = f"{prefix}loss{suffix}", f"{prefix}accuracy{suffix}"
        # In distributed training, Lightning divides a user's loader among the processes, so their
        # scores must be combined. Our own loaders, which yield a Batch, give all trials to each.
        sync_processes = not isinstance(batch, Batch)
        self.metrics.add_scores(*names, self(x).float(), target.argmax(1), sync_processes)

    def _log_epoch_metrics(self, *prefixes: str) -> dict[str, float]:
        """Log and return the epoch's means of the metrics whose names start with a prefix."""
        means = self.metrics.compute(*prefixes)
        if "val/" in prefixes:
            # GPUs round differently, but in distributed training all processes must choose the same
            # learning rate and last epoch. So they all use the first process's values.
            means = ranks.broadcast_from_rank_zero(means)
        for name, value in means.items():
            prog_bar = name in _PROGRESS_BAR_METRICS
            self.log(
                name, value, prog_bar, on_step=False, on_epoch=True, sync_dist=True, batch_size=1
            )
        return means

    def setup(self, stage: str) -> None:
        """Set up the objectives (changes to the loss) and the class weights when a fit begins."""
        if stage == "fit":
            self.setup_from_data(self._data)

    def setup_from_data(self, data: EEGDataModule | None) -> None:
        """Set up the objectives and the class weights from the training trials.

        An objective changes the training loss. It may add a loss, or blend the trials (mixup).

        Args:
            data: The data module, or None if the Trainer uses other data loaders. If an objective
                needs each trial's subject or session, this method stores that in `data.domain`.

        Raises:
            UserError: The data's shape differs from the module's, or `data` is None although the
                class weights or an objective need it.
        """
        if data and data.shape != self.shape:
            raise UserError(
                f"The module was built for {self.shape}, but the data is {data.shape}. Build the "
                "module with EEGModule(..., **data.shape)."
            )
        table = data.prepared.train.table if data else None
        for objective in self.objectives.values():
            # A "transductive" objective also trains on the test trials, without their labels.
            is_transductive = getattr(objective, "transductive", False)
            unlabelled = data.unlabelled() if data and is_transductive else torch.empty(0)
            # An objective may return each trial's domain (its subject or session) as one-hot rows.
            # The data module then includes those rows in every batch.
            domain = objective.setup(table, unlabelled)
            if data and domain is not None:
                data.domain = domain
        if self.optim.class_weights:
            if not data:
                raise UserError(
                    "class_weights needs to count the classes of all training trials, which a "
                    "plain data loader does not allow. Use mi.EEGDataModule, or set "
                    "class_weights=False."
                )
            self.class_weights.copy_(inverse_frequencies(data.class_counts))

    @property
    def _data(self) -> EEGDataModule | None:
        """The Trainer's `EEGDataModule`, or None if it uses other data loaders."""
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EEGDataModule) else None

    def configure_optimizers(self) -> Any:
        """Build the optimiser, and the scheduler if `optim.scheduler` is set."""
        self._sync_learning_rate()
        clips = bool(self.trainer.gradient_clip_val)
        return make_optimizers(self.optim, self._parameter_groups(), self.trainer.precision, clips)

    def _parameter_groups(self) -> list[Any]:
        """Return all parameters, in two groups if pretrained weights have their own `lr`."""
        if not self._pretrained_has_own_rate:
            return list(self.parameters())
        pretrained = dict.fromkeys(
            self.network.get_parameter(name) for name in self.network.pretrained_names
        )
        others = [parameter for parameter in self.parameters() if parameter not in pretrained]
        rate = self.optim.lr * self.optim.body_lr_scale
        return [{"params": others}, {"params": list(pretrained), "lr": rate}]

    @property
    def _pretrained_has_own_rate(self) -> bool:
        """Whether the network has pretrained weights that train at a learning rate of their own."""
        scale = self.optim.body_lr_scale  # multiplies the learning rate of the pretrained weights
        # With 0 they are frozen, and with 1 they share the rate of all other weights.
        return bool(self.network.pretrained_names) and scale not in (0, 1)

    def _sync_learning_rate(self) -> None:
        """Copy `hparams.lr` into `self.optim`, because Lightning's learning rate finders change it.

        A `Tuner` changes `hparams.lr` before the optimiser is built. A `LearningRateFinder` changes
        it afterwards.
        """
        self.optim = self.optim.model_copy(update={"lr": self.hparams["lr"]})

    def on_fit_start(self) -> None:
        """Switch to training mode, because a module from a checkpoint is in eval mode."""
        if not self.training:
            self.train()

    def on_train_start(self) -> None:
        """Delete the history of epochs that will run again, and set the learning rate."""
        del self.history[self.trainer.current_epoch :]
        self._sync_learning_rate()
        self._update_schedule()

    def on_train_epoch_start(self) -> None:
        """Begin this epoch's row of metrics, by recording the learning rate."""
        self._epoch_row = {"lr": self.trainer.optimizers[0].param_groups[0]["lr"]}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Multiply the gradients of the attention's parameters by `attention_grad_scale`."""
        for parameter in self._scaled_parameters:
            if parameter.grad is not None:
                parameter.grad *= self.optim.attention_grad_scale

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Constrain the weights, and log the training metrics after the epoch's last batch."""
        self.constrain()
        # Logging here makes the metrics available to every callback at the end of the epoch.
        if batch_idx + 1 == self.trainer.num_training_batches:
            self._epoch_row |= self._log_epoch_metrics("train/")

    def constrain(self) -> None:
        """Apply the network's own limits on its weights, and then `optim.max_norm` if it is set.

        `optim.max_norm` is the largest L2 norm that the weights of one output unit may have.
        """
        self.network.constrain()
        if self.optim.max_norm:
            for parameter in self.network.parameters():
                if parameter.ndim > 1 and parameter.requires_grad:
                    limit_norm(parameter, self.optim.max_norm)

    def on_validation_epoch_end(self) -> None:
        """Log the validation metrics, and the same metrics for unaugmented training trials.

        Those for training trials are named `train/plain_loss` and `train/plain_accuracy`.
        """
        data = self._data
        if data and data.train and not self.trainer.sanity_checking:
            self._score("train/plain_", data.training_sample())
        self._epoch_row |= self._log_epoch_metrics("val/", "train/plain_")

    def on_test_epoch_end(self) -> None:
        """Log the test metrics."""
        self._log_epoch_metrics("test/")

    def on_train_epoch_end(self) -> None:
        """Add this epoch's metrics to `history`, and set the next epoch's learning rate."""
        row = self._epoch_row | self._log_epoch_metrics("train/")
        self.history.append(row | {"epoch": len(self.history) + 1})
        self._update_schedule()

    def _update_schedule(self) -> None:
        """Update `progress`, and set the learning rate unless a torch scheduler controls it.

        `progress` is the fraction of the epochs that are finished, from 0 to 1.
        """
        trainer, n_epochs = self.trainer, self.trainer.max_epochs or -1
        if n_epochs < 0:  # The Trainer has no limit on the epochs.
            n_epochs_from_step_limit = ceil(
                trainer.max_steps * trainer.accumulate_grad_batches / trainer.num_training_batches
            )
            n_epochs = n_epochs_from_step_limit if n_epochs_from_step_limit > 0 else _DEFAULT_EPOCHS
        self.progress = min(len(self.history) / n_epochs, 1)
        if not trainer.lr_scheduler_configs and self.optim.schedule != "constant":
            rate = learning_rate(self.optim, self.history, n_epochs)
            trainer.optimizers[0].param_groups[0]["lr"] = rate
            if self._pretrained_has_own_rate:
                trainer.optimizers[0].param_groups[1]["lr"] = rate * self.optim.body_lr_scale

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the history (each epoch's metrics) and the format's version to a checkpoint."""
        checkpoint |= {"history": self.history, hyperparameters.VERSION_KEY: 1}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the history (each epoch's metrics) from a checkpoint."""
        self.history = list(checkpoint.get("history", []))

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust_code: bool = False, **kwargs: Any
    ) -> Self:
        """Load an `EEGModule` from a Lightning checkpoint, without running code from the file.

        Args:
            checkpoint_path: A path, a URL or an open file.
            *args: Lightning's other arguments, such as `map_location`.
            trust_code: Whether to import the user's Python classes that the file refers to.
            **kwargs: Arguments that replace the stored ones. If the `EEGModule` was built around
                your own `nn.Module`, pass a new instance of that network as `model=`.

        Returns:
            The `EEGModule`, in eval mode.

        Example:
            >>> module = EEGModule.load_from_checkpoint("best.ckpt")  # doctest: +SKIP
        """
        kwargs.setdefault("weights_only", True)
        may_unpickle_anything = trust_code and kwargs["weights_only"] is False
        state = hyperparameters.read_checkpoint(
            checkpoint_path, weights_only=not may_unpickle_anything
        )
        if not trust_code:
            hyperparameters.check_trust(state, kwargs)
        kwargs |= hyperparameters.upgraded_arguments(state, kwargs)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs).eval()

    def to_decoder(self, data: EEGDataModule, **arguments: Any) -> Decoder:
        """Return a decoder made of a copy of the network and the data's fitted preprocessing.

        Args:
            data: The data module that the network was trained on.
            **arguments: Only for an `EEGModule` that wraps your own torch module: the arguments of
                that torch module's constructor. They are needed to save the decoder.

        Example:
            >>> import mi_lightning as mi
            >>> data = mi.EEGDataModule(["data.n_subjects=1", "data.n_channels=4"])
            >>> decoder = mi.EEGModule("eegnet", **data.shape).to_decoder(data)
            >>> len(decoder.channels)
            4
        """
        model = self.hparams["model"]
        if not model:  # The network wraps a user's torch module, which is named by its import path.
            cls = type(getattr(self.network, "module", None))
            model = {"name": f"{cls.__module__}.{cls.__name__}", **arguments}
        fitted = FittedNetwork(deepcopy(self.network).float().cpu().eval(), model | data.shape)
        # The user may have built their own class with arguments that differ from those in `model`.
        # With this flag, saving first checks that `model` rebuilds the same network.
        fitted.is_ready_made = is_import_path(model["name"])  # true for a user's class
        decoder = data.prepared.decoder(fitted)
        # The decoder records hashes of the user's source files. Add those of the network's class.
        source_hashes = decoder.about["code"]
        with suppress(UserError):  # The class of a user's torch module may have no import path.
            source_hashes = source_hashes | current_source_digests([model["name"]])
        decoder.about = decoder.about | {"model": model["name"], "code": source_hashes}
        return decoder


def _with_unique_names(terms: list[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Return the losses by name. `_term` is appended to any reserved or repeated name."""
    named: dict[str, Tensor] = {}
    for name, loss in terms:
        while name in _RESERVED_METRIC_NAMES or name in named:
            name += "_term"
        named[name] = loss
    return named


def _call_objective(objective: nn.Module, step: ForwardPass) -> tuple[Tensor, Tensor | float]:
    """Call an objective (a change to the training loss), and check that it returns two scalars.

    Returns:
        The loss to log, and the loss to add to the total training loss. The second is usually the
        first times a weight.
    """
    terms = objective(step)
    is_pair = isinstance(terms, tuple | list) and len(terms) == 2
    # A plain number has no `ndim`, and counts as a scalar.
    is_pair_of_scalars = is_pair and all(
        term is not None and not getattr(term, "ndim", 0) for term in terms
    )
    if not is_pair_of_scalars:
        raise UserError(
            f"The forward method of the objective class '{type(objective).__name__}' must return "
            "a pair of scalars: the loss to log, and the loss to add to the total training loss "
            "(usually the first scalar times a weight)."
        )
    return torch.as_tensor(terms[0], device=step.logits.device), terms[1]
