"""What must be said beside the scores and the tests of one data set."""

from collections.abc import Sequence

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.naming import calibration_trials, group_by
from mi_lightning.errors import listing
from mi_lightning.runs.summary import OPTIMISTIC, confound_warning
from mi_lightning.runs.tables import read_csv

_ADVANTAGES = {
    "adaptive": "learnt from earlier test trials",
    "transductive": "used the test signal before predicting",
}


def on_scores(results: Sequence[Result]) -> list[str]:
    """Why these scores, on the same test trials, may not mean what they seem to."""
    notes, chance = [], results[0].beside_chance
    if chance.unbalanced:
        notes.append(
            f"The classes are unbalanced: always answering with the commonest scores "
            f"{chance.accuracy:.1%}. The tests are on accuracy, so read the balanced accuracy "
            f"too, where guessing gives {chance.balanced_accuracy:.1%}."
        )
    for result in results:
        if result.beside_chance.constant:
            notes.append(result.beside_chance.constant_predictor(result.label))
    if any("optimistic" in result.marks for result in results):
        notes.append(OPTIMISTIC)
    notes += [
        confound_warning(result.label, result.confounds) for result in results if result.confounds
    ]
    for result in results:
        if result.pretrained_sources:
            notes.append(
                f"{result.title} starts from pretrained weights "
                f"({listing(result.pretrained_sources, 3)}). Their training data is unknown, so "
                "overlap with the test data is unchecked. If they were trained on your test data, "
                "the score is too high."
            )
    if results[0].settings["data"].get("window"):
        notes.append(
            "Windows of one trial are not independent, so the chance thresholds and "
            "McNemar's tests are too lenient."
        )
    return notes


def on_fairness(results: Sequence[Result], with_calibration: bool = True) -> list[str]:
    """What some of these methods had and others did not, and what else weakens a test of them.

    `with_calibration` is false for the points of a curve, whose sizes are meant to differ.
    """
    notes = []
    budgets = group_by(results, _search_budget)
    if len(budgets) > 1:
        notes.append(
            f"The methods had unequal search budgets, which favours those with more: "
            f"{_who_had_what(budgets)}."
        )
    sizes = group_by(results, _calibration)
    if len(sizes) > 1 and with_calibration:
        notes.append(f"The methods had unequal calibration: {_who_had_what(sizes)}.")
    for mark, advantage in _ADVANTAGES.items():
        marked = [result.title for result in results if mark in result.marks]
        if 0 < len(marked) < len(results):
            notes.append(
                f"Only some methods are {mark}, so they did not compete on equal terms: "
                f"{listing(dict.fromkeys(marked), 4)} {advantage}, and the others did not."
            )
    folds_overlap = results[0].settings["protocol"]["name"] in ("loso", "l2so", "subject_kfold")
    if len(results) > 1 and folds_overlap:
        notes.append(
            "Folds share training subjects, so scores are not fully independent and p values "
            "are somewhat optimistic."
        )
    return notes


def on_too_few_subjects(n_subjects: int, n_pairs: int) -> list[str]:
    """A note if no difference could be significant, or else none."""
    if not n_pairs or n_subjects >= st.subjects_needed(n_pairs):
        return []
    family = f" after Holm's correction for {n_pairs} pairs" if n_pairs > 1 else ""
    otherwise = ", or fewer methods" if n_subjects >= st.subjects_needed(1) else ""
    return [
        f"Too few subjects: with {n_subjects}, no Wilcoxon test can reach p < 0.05{family}, "
        f"however large the difference. That takes {st.subjects_needed(n_pairs)} subjects"
        f"{otherwise}."
    ]


def empty_win(winner: Result, where: str = "") -> str | None:
    """A sentence if this winner needs no signal for its score. `where` may name the data set."""
    chance = winner.beside_chance
    if len(chance.constant) == len(winner.scores):
        return (
            f"But {winner.label} is a constant predictor{where}, so its win says nothing about "
            "decoding."
        )
    if not chance.exceeded:
        return (
            f"But {winner.label} is not clearly above chance{where}: its balanced accuracy is "
            f"{winner.balanced_accuracy.mean():.1%}, where guessing gives "
            f"{chance.balanced_accuracy:.1%}."
        )
    return None


def _search_budget(result: Result) -> str:
    """A nested search has a study for each fold. The budget is that of one study."""
    path = result.run.run_dir / "trials.csv"
    if result.settings.get("sweep") and path.exists():
        tried = read_csv(path).query("state != 'FAIL'")
        return counted(max(tried["fold"].value_counts(), default=0), "search trial")
    is_searched = result.summary["selection"]["settings"] != "fixed"
    return "a search of unknown size" if is_searched else "no search"


def _calibration(result: Result) -> str:
    size = calibration_trials(result.settings)
    return "no limit" if size is None else counted(size, "trial")


def _who_had_what(results_by_amount: dict[str, list[Result]]) -> str:
    return "; ".join(
        f"{amount} for {listing(dict.fromkeys(result.title for result in results), 4)}"
        for amount, results in results_by_amount.items()
    )
