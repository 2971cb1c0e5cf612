"""Tabulates the results of simulated live use (`mi-lightning online`) for the compared models."""

from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.online.report import score_cells, stored_results
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.decoding.cue_scores import TITLES

_MEANING_BY_SETTING = {
    "threshold": "the probability that a class must reach to become a command",
    "dwell": "the time for which a class must stay at or above the threshold",
    "refractory": "the pause after a command",
    "smoothing": "the time constant for smoothing the probabilities",
    "step": "the time between two decisions",
}


def live_use_table(comparison: Comparison) -> ReportTable | None:
    """Tabulate each run's results from `mi-lightning online`. Return None if any run lacks them."""
    rows = []
    for result in comparison.ranked:
        # One result may combine several training runs that differ only in their seeds.
        run_results = result.run_results if isinstance(result, MethodResult) else [result]
        for run_result in run_results:
            stored = stored_results(run_result.run)
            if stored is None:
                return None
            seeds = f", seeds {run_result.run.about['seeds']}" if len(run_results) > 1 else ""
            settings = " / ".join(f"{stored[key]:g}" for key in _MEANING_BY_SETTING)
            rows.append([result.label + seeds, settings, *score_cells(stored)])
    order = " / ".join(_MEANING_BY_SETTING)
    meanings = " ".join(f"'{key}' is {meaning}." for key, meaning in _MEANING_BY_SETTING.items())
    caption = (
        "These results come from `mi-lightning online`, which replays recordings to simulate live "
        "use. Each row covers all the subjects of its run. The values in brackets are expected by "
        "chance. A hit is a cue that was answered with the correct command, and a false activation "
        "is a command during rest. A run that gives more commands gets more hits by chance, so "
        "compare hits only between runs with similar rates of false activations. The column "
        f"'Settings' lists {order}, with times in seconds. {meanings}"
    )
    header = ["Run", "Settings", *TITLES.values()]
    return ReportTable("live_use", "Replayed as if live", caption, header, rows, n_text_columns=2)
