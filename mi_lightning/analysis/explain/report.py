"""Writes the report of the `explain` command, which shows what trained decoders respond to."""

import logging
import warnings
from pathlib import Path

from mi_lightning.analysis import style
from mi_lightning.analysis.explain.erd import load_with_baseline, measure_erd
from mi_lightning.analysis.explain.folds import FoldExplanation, explain_fit
from mi_lightning.analysis.explain.sections import (
    attention_section,
    attribution_section,
    erd_section,
    features_section,
)
from mi_lightning.analysis.page import ReportSection, check_output_paths, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.decoding.predictors import Ensemble
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run

log = logging.getLogger(__name__)
PAGE = "explanation.html"


def write_explanation(
    run: Run, out: Path, max_trials: int, data_path: str | None = None, trust_code: bool = False
) -> list[ReportSection]:
    """Explain each fold's decoder of the run's first seed, and write the report.

    Args:
        run: A finished run that has test trials.
        out: The folder for the page, its figures and its tables.
        max_trials: The maximum number of test trials to explain in each fold.
        data_path: Where the data is, if it has moved.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.

    Returns:
        The report's sections. The first has no title, and contains the general notes.
    """
    if not run.metrics:
        raise UserError(
            f"The run '{run.name}' was trained with protocol=final, so it has no test trials to "
            "explain. Train with another protocol, such as protocol=within_session, and explain "
            "that run."
        )
    check_output_paths(out / PAGE)
    seed = run.about["seeds"][0]
    folds = []
    for fit in run.fits:
        if fit.seed == seed:
            log.info(f"Explaining {fit.name}")
            folds.append(explain_fit(run, fit, max_trials, data_path, trust_code))
    decoder, result = folds[0].decoder, Result(run, run.name)
    # Maps can be averaged only over folds whose decoders take the same input.
    comparable = [fold for fold in folds if _input_layout(fold.decoder) == _input_layout(decoder)]
    notes = _general_notes(result, seed, folds, comparable)
    erd = measure_erd(load_with_baseline(run.fold_config(folds[0].fold, data_path).data))
    with style.styled(), warnings.catch_warnings():
        # NumPy gives these warnings if a fold does not test some class.
        warnings.filterwarnings("ignore", "Mean of empty slice|All-NaN")
        sections = [
            attribution_section(comparable),
            attention_section(comparable),
            erd_section(erd, decoder),
            features_section(folds),
        ]
        write_page(out / PAGE, f"Explanation of {result.label}", notes, sections)
    return [ReportSection("", notes=notes), *sections]


def _general_notes(
    result: Result, seed: int, folds: list[FoldExplanation], comparable: list[FoldExplanation]
) -> list[str]:
    """Return the notes at the top of the report: what was explained, and reasons for caution.

    `comparable` lists the `folds` whose attribution maps are averaged.
    """
    n_explained = sum(len(fold.y) for fold in folds)
    n_tested = sum(fold.n_tested for fold in folds)
    notes = [
        f"This report explains {counted(len(folds), 'decoder')} (one per fold, trained with seed "
        f"{seed}). A decoder is explained on test trials of its own fold. In all, {n_explained} of "
        f"the {n_tested} test trials are used. The run's mean accuracy is "
        f"{result.accuracy.mean():.1%}."
    ]
    at_chance = list(result.chance.index[result.accuracy <= result.chance["chance_threshold"]])
    if at_chance:
        notes.append(
            "Accuracy is not significantly above chance for subject "
            f"{format_list(at_chance, 12)}. The maps of a decoder that only guesses say little "
            "about the EEG."
        )
    comparable_names = {fold.fold for fold in comparable}
    left_out = [fold.fold for fold in folds if fold.fold not in comparable_names]
    if left_out:
        notes.append(
            f"The averaged maps omit these folds: {format_list(left_out)}. A hyperparameter "
            "search chose other channels, times or sampling rates for them than for the first "
            "fold, so their maps cannot be averaged with the rest."
        )
    if isinstance(folds[0].decoder.model, Ensemble):
        notes.append(
            "The model is an ensemble. Each map is the unweighted mean over the members that are "
            "neural networks. The report's section 'Features' shows only one member: the first "
            "that is not a scikit-learn estimator. The features of an estimator cannot be read."
        )
    return notes


def _input_layout(decoder: Decoder) -> tuple[object, ...]:
    """Return what two decoders must have in common for their attribution maps to be averaged.

    An attribution map shows how much each part of the input affects the prediction.
    """
    return decoder.channels, decoder.classes, decoder.tmin, decoder.sfreq, decoder.n_times
