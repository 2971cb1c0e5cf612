"""Writes the cautions that a reader needs to interpret the scores and tests of one data set."""

from collections.abc import Sequence

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.naming import calibration_trials, group_by
from mi_lightning.errors import format_list
from mi_lightning.runs.summary import OPTIMISTIC, confound_warning
from mi_lightning.runs.tables import read_csv

_ADVANTAGES = {
    "adaptive": "learnt from earlier test trials",
    "transductive": "used the test signal before predicting",
}


def on_scores(results: Sequence[Result]) -> list[str]:
    """Return cautions on scores that may mislead, for results with the same test trials."""
    notes, chance = [], results[0].versus_chance
    if chance.unbalanced:
        notes.append(
            f"The classes are unbalanced: always answering with the commonest class scores "
            f"{chance.accuracy:.1%}. The tests use plain accuracy, so also read the balanced "
            f"accuracy, for which guessing gives {chance.balanced_accuracy:.1%}."
        )
    for result in results:
        if result.versus_chance.constant:
            notes.append(result.versus_chance.constant_predictor(result.label))
    if any("optimistic" in result.marks for result in results):
        notes.append(OPTIMISTIC)
    notes += [
        confound_warning(result.label, result.confounds) for result in results if result.confounds
    ]
    for result in results:
        if result.pretrained_sources:
            notes.append(
                f"{result.title} starts from pretrained weights "
                f"({format_list(result.pretrained_sources, 3)}). Their training data is unknown, "
                "so overlap with the test data is unchecked. If they were trained on your test "
                "data, the score is too high."
            )
    if results[0].settings["data"].get("window"):
        notes.append(
            "Windows of one trial are not independent, so the chance thresholds and "
            "McNemar's tests are too lenient."
        )
    return notes


def on_fairness(results: Sequence[Result], with_calibration: bool = True) -> list[str]:
    """Return cautions on advantages that only some methods had, and on dependent folds.

    Args:
        results: The methods' results on one data set.
        with_calibration: Whether to mention unequal numbers of calibration trials. Pass False for
            the points of a calibration curve, which are meant to differ in this.
    """
    notes = []
    budgets = group_by(results, _search_budget)
    if len(budgets) > 1:
        notes.append(
            f"The methods had unequal search budgets, which favours those with more: "
            f"{_list_amounts(budgets)}."
        )
    sizes = group_by(results, _calibration_limit)
    if len(sizes) > 1 and with_calibration:
        notes.append(f"The methods had unequal calibration: {_list_amounts(sizes)}.")
    for mark, advantage in _ADVANTAGES.items():
        marked = [result.title for result in results if mark in result.marks]
        if 0 < len(marked) < len(results):
            notes.append(
                f"Only some methods are {mark}, so they did not compete on equal terms: "
                f"{format_list(dict.fromkeys(marked), 4)} {advantage}, and the others did not."
            )
    folds_overlap = results[0].settings["protocol"]["name"] in ("loso", "l2so", "subject_kfold")
    if len(results) > 1 and folds_overlap:
        notes.append(
            "Folds share training subjects, so scores are not fully independent and p values "
            "are somewhat optimistic."
        )
    return notes


def on_too_few_subjects(n_subjects: int, n_pairs: int) -> list[str]:
    """Return a caution if so few subjects can give no significant test, or else an empty list.

    Args:
        n_subjects: The most subjects that any pair of methods shares.
        n_pairs: The number of pairs that Holm's correction covers.
    """
    if not n_pairs or n_subjects >= st.subjects_needed(n_pairs):
        return []
    correction = f" after Holm's correction for {n_pairs} pairs" if n_pairs > 1 else ""
    alternative = ", or fewer methods" if n_subjects >= st.subjects_needed(1) else ""
    return [
        f"Too few subjects: with {n_subjects}, no Wilcoxon test can reach p < 0.05{correction}, "
        f"however large the difference. You would need {st.subjects_needed(n_pairs)} subjects"
        f"{alternative}."
    ]


def on_chance_level_win(winner: Result, where: str = "") -> str | None:
    """Return a caution if the winner could reach its score without reading the EEG.

    Args:
        winner: A result that beat another one significantly.
        where: Words that name the data set, such as " on physionet".

    Returns:
        A sentence to follow the verdict, or None if the winner is clearly above chance.
    """
    chance = winner.versus_chance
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
    """Describe the size of the run's hyperparameter search, as in "20 search trials".

    A nested search has an Optuna study for each fold. The largest of them is counted.
    """
    path = result.run.run_dir / "trials.csv"
    if result.settings.get("sweep") and path.exists():
        tried = read_csv(path).query("state != 'FAIL'")
        return counted(max(tried["fold"].value_counts(), default=0), "search trial")
    is_searched = result.summary["selection"]["settings"] != "fixed"
    return "a search of unknown size" if is_searched else "no search"


def _calibration_limit(result: Result) -> str:
    """Describe the run's limit on calibration trials, as in "8 trials" or "no limit"."""
    size = calibration_trials(result.settings)
    return "no limit" if size is None else counted(size, "trial")


def _list_amounts(results_by_amount: dict[str, list[Result]]) -> str:
    """List each amount with its methods, as in "8 trials for a; no limit for b"."""
    return "; ".join(
        f"{amount} for {format_list(dict.fromkeys(result.title for result in results), 4)}"
        for amount, results in results_by_amount.items()
    )
