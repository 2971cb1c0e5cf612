"""This module defines the config sections `launcher`, `tracking` and `sweep`.

They say where fits run, where results are recorded, and how settings are searched.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import Count, Name, NonNegativeInt, Positive, Section, Seed


class Local(Section):
    """The launcher that trains several fits side by side on this machine.

    A launcher starts the fits, and a fit is one training of one model.
    """

    name: Literal["local"]
    """The kind of launcher. `launcher=local` sets it."""
    workers: Annotated[Count, Field(le=1024)] | None
    """The number of fits that train at once. Null is up to four for each GPU, or without a GPU as
    many as the cores and memory allow."""
    threads: Annotated[Count, Field(le=1024)]
    """The number of CPU threads for each fit. It is fixed, so that results do not depend on the
    number of workers."""
    gpus: NonNegativeInt | list[NonNegativeInt] | None
    """How many GPUs to use, or a list of their indices. Null uses all visible GPUs."""


class Slurm(Section):
    """The launcher that submits fits or search trials to a Slurm cluster, as a job array.

    A launcher starts the fits, and a fit is one training of one model. A search trial scores one
    choice of hyperparameters.
    """

    name: Literal["slurm"]
    """The kind of launcher. `launcher=slurm` sets it."""
    workers: Count | None
    """The largest number of jobs that run at once. Null leaves that to Slurm."""
    threads: Annotated[Count, Field(le=1024)]
    """The number of CPUs to request for each job."""
    gpus: NonNegativeInt
    """The number of GPUs to request for each job. A fit uses at most one."""
    partition: Name | None
    """The partition to submit to. Null is the cluster's default."""
    account: Name | None
    """The account to charge. Null is your default account."""
    timeout_min: Count
    """The time limit of each job, in minutes. A job that nears it is requeued, and continues from
    its checkpoint."""
    mem_gb: Positive | None
    """The memory to request for each job, in gigabytes. Null is the cluster's default."""
    max_array_size: Count
    """The largest number of jobs in one array. If there are more fits, each job takes several."""
    sbatch: dict[str, Name]
    """Further options for sbatch, as in `'launcher.sbatch={qos:long}'`."""


Launcher = Annotated[Local | Slurm, Field(discriminator="name")]


class Tracking(Section):
    """The settings that say where MLflow records a training run."""

    uri: Name | None = None
    """The MLflow store: a server, a database URL, or a folder for an `mlflow.db`. Null is
    `MLFLOW_TRACKING_URI` if that is set, and otherwise `runs/mlflow.db`."""
    experiment: Name = "mi-lightning"
    """The name of the MLflow experiment that receives the run."""


class Range(Section):
    """The range of numbers that a hyperparameter search may try for one setting.

    It is written in `sweep.space`. Only integers are tried if both ends are integers.
    """

    low: int | float
    """The smallest value to try."""
    high: int | float
    """The largest value to try."""
    log: bool = False
    """Whether to draw values on a logarithmic scale. That needs `low` above 0 and no `step`."""
    step: int | float | None = None
    """The spacing of the values. Null allows any number in the range, or any integer."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        """Refuse a range from which no value can be drawn."""
        if self.low > self.high:
            raise ValueError("the range's low must not be above its high. Swap the two values.")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError(
                "a range with log=true (a logarithmic scale) needs `low` to be above 0, and "
                "cannot have a `step`. Change `low` or remove `step`, or set `log` to false."
            )
        if self.step is not None and self.step <= 0:
            raise ValueError(
                "the range's step must be above 0, because it is the distance between the values "
                "that the search tries."
            )
        return self


class Sweep(Section):
    """The settings of `mi-lightning sweep`, which runs a hyperparameter search or an ablation.

    `space` defines a search, and `rows` defines an ablation table.
    """

    space: dict[str, Any] = Field(default_factory=dict)
    """The config keys to search. Each has a list of values, or a range with `low` and `high`."""
    rows: dict[Name, dict[str, Any]] = Field(default_factory=dict)
    """The rows of an ablation table, each a name with its overrides. Every row is a run of its
    own, and nothing is chosen."""
    n_trials: Annotated[Count, Field(le=100_000)] | None = None
    """The number of search trials in each study, which every sampler but `grid` needs. With
    `rows`, only this many rows are run."""
    sampler: Literal["tpe", "gp", "random", "grid"] = "tpe"
    """How the next settings are chosen: by a tree-structured Parzen estimator, by a Gaussian
    process, at random, or by trying every combination."""
    pruner: Literal["median", "none"] = "median"
    """Whether search trials are stopped early. `median` stops one that does worse than the median
    of the earlier ones."""
    metric: Literal["accuracy", "loss"] = "accuracy"
    """The validation score that chooses the winner. Ties go to the earlier search trial."""
    nested: bool | None = None
    """Whether each fold gets a search of its own. Null nests the search whenever one search over
    all folds would see test trials."""
    inner_splits: Count = 1
    """The number of validation splits that score a search trial in each fold. 1 uses the fold's
    validation trials, or 20% of its training trials if it has none."""
    storage: Name | None = None
    """Where Optuna stores the study: a journal file's path, or a database URL. Null is `study.log`
    in the run folder."""
    seed: Seed = 0
    """The seed of the sampler. With one worker, the same seed repeats a search exactly."""

    @model_validator(mode="after")
    def _check_search_or_table(self) -> Self:
        """Require exactly one of `space` and `rows`, and a number of search trials for a search."""
        if bool(self.space) == bool(self.rows):
            raise ValueError(
                "a sweep needs either sweep.space (the keys to search) or sweep.rows (a table of "
                "settings, in which each row is trained and tested), and cannot have both."
            )
        if self.space and self.sampler != "grid" and not self.n_trials:
            raise ValueError(
                "sweep.n_trials is needed. Set it to the number of settings to try, as in "
                "sweep.n_trials=20, or set sweep.sampler=grid to try every combination."
            )
        return self
