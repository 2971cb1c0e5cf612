"""The settings of pre-training and fine-tuning, and a saved decoder as the starting point."""

import hashlib
import json

from mi_lightning.config.model import is_import_path, members
from mi_lightning.config.schema import Config
from mi_lightning.config.training import FromDecoder, FromSubjects
from mi_lightning.data.folds import Fold
from mi_lightning.data.names import channel_key
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import FittedNetwork, networks
from mi_lightning.errors import UserError


def for_pretraining(config: Config, member: int) -> Config:
    """One network for a fixed number of epochs: the pool has no validation or unlabelled part."""
    assert isinstance(config.pretrain, FromSubjects)
    domain = config.objective.domain
    changes = {
        "model": members(config.model)[member],
        "pretrain": None,
        "optim": config.optim.model_copy(
            update={"patience": None, "snapshots": False, "schedule": "cosine"}
        ),
        "trainer": config.trainer.model_copy(update={"max_epochs": config.pretrain.epochs}),
        "objective": config.objective.model_copy(
            update={"domain": domain and domain.model_copy(update={"transductive": False})}
        ),
    }
    return config.model_copy(update=changes)


def for_fine_tuning(config: Config) -> Config:
    if not config.pretrain:
        return config
    scale = config.pretrain.lr_scale
    rates = {"lr": config.optim.lr * scale, "min_lr": config.optim.min_lr * scale}
    return config.model_copy(update={"optim": config.optim.model_copy(update=rates)})


def key(config: Config, fold: Fold, seed: int, member: int) -> str:
    """Folds with the same key can share one pre-trained network."""
    groups = {"data", "preprocess", "model", "objective", "augment", "optim", "trainer"}
    settings = for_pretraining(config, member).model_dump(mode="json", include=groups)
    recipe = json.dumps([settings, seed, member, fold.pretrain.tolist()], sort_keys=True)
    return hashlib.sha256(recipe.encode()).hexdigest()[:16]


def saved_network(config: Config, trials: Trials, member: int) -> FittedNetwork:
    """The network of the decoder at `pretrain.path`, if this model and data fit it."""
    assert isinstance(config.pretrain, FromDecoder)
    model, path = members(config.model)[member], config.pretrain.path
    # Naming one's own class as the model is consent to import it, but no other.
    decoder = Decoder.load(path, trust_code=is_import_path(model["name"]) and model["name"])
    alike = [n for n in networks(decoder.model) if n.arguments.items() >= model.items()]
    if not alike:
        raise UserError(
            f"{path} holds a {decoder.about['model']} that is not this model. Give the same model "
            "and model arguments as in its run's config.yaml."
        )
    cures = {
        f"data.channels=[{','.join(decoder.channels)}]": [*map(channel_key, decoder.channels)]
        == [*map(channel_key, trials.channels)],
        f"data.resample={decoder.sfreq:g}": decoder.sfreq == trials.sfreq,
        f"trials of {decoder.n_times / decoder.sfreq:g} s": decoder.n_times == trials.x.shape[-1],
        f"the classes {', '.join(decoder.classes)} in data.events, in that order": decoder.classes
        == trials.classes,
    }
    if needed := [cure for cure, met in cures.items() if not met]:
        raise UserError(f"To start from {path}, the data needs {' and '.join(needed)}.")
    return alike[member % len(alike)]
