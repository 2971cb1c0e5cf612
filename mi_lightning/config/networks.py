"""Each network's arguments, with their types and ranges. Their values are in `conf/model/`."""

from typing import Self

from pydantic import model_validator

from mi_lightning.config.section import Count, Positive, Rate, Section, Whole


def is_import_path(name: str) -> bool:
    """Whether a model's name points at a user's own torch module."""
    return "." in name or ":" in name


class Signal(Section):
    n_chans: Count
    n_times: Count
    n_outputs: Count
    sfreq: Positive


def _check_heads(heads: int, width: int, source: str) -> None:
    if width % heads:
        raise ValueError(f"heads ({heads}) must divide {source} ({width})")


class FrontArgs(Section):
    filters: Count
    multiplier: Count
    kernel: Count
    pool: Count
    second_kernel: Count
    second_pool: Count
    dropout: Rate


class EEGNetArgs(FrontArgs):
    spatial_max_norm: Positive | None
    head_max_norm: Positive | None


class CLTNetArgs(FrontArgs):
    lstm_layers: Whole
    hidden: Count
    lstm_dropout: Rate
    depth: Whole
    heads: Count
    encoder_dropout: Rate
    head_dropout: Rate

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        if self.depth and self.lstm_layers:
            _check_heads(self.heads, self.hidden, "hidden")
        elif self.depth:
            _check_heads(self.heads, self.filters * self.multiplier, "filters * multiplier")
        return self


NETWORKS: dict[str, type[Section]] = {
    "cltnet": CLTNetArgs,
    "eegnet": EEGNetArgs,
}
