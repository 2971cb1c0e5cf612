"""Defines `Config`, all the settings of a training run, and checks that they are consistent."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from mi_lightning.config.adapt import Adapt
from mi_lightning.config.data import AbsolutePath, Data
from mi_lightning.config.execution import Launcher, Sweep, Tracking
from mi_lightning.config.model import Model, is_network, members
from mi_lightning.config.objects import import_paths_in
from mi_lightning.config.preprocess import Preprocess
from mi_lightning.config.protocols import Protocol
from mi_lightning.config.registry import Arguments, entry_class_and_arguments
from mi_lightning.config.section import DistinctList, Name, Section, Seed
from mi_lightning.config.selection import Instant
from mi_lightning.config.training import FromSavedDecoder, Optim, Pretrain, Trainer

# The protocols that train and test on the same subject, and those that test on other subjects.
WITHIN_SUBJECT = ("cross_session", "within_session")
ACROSS_SUBJECTS = ("loso", "l2so", "subject_kfold", "subject_split")
# The version of stored configs. docs/architecture.md says how it differs from 1 and 2.
FORMAT_VERSION = 3


def _upgrade_format_version(version: int) -> int:
    """Return the current format version, if this release can read a config of `version`."""
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"the config has format {version}, but this release of mi-lightning reads 1 to "
            f"{FORMAT_VERSION} only. Upgrade mi-lightning."
        )
    return FORMAT_VERSION


class Paper(Section):
    """The results of the paper that a config reproduces, shown beside the user's results."""

    source: str
    """The citation that reports show, such as "Gu et al. 2025"."""
    data: list[str]
    """The choices of `data` that hold the paper's data set."""
    protocol: str
    """The `protocol.name` that the paper's figures belong to."""
    classes: int
    """The number of classes that the paper decodes."""
    accuracy: dict[str, float]
    """The accuracy that the paper reports, in per cent, for each choice of `model`."""
    difference: str
    """Sentences that say how the paper's protocol differs from the recipe's."""
    subjects: int | None = None
    """The number of subjects in the whole data set. Null leaves a run's number unchecked."""
    trials: int | None = None
    """The number of trials of the paper's classes in the whole data set. Null leaves a run's
    number unchecked."""
    test_sessions: tuple[Name, ...] = ()
    """The sessions that are tested when the whole data set is present."""
    runs: int = 1
    """The number of trainings behind each subject's score in the paper."""
    baselines: tuple[str, ...] = ()
    """The overrides that give the paper's set-up for every model other than the recipe's own."""


class ChosenBy(Section):
    """A record of the hyperparameter search that chose a config's settings.

    `mi-lightning sweep` writes this record into `best.yaml`, the config with the best settings.
    """

    search: str
    """The name of the search."""
    trials: str | None = None
    """Fingerprints of a sample of the EEG trials that the search saw, in base 64. A run that tests
    any of those trials is marked as optimistic."""


@dataclass
class _CompositionRecord:
    """The keys that the user set, and notes for the user, collected while a config is built.

    `compose` fills this in. It is not saved, and it is ignored when two configs are compared.
    """

    given_keys: set[str] = field(default_factory=set, compare=False)
    recipe_notes: list[str] = field(default_factory=list, compare=False)


class Config(Section):
    """All the settings of one training run, which saves them in its `config.yaml`."""

    format_version: Annotated[int, AfterValidator(_upgrade_format_version)] = FORMAT_VERSION
    """The version of the format of a stored config. It is written for you, so leave it out of your
    own files."""
    defaults: dict[str, Any]
    """The choice in each group, such as `eegnet` for `model`. `mi-lightning list` shows them."""
    name: Name | None = None
    """The name of the run in tables, reports and MLflow. Null is the model, the data and the
    protocol."""
    seeds: Annotated[DistinctList[Seed], Field(max_length=1000)]
    """The random seeds of training. Each fold is trained once for each seed, and the scores are
    averaged."""
    layers: Literal["auto", "fast", "literal"] = "auto"
    """How a network's layers are computed: `literal` uses torch's own, as the papers draw them,
    and `fast` uses faster equivalents. `auto` is `fast`, except for the first layers on a GPU with
    fewer than 8 EEG channels."""
    compile: bool = False
    """Whether to pass the network through `torch.compile`, with CUDA graphs on a GPU."""
    reuse: bool = True
    """Whether to take finished fits from the store. False trains every fit again."""
    run_dir: AbsolutePath | None = None
    """The folder for the run's files. Null is a new folder under `runs/`."""
    earliest_tmin: Instant | None = None
    """The earliest start of a trial, in seconds from the cue. It increases the `data.tmin` of any
    choice of data, but not one that you set yourself."""
    data: Data
    """Where the trials come from, and how they are cut."""
    preprocess: Preprocess
    """The steps that prepare the signal for the model."""
    protocol: Protocol
    """How the trials are split into folds for training, validation and testing."""
    model: Model
    """The model's `name`, and the arguments of its class."""
    objective: dict[str, Arguments]
    """The objectives that change a network's loss, each with its arguments."""
    augment: dict[str, Arguments]
    """The augmentations of a network's training batches, each with its arguments."""
    optim: Optim
    """A network's optimiser and learning-rate schedule, and the choice of the epoch to keep."""
    pretrain: Pretrain | None = None
    """What a network starts from. `pretrain=none` starts from random weights."""
    adapt: Adapt | None = None
    """How the decoder adapts during a session. `adapt=none` decodes each trial on its own."""
    trainer: Trainer
    """The arguments of Lightning's Trainer, such as the number of epochs."""
    launcher: Launcher
    """Where the fits run: on this machine, or on a Slurm cluster."""
    tracking: Tracking = Tracking()
    """Where the run is recorded in MLflow."""
    sweep: Sweep | None = None
    """The search or ablation table that `mi-lightning sweep` runs. It is null in other runs."""
    paper: Paper | None = None
    """The published results that a paper's recipe is compared with."""
    chosen_by: ChosenBy | None = None
    """The search that chose these settings, if they come from a sweep's `best.yaml`."""
    _composition: _CompositionRecord = PrivateAttr(default_factory=_CompositionRecord)

    @property
    def given_keys(self) -> set[str]:
        """The keys, such as `optim.lr`, that were set explicitly.

        They were set by a recipe (`experiment=NAME`), by a user's file or by an override.
        """
        return self._composition.given_keys

    @property
    def lost_settings_notes(self) -> list[str]:
        """Notes on the settings from `experiment=NAME` that a later argument has discarded.

        NAME is a recipe, which is a named set of settings. For example, in `experiment=imagery
        preprocess=live`, the second argument discards the preprocessing steps of `imagery`.
        """
        return self._composition.recipe_notes

    @property
    def has_network(self) -> bool:
        """Whether the model is a network, or an ensemble with at least one network."""
        return any(is_network(model) for model in members(self.model))

    @property
    def classes(self) -> list[str]:
        """The names or import paths of the Python classes that this config chooses.

        These are the models, preprocessing steps, objectives (changes to the loss) and
        augmentations.
        """
        names = [settings["name"] for settings in (*members(self.model), *self.preprocess.steps)]
        for key, values in [*self.objective.items(), *self.augment.items()]:
            names.append(entry_class_and_arguments(key, values)[0])
        return names

    @property
    def all_classes(self) -> list[str]:
        """The names or import paths of all the Python classes that this config chooses.

        Besides the models and other parts in `self.classes`, this includes each optimiser, callback
        or other object that a `_target_` key names under `optim` or `trainer`.
        """
        return self.classes + import_paths_in([self.optim.model_dump(), self.trainer.model_dump()])

    @property
    def calibration_trials(self) -> int | None:
        """The largest number of the tested person's trials to train on, or None for no limit.

        It comes from `pretrain.calibration_trials` or from `protocol.calibration_trials`.
        """
        if self.pretrain and self.pretrain.calibration_trials and self.has_network:
            return self.pretrain.calibration_trials
        return self.protocol.calibration_trials

    @property
    def has_zero_calibration_trials(self) -> bool:
        """Whether `calibration_trials=0` turns off all training on the tested person.

        This is False for protocols that never train on that person anyway, such as `loso` (leave
        one subject out).
        """
        return self.calibration_trials == 0 and self.protocol.name not in ACROSS_SUBJECTS

    @property
    def adaptive(self) -> bool:
        """Whether a test trial's result depends on the earlier trials of its session."""
        return bool(self.adapt) or self.preprocess.adaptive

    @property
    def transductive(self) -> bool:
        """Whether the preprocessing or the loss learns from the test trials' unlabelled signal."""
        return self.preprocess.transductive or self.uses_unlabelled

    @property
    def uses_unlabelled(self) -> bool:
        """Whether an objective (a change to the loss) uses the test trials' unlabelled signal."""
        return self.has_network and any(
            arguments.get("transductive") for arguments in self.objective.values()
        )

    @model_validator(mode="after")
    def _check_groups_agree(self) -> Self:
        """Refuse conflicts between sections of the config, such as `optim` and `trainer`."""
        if self.protocol.name == "final" and self.uses_unlabelled:
            name = self._first_objective_using_unlabelled()
            raise ValueError(
                f"protocol=final has no test trials, but the loss term objective.{name} trains on "
                "the unlabelled signal of the test trials. Choose another protocol, or set "
                f"objective.{name}.transductive=false."
            )
        self._check_validation_trials()
        if self.optim.snapshots and self.trainer.max_epochs < self.optim.period:
            raise ValueError(
                "optim.snapshots needs trainer.max_epochs of at least optim.period, because a "
                "snapshot (a copy of the weights) is taken once every optim.period epochs. Raise "
                "trainer.max_epochs, or lower optim.period."
            )
        self._check_slurm()
        self._check_pretraining_on_others()
        self._check_calibration()
        return self

    def _first_objective_using_unlabelled(self) -> str:
        """Return the name of the first loss term that trains on the unlabelled test trials."""
        return next(name for name, values in self.objective.items() if values.get("transductive"))

    def _check_validation_trials(self) -> None:
        """Refuse settings that need validation trials, if `protocol.val_fraction` is 0."""
        if self.protocol.val_fraction:
            return
        if self.has_network:
            if self.optim.patience:
                raise _no_validation_error("optim.patience", "optim.patience=null")
            if self.optim.select == "accuracy":
                raise _no_validation_error("optim.select=accuracy", "optim.select=last")
            if self.optim.schedule == "plateau":
                raise _no_validation_error("optim.schedule=plateau", "optim.schedule=cosine")
        if self.model.get("sharpness"):
            raise _no_validation_error("model.sharpness", "model.sharpness=0")

    def _check_slurm(self) -> None:
        """Refuse settings that cannot work with the Slurm launcher, if that is chosen."""
        if self.launcher.name != "slurm":
            return
        if self.trainer.devices > 1:
            raise ValueError(
                "launcher=slurm trains each model on one device, so set trainer.devices=1. To "
                "train one model on several devices, write your own Slurm job that starts "
                "mi-lightning with torchrun."
            )
        if self.sweep and self.sweep.storage and self.sweep.storage.startswith("sqlite"):
            raise ValueError(
                "launcher=slurm runs on several hosts, and they cannot share the SQLite file in "
                "sweep.storage. Remove sweep.storage, so that the search is recorded in a plain "
                "log file that they can share. Or set it to a path for that log file, or to a "
                "PostgreSQL URL."
            )

    def _check_pretraining_on_others(self) -> None:
        """Refuse `pretrain=others` with a protocol that already trains on the other subjects."""
        pretrains_on_others = self.has_network and self.pretrain and self.pretrain.name == "others"
        if pretrains_on_others and self.protocol.name not in WITHIN_SUBJECT:
            raise ValueError(
                f"pretrain=others cannot be used, because protocol={self.protocol.name} already "
                "trains on the other subjects. Set pretrain=none, or use "
                f"protocol={' or '.join(WITHIN_SUBJECT)}."
            )

    def _check_calibration(self) -> None:
        """Refuse a number of calibration trials that the other settings cannot work with."""
        n_trials = self.protocol.calibration_trials
        if n_trials is not None and self.pretrain and self.pretrain.calibration_trials:
            raise ValueError(
                "Set protocol.calibration_trials or pretrain.calibration_trials, not both. Each of "
                "them limits the number of training trials from the tested person."
            )
        if n_trials and self.protocol.name in ACROSS_SUBJECTS:
            raise ValueError(
                f"protocol={self.protocol.name} trains on none of the tested person's trials, so "
                "it cannot use protocol.calibration_trials. Remove that key. If you do want to "
                "calibrate on each person, use protocol=cross_session or protocol=within_session. "
                "Then add pretrain=others to pre-train on the other people first."
            )
        if self.has_zero_calibration_trials:
            self._check_zero_calibration_trials()

    def _check_zero_calibration_trials(self) -> None:
        """Refuse settings that cannot work if no trial of the tested person is used to train."""
        # Only a network can start from a saved decoder. That is either the user's own, or the
        # "starter" that comes with mi-lightning.
        cannot_use_decoder = isinstance(self.pretrain, FromSavedDecoder) and not self.has_network
        if not self.pretrain or cannot_use_decoder:
            raise ValueError(
                "With protocol.calibration_trials=0, the model gets no trials from the tested "
                "person, so it must learn from other data. Add pretrain=others to train on the "
                "other people, or pretrain=datasets to train on other data sets. A neural network "
                "can also start from a decoder that you saved (pretrain=decoder), or from the one "
                "that comes with mi-lightning (pretrain=starter)."
            )
        if self.model.get("sharpness"):
            raise ValueError(
                "protocol.calibration_trials=0 allows no training on the tested person. But "
                "model.sharpness weights the models of the ensemble by their accuracy, and needs "
                "validation trials from the tested person to measure it. Set model.sharpness=0."
            )
        if self.uses_unlabelled:
            name = self._first_objective_using_unlabelled()
            raise ValueError(
                "protocol.calibration_trials=0 allows no training on the tested person. But the "
                f"loss term objective.{name} trains on the tested person's unlabelled signal. "
                f"Remove {name} from the objective list."
            )


def _no_validation_error(setting: str, alternative: str) -> ValueError:
    """Return the error for a `setting` that needs validation trials when there are none.

    `alternative` is an override that works without validation trials.
    """
    return ValueError(
        f"{setting} needs validation trials, but this run has none. Set "
        f"protocol.val_fraction=0.2, or set {alternative}."
    )
