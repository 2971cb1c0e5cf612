"""The whole config, and the checks that span its groups."""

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
from mi_lightning.config.training import FromFile, Optim, Pretrain, Trainer

WITHIN_SUBJECT = ("cross_session", "within_session")
ACROSS_SUBJECTS = ("loso", "l2so", "subject_kfold", "subject_split")
FORMAT_VERSION = 3  # docs/architecture.md says how it differs from 1 and 2


def _upgraded(version: int) -> int:
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(f"this release reads 1 to {FORMAT_VERSION}. Upgrade mi-lightning")
    return FORMAT_VERSION


class Paper(Section):
    """What a paper reports for the set-up that a recipe follows."""

    source: str
    data: list[str]  # the choices of `data` that hold its data set
    protocol: str
    classes: int
    accuracy: dict[str, float]  # per cent, by choice of `model`
    difference: str  # how its protocol differs from the recipe's
    subjects: int | None = None  # these three describe the whole data set
    trials: int | None = None
    test_sessions: tuple[Name, ...] = ()
    runs: int = 1  # trainings behind each subject's score
    baselines: tuple[str, ...] = ()  # overrides that go with every model but the recipe's own


class ChosenBy(Section):
    """The search that chose a config's settings."""

    search: str
    trials: str | None = None  # a sample of the fingerprints of those that it saw, in base 64


@dataclass
class _Given:
    keys: set[str] = field(default_factory=set, compare=False)
    recipe_notes: list[str] = field(default_factory=list, compare=False)


class Config(Section):
    format_version: Annotated[int, AfterValidator(_upgraded)] = FORMAT_VERSION
    defaults: dict[str, Any]  # each group's choice
    name: Name | None = None
    seeds: Annotated[DistinctList[Seed], Field(max_length=1000)]
    layers: Literal["auto", "fast", "literal"] = "auto"
    compile: bool = False
    reuse: bool = True
    run_dir: AbsolutePath | None = None
    earliest_tmin: Instant | None = None  # raises the data.tmin of any choice of data
    data: Data
    preprocess: Preprocess
    protocol: Protocol
    model: Model
    objective: dict[str, Arguments]
    augment: dict[str, Arguments]
    optim: Optim
    pretrain: Pretrain | None = None
    adapt: Adapt | None = None
    trainer: Trainer
    launcher: Launcher
    tracking: Tracking = Tracking()
    sweep: Sweep | None = None
    paper: Paper | None = None
    chosen_by: ChosenBy | None = None
    _given: _Given = PrivateAttr(default_factory=_Given)

    @property
    def given(self) -> set[str]:
        """The keys that someone spelt out, in a recipe, a file or an override."""
        return self._given.keys

    @property
    def recipe_notes(self) -> list[str]:
        """What the recipe lost to choices that were made after it."""
        return self._given.recipe_notes

    @property
    def has_network(self) -> bool:
        return any(is_network(model) for model in members(self.model))

    @property
    def classes(self) -> list[str]:
        """The names of its models, steps, objectives and augmentations."""
        parts = [*self.objective.items(), *self.augment.items()]
        names = [part["name"] for part in (*members(self.model), *self.preprocess.steps)]
        return names + [entry_class_and_arguments(*part)[0] for part in parts]

    @property
    def all_classes(self) -> list[str]:
        """As `classes`, with the objects that `optim` and `trainer` name, such as callbacks."""
        return self.classes + import_paths_in([self.optim.model_dump(), self.trainer.model_dump()])

    @property
    def calibration_trials(self) -> int | None:
        """How many of the tested person's trials train, if that is limited by either key."""
        if self.pretrain and self.pretrain.calibration_trials and self.has_network:
            return self.pretrain.calibration_trials
        return self.protocol.calibration_trials

    @property
    def is_uncalibrated(self) -> bool:
        """Whether the decoder is its starting point, with no trial of the tested person's."""
        return self.calibration_trials == 0 and self.protocol.name not in ACROSS_SUBJECTS

    @property
    def adaptive(self) -> bool:
        """Whether a test trial's result depends on the earlier trials of its session."""
        return bool(self.adapt) or self.preprocess.adaptive

    @property
    def transductive(self) -> bool:
        return self.preprocess.transductive or self.uses_unlabelled

    @property
    def uses_unlabelled(self) -> bool:
        """Whether an objective asks for the test trials' signal."""
        return self.has_network and any(
            part.get("transductive") for part in self.objective.values()
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.protocol.name == "final" and self.uses_unlabelled:
            raise ValueError("protocol=final has no test trials for a transductive objective")
        if self.has_network and not self.protocol.val_fraction:
            if self.optim.patience:
                raise ValueError(_needs_validation("optim.patience", "optim.patience=null"))
            if self.optim.select == "accuracy":
                raise ValueError(_needs_validation("optim.select=accuracy", "optim.select=last"))
            if self.optim.schedule == "plateau":
                raise ValueError(_needs_validation("A plateau schedule", "optim.schedule=cosine"))
        if self.model.get("sharpness") and not self.protocol.val_fraction:
            raise ValueError(_needs_validation("Weighing members", "model.sharpness=0"))
        if self.optim.snapshots and self.trainer.max_epochs < self.optim.period:
            raise ValueError("optim.snapshots needs trainer.max_epochs of at least optim.period")
        if self.launcher.name == "slurm" and self.trainer.devices > 1:
            raise ValueError(
                "launcher=slurm gives each fit one device. For several, start torchrun in your "
                "own allocation"
            )
        storage = (self.sweep and self.sweep.storage) or ""
        if self.launcher.name == "slurm" and storage.startswith("sqlite"):
            raise ValueError(
                "Several hosts cannot share one SQLite file. Set sweep.storage to a journal "
                "file's path (the default) or to a PostgreSQL URL"
            )
        from_others = self.has_network and self.pretrain and self.pretrain.name == "others"
        if from_others and self.protocol.name not in WITHIN_SUBJECT:
            raise ValueError(
                f"pretrain=others needs protocol={' or '.join(WITHIN_SUBJECT)}; "
                f"{self.protocol.name} already trains on the other subjects: set pretrain=none"
            )
        self._check_calibration()
        return self

    def _check_calibration(self) -> None:
        count = self.protocol.calibration_trials
        if count is not None and self.pretrain and self.pretrain.calibration_trials:
            raise ValueError(
                "set protocol.calibration_trials or pretrain.calibration_trials, not both"
            )
        if count and self.protocol.name in ACROSS_SUBJECTS:
            raise ValueError(
                f"{self.protocol.name} trains on none of the tested person's trials. To add some, "
                "use protocol=cross_session or within_session, with pretrain=others"
            )
        if not self.is_uncalibrated:
            return
        if not self.pretrain or (isinstance(self.pretrain, FromFile) and not self.has_network):
            raise ValueError(
                "protocol.calibration_trials=0 needs something to start from. Add pretrain=others "
                "or datasets, or for a network pretrain=decoder or starter"
            )
        if self.model.get("sharpness") or self.uses_unlabelled:
            raise ValueError(
                "protocol.calibration_trials=0 trains nothing for the tested person, so it goes "
                "with neither model.sharpness nor a transductive objective"
            )


def _needs_validation(what: str, otherwise: str) -> str:
    return f"{what} needs validation trials: set protocol.val_fraction=0.2, or {otherwise}"
