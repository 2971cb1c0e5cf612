"""Each classical model's arguments. Their values are in `conf/model/`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mi_lightning.config.section import Count, Fraction, Positive, Rate, Section, Some


def _is_band(edges: list[float]) -> list[float]:
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise ValueError(f"a band is [low, high] in Hz, such as [8, 30], not {edges}")
    return edges


def _lone_band(bands: Any) -> Any:
    flat = isinstance(bands, list) and bands and not any(isinstance(b, list | tuple) for b in bands)
    return [bands] if flat else bands


Band = Annotated[list[Positive], AfterValidator(_is_band)]
Bands = Annotated[Some[Band], BeforeValidator(_lone_band)]
Feature = Literal[
    "band_power",
    "hilbert",
    "erd",
    "wavelet_packets",
    "best_basis",
    "entropy",
    "csp",
    "tangent",
    "plv",
    "wpli",
]
_USED_BY = {"pairs": ("csp",), "shrinkage": ("csp", "tangent"), "baseline": ("erd",)}


class CspLdaArgs(Section):
    band: Band
    pairs: Count
    shrinkage: Rate


class FbcspArgs(Section):
    bands: Bands
    pairs: Count
    shrinkage: Rate
    select: Count | None


class TangentSpaceArgs(Section):
    band: Band
    shrinkage: Rate
    c: Positive


class FeatureArgs(Section):
    features: Some[Feature]
    bands: Bands
    pairs: Count | None
    shrinkage: Rate | None
    baseline: Positive | None
    select: Count | None
    pca: Fraction | None

    @model_validator(mode="after")
    def _all_used(self) -> Self:
        for key, users in _USED_BY.items():
            if getattr(self, key) is not None and not set(users) & set(self.features):
                raise ValueError(f"{key} has no effect without {' or '.join(users)} in features")
        return self


class SvmArgs(FeatureArgs):
    kernel: Literal["rbf", "linear"]
    c: Positive
    gamma: Positive | None

    @model_validator(mode="after")
    def _gamma_used(self) -> Self:
        if self.gamma and self.kernel == "linear":
            raise ValueError("gamma has no effect with kernel=linear")
        return self


class RandomForestArgs(FeatureArgs):
    trees: Annotated[Count, Field(le=10_000)]
    max_depth: Count | None
    min_leaf: Count


CLASSICAL: dict[str, type[Section]] = {
    "csp_lda": CspLdaArgs,
    "fbcsp": FbcspArgs,
    "random_forest": RandomForestArgs,
    "svm": SvmArgs,
    "tangent_space": TangentSpaceArgs,
}
