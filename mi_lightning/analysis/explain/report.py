"""What `explain` writes."""

import logging
import warnings
from pathlib import Path

from mi_lightning.analysis import style
from mi_lightning.analysis.explain.erd import load_with_baseline, measure_erd
from mi_lightning.analysis.explain.folds import explain_fit
from mi_lightning.analysis.explain.sections import (
    attention_section,
    attribution_section,
    erd_section,
    features_section,
)
from mi_lightning.analysis.page import Section, check_out, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)
PAGE = "explanation.html"


def write_explanation(
    run: Run, out: Path, max_trials: int, data_path: str | None = None, trust_code: bool = False
) -> list[Section]:
    if not run.metrics:
        raise UserError(f"{run.name} has protocol=final, so it has no test trials to explain.")
    check_out(out / PAGE)
    seed, folds = run.about["seeds"][0], []
    for fit in (fit for fit in run.fits if fit.seed == seed):
        log.info(f"Explaining {fit.name}")
        folds.append(explain_fit(run, fit, max_trials, data_path, trust_code))
    decoder, result = folds[0].decoder, Result(run, run.name)
    notes = [
        f"Each fold's decoder of seed {seed} is explained on its own test trials: "
        f"{sum(len(f.y) for f in folds)} of {sum(f.n_tested for f in folds)} trials in "
        f"{counted(len(folds), 'fold')}. The run's mean accuracy is {result.accuracy.mean():.1%}."
    ]
    if weak := list(result.chance.index[result.accuracy <= result.chance["chance_threshold"]]):
        notes.append(
            f"Accuracy is within chance for subject {listing(weak, 12)}. Such a decoder's maps say "
            "little about the EEG."
        )
    if other := [fold.fold for fold in folds if _layout(fold.decoder) != _layout(decoder)]:
        notes.append(f"Left out of the maps, as a search cut them otherwise: {listing(other)}.")
    if isinstance(decoder.model, Ensemble):
        notes.append(
            "This is an ensemble. The maps are the plain mean of its networks' own maps, and the "
            "features are those of its first member that is not a scikit-learn estimator."
        )
    alike = [fold for fold in folds if fold.fold not in other]
    erd = measure_erd(load_with_baseline(run.fold_config(folds[0].fold, data_path).data))
    with style.styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice|All-NaN")  # a class is absent
        sections = [
            attribution_section(alike),
            attention_section(alike),
            erd_section(erd, decoder),
            features_section(folds),
        ]
        write_page(out / PAGE, f"Explanation of {result.label}", notes, sections)
    return [Section("", notes=notes), *sections]


def _layout(decoder: Decoder) -> tuple[object, ...]:
    return decoder.channels, decoder.classes, decoder.tmin, decoder.sfreq, decoder.n_times
