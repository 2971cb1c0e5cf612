"""Where fits run, where they are recorded, and how settings are searched."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import Count, Name, NonNegativeInt, Positive, Section, Seed


class Local(Section):
    name: Literal["local"]
    workers: Annotated[Count, Field(le=1024)] | None
    threads: Annotated[Count, Field(le=1024)]
    gpus: NonNegativeInt | list[NonNegativeInt] | None


class Slurm(Section):
    name: Literal["slurm"]
    workers: Count | None
    threads: Annotated[Count, Field(le=1024)]
    gpus: NonNegativeInt
    partition: Name | None
    account: Name | None
    timeout_min: Count
    mem_gb: Positive | None
    max_array_size: Count
    sbatch: dict[str, Name]


Launcher = Annotated[Local | Slurm, Field(discriminator="name")]


class Tracking(Section):
    uri: Name | None = None
    experiment: Name = "mi-lightning"


class Range(Section):
    """Whole numbers if both ends are written as such."""

    low: int | float
    high: int | float
    log: bool = False
    step: int | float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low > self.high:
            raise ValueError("low must not be above high")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError("a log range needs a low above 0 and no step")
        if self.step is not None and self.step <= 0:
            raise ValueError("step must be above 0")
        return self


class Sweep(Section):
    space: dict[str, Any] = Field(default_factory=dict)  # config key: list of choices, or Range
    rows: dict[Name, dict[str, Any]] = Field(default_factory=dict)  # an ablation, not a search
    n_trials: Annotated[Count, Field(le=100_000)] | None = None
    sampler: Literal["tpe", "gp", "random", "grid"] = "tpe"
    pruner: Literal["median", "none"] = "median"
    metric: Literal["accuracy", "loss"] = "accuracy"
    nested: bool | None = None  # null: whenever one search over all folds would leak
    inner_splits: Count = 1
    storage: Name | None = None
    seed: Seed = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.space) == bool(self.rows):
            raise ValueError("a sweep has either sweep.space (a search) or sweep.rows (a table)")
        if self.space and self.sampler != "grid" and not self.n_trials:
            raise ValueError("sweep.n_trials is needed, unless sweep.sampler=grid")
        return self
