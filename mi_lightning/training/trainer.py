"""Runs Lightning's Trainer as a quiet part of a larger job."""

import logging
import os
import signal
import threading
import warnings
from typing import Any

from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.strategies import DDPStrategy

from mi_lightning.config import training as schema
from mi_lightning.models.layers.norm import synchronise
from mi_lightning.training import ranks
from mi_lightning.training.datamodule import FoldData
from mi_lightning.training.epochs import Epochs

for _library in ("lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_library).setLevel(logging.ERROR)


def run_trainer(config: schema.Trainer, data: FoldData, epochs: Epochs) -> None:
    # Left to itself, Lightning would take a Slurm job's tasks for the ranks of one fit.
    placement: dict[str, Any] = {"devices": 1, "plugins": [LightningEnvironment()]}
    if ranks.world_size() > 1:
        # The launcher has started the ranks, so Lightning must not run the command again.
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        strategy = DDPStrategy(cluster_environment=TorchElasticEnvironment())
        placement = {
            "devices": local,
            "num_nodes": ranks.world_size() // local,
            "strategy": strategy,
        }
        if config.sync_batchnorm:
            synchronise(epochs.learner.network)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore_signals(*_: object) -> None:
        """What a signal means is for the launcher to say: under Slurm, it can mean 'requeue'."""
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=config.accelerator,
            precision=config.precision,
            max_epochs=config.max_epochs,
            gradient_clip_val=config.gradient_clip_val,
            limit_train_batches=config.limit_train_batches,
            limit_val_batches=None if len(data.val.x) else 0,
            callbacks=[epochs, LambdaCallback(on_train_start=restore_signals)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
            **placement,
        )
        try:
            trainer.fit(epochs.learner, datamodule=data)
        except SystemExit:  # Lightning's answer to Ctrl-C
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        finally:
            restore_signals()
