"""Each network's arguments, with their types and ranges. Their values are in `conf/model/`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mi_lightning.config.section import Count, Positive, Rate, Section, Some, Weight, Whole

_DOUBLINGS = Field(le=12)  # each block of a TCN pads its input twice as far as the last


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
    head_size: Count | None
    encoder_dropout: Rate
    head_dropout: Rate

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        if not self.depth or self.head_size:
            return self
        if self.lstm_layers:
            _check_heads(self.heads, self.hidden, "hidden")
        else:
            _check_heads(self.heads, self.filters * self.multiplier, "filters * multiplier")
        return self


class CIACNetArgs(FrontArgs):
    wide_filters: Whole
    wide_kernel: Count
    attention: Literal["improved_cbam", "cbam", "se", "multihead", "none"]
    reduction: Count
    heads: Count
    tcn_depth: Annotated[Whole, _DOUBLINGS]
    tcn_filters: Count
    tcn_kernel: Count
    tcn_dropout: Rate

    @model_validator(mode="after")
    def _attention_fits(self) -> Self:
        width = self.filters * self.multiplier
        if self.attention == "multihead":
            _check_heads(self.heads, width, "filters * multiplier")
        elif self.attention != "none" and self.reduction > width:
            raise ValueError(f"reduction must be at most filters * multiplier ({width})")
        return self


class CNNLSTMAttentionArgs(FrontArgs):
    electrode_attention: bool
    lstm_layers: Whole
    hidden: Count
    bidirectional: bool
    peepholes: bool
    attention: Literal["spatiotemporal", "temporal", "spatial", "self", "none"]
    slices: Count
    placement: Literal["after_lstm", "after_cnn", "both", "between_lstms"]
    depth: Whole
    heads: Count
    head_size: Count
    positions: bool
    attention_dropout: Rate
    dense: Whole
    head_dropout: Rate

    @model_validator(mode="after")
    def _attention_fits(self) -> Self:
        if self.attention == "self" and not self.depth:
            raise ValueError("attention=self needs a depth of at least 1")
        if self.placement != "after_lstm":
            if self.attention == "none" or not self.depth:
                raise ValueError("placement moves the self-attention, but there is none")
            needed = {"after_cnn": 0, "both": 1, "between_lstms": 2}[self.placement]
            if self.lstm_layers < needed:
                raise ValueError(f"placement={self.placement} needs lstm_layers={needed} or more")
        width = self.hidden * (1 + self.bidirectional)
        width = width if self.lstm_layers else self.filters * self.multiplier
        if self.attention in ("spatial", "spatiotemporal") and width % self.slices:
            raise ValueError(f"slices ({self.slices}) must divide the state's size ({width})")
        return self


class AttentionBiLSTMArgs(Section):
    frame: Count
    lstm_layers: Count
    hidden: Count
    bidirectional: bool
    attention: Literal["additive", "none"]
    dropout: Rate


class SVMAttentionArgs(Section):
    layers: Count
    widths: Annotated[list[Count], Field(min_length=1)] | None
    kernel: Count
    electrode_kernel: Count | None
    dropout: Rate
    lstm_layers: Whole
    hidden: Count
    depth: Whole
    attention: Literal["svm", "multihead", "none"]
    heads: Count
    head_size: Count
    margin_weight: Weight
    margin_c: Positive
    dense: Whole
    activation: Literal["abs_tanh", "relu"]
    head_dropout: Rate

    @model_validator(mode="after")
    def _a_width_for_each_layer(self) -> Self:
        if self.widths and len(self.widths) != self.layers:
            raise ValueError(
                f"widths lists {len(self.widths)} layers: set layers={len(self.widths)}"
            )
        return self


class ShallowArgs(Section):
    filters: Count
    kernel: Count
    pool: Count
    stride: Count
    dropout: Rate


class ConformerArgs(ShallowArgs):
    depth: Whole
    heads: Count
    encoder_dropout: Rate

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        if self.depth:
            _check_heads(self.heads, self.filters, "filters")
        return self


class CTNetArgs(FrontArgs):
    depth: Count
    heads: Count
    encoder_dropout: Rate
    head_dropout: Rate

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        _check_heads(self.heads, self.filters * self.multiplier, "filters * multiplier")
        return self


class ATCNetArgs(EEGNetArgs):
    windows: Count
    heads: Count
    head_size: Count
    attention_dropout: Rate
    tcn_depth: Annotated[Count, _DOUBLINGS]
    tcn_kernel: Count
    tcn_dropout: Rate


class TCNetFusionArgs(EEGNetArgs):
    tcn_depth: Annotated[Count, _DOUBLINGS]
    tcn_filters: Count
    tcn_kernel: Count
    tcn_dropout: Rate


class TBTSCTNetArgs(Section):
    kernels: Some[Count]
    filters: Count
    multiplier: Count
    pool: Count
    dropout: Rate
    depth: Count
    heads: Count
    encoder_dropout: Rate
    head_dropout: Rate

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        width = len(self.kernels) * self.filters * self.multiplier
        _check_heads(self.heads, width, "branches * filters * multiplier")
        return self


NETWORKS: dict[str, type[Section]] = {
    "atcnet": ATCNetArgs,
    "attention_bilstm": AttentionBiLSTMArgs,
    "ciacnet": CIACNetArgs,
    "cltnet": CLTNetArgs,
    "cnn_lstm_attention": CNNLSTMAttentionArgs,
    "conformer": ConformerArgs,
    "ctnet": CTNetArgs,
    "eegnet": EEGNetArgs,
    "shallow": ShallowArgs,
    "svm_attention": SVMAttentionArgs,
    "tbtsctnet": TBTSCTNetArgs,
    "tcnet_fusion": TCNetFusionArgs,
}
