"""Writes the warnings that help a reader to interpret a comparison of models on one data set."""

from collections.abc import Sequence

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.wording import list_names
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import counted
from mi_lightning.config.naming import calibration_trials, group_by
from mi_lightning.errors import format_list
from mi_lightning.runs.summary import OPTIMISTIC, confound_warning
from mi_lightning.runs.tables import read_csv

_ADVANTAGE_BY_MARK = {
    "adaptive": "learnt from earlier test trials",
    "transductive": "used the test signal before predicting",
}


def cautions_on_scores(results: Sequence[Result]) -> list[str]:
    """Return cautions about scores that may mislead, such as scores on unbalanced classes.

    All the results must have the same test trials.
    """
    notes, chance = [], results[0].versus_chance
    if chance.unbalanced:
        notes.append(
            "The classes are unbalanced: always answering with the commonest class scores "
            f"{chance.accuracy:.1%}, while random guessing scores {chance.balanced_accuracy:.1%}. "
            "The statistical tests use ordinary accuracy, and a method can raise that just by "
            "favouring the commonest class. So also read the balanced accuracy, whose chance level "
            f"is {chance.balanced_accuracy:.1%}."
        )
    # Warn of each method that gave the same answer for all the trials of some subject.
    for result in results:
        if result.versus_chance.constant:
            notes.append(result.versus_chance.constant_predictor(result.label))
    # A score is "optimistic" if a hyperparameter search may have seen its test trials.
    if any("optimistic" in result.caution_marks for result in results):
        notes.append(OPTIMISTIC)
    for result in results:
        if result.confounds:
            notes.append(confound_warning(f"The method '{result.label}'", result.confounds))
    for result in results:
        if result.pretrained_sources:
            notes.append(
                f"The method '{result.title}' starts from pretrained weights "
                f"({format_list(result.pretrained_sources, 3)}). mi-lightning does not know which "
                "data these weights were trained on, so overlap with the test data is unchecked. "
                "Check this yourself: if the weights were trained on your test data, the score is "
                "too high."
            )
    if results[0].settings["data"].get("window"):
        notes.append(
            "data.window cuts each trial into windows. Windows of one trial are not independent, "
            "but the chance thresholds and McNemar's tests (which compare two methods within one "
            "subject) assume that they are. So the thresholds and McNemar's p values are too low."
        )
    return notes


def cautions_on_fairness(results: Sequence[Result], check_calibration: bool = True) -> list[str]:
    """Return cautions on advantages that only some methods had, and on folds that share subjects.

    An advantage is a larger hyperparameter search, more calibration trials
    (training trials from the tested subject), or use of the test signal.

    Args:
        results: The methods' results on one data set.
        check_calibration: Whether to mention unequal numbers of calibration trials. Pass False if
            these numbers differ on purpose, to plot accuracy against them.
    """
    notes = []
    budgets = group_by(results, _search_budget)
    if len(budgets) > 1:
        notes.append(
            "The methods had unequal budgets for their hyperparameter searches: "
            f"{_say_which_method_had_what(budgets)}. A search trial is not an EEG trial, but one "
            "set of settings that a search tried. A method that tried more has an advantage."
        )
    sizes = group_by(results, _calibration_limit)
    if len(sizes) > 1 and check_calibration:
        notes.append(
            f"The methods had unequal calibration: {_say_which_method_had_what(sizes)}. "
            "Calibration means training on trials from the tested subject, and a method that had "
            "more of these trials has an advantage."
        )
    # A method is marked "adaptive" if it learnt from earlier test trials, and "transductive" if it
    # used the test signal before predicting. Either is unfair unless all the methods did it.
    for mark, advantage in _ADVANTAGE_BY_MARK.items():
        marked = [result.title for result in results if mark in result.caution_marks]
        if 0 < len(marked) < len(results):
            notes.append(
                f"Only some methods are {mark}, so the comparison is not fair: "
                f"the {list_names('method', marked)} {advantage}, and the other methods did not."
            )
    folds_overlap = results[0].settings["protocol"]["name"] in ("loso", "l2so", "subject_kfold")
    if len(results) > 1 and folds_overlap:
        notes.append(
            "Different folds train on many of the same subjects. So the subjects' scores are not "
            "fully independent, and the p values may be somewhat too small."
        )
    return notes


def cautions_on_too_few_subjects(n_subjects: int, n_pairs: int) -> list[str]:
    """Return a caution if there are too few subjects for any test to be significant.

    Return an empty list if there are enough subjects.

    Args:
        n_subjects: The largest number of subjects on which any two methods were both tested.
        n_pairs: The number of pairs that Holm's correction covers.
    """
    if not n_pairs or n_subjects >= st.subjects_needed(n_pairs):
        return []
    correction = f" after Holm's correction for {n_pairs} pairs of methods" if n_pairs > 1 else ""
    alternative = ", or fewer methods" if n_subjects >= st.subjects_needed(1) else ""
    return [
        f"Too few subjects: with {counted(n_subjects, 'subject')}, no Wilcoxon test across "
        f"subjects can reach p < 0.05{correction}, even for a very large difference. You would "
        f"need {st.subjects_needed(n_pairs)} subjects{alternative}."
    ]


def caution_on_chance_level_win(winner: Result, dataset_name: str | None = None) -> str | None:
    """Return a caution if guessing, or always answering one class, could give the winner's score.

    Args:
        winner: A result that beat another one significantly.
        dataset_name: The name of the result's data set, if the sentence should mention it.

    Returns:
        A sentence to follow the verdict, or None if the winner is clearly above chance.
    """
    chance = winner.versus_chance
    where = "" if dataset_name is None else f" on the data set '{dataset_name}'"
    if len(chance.constant) == len(winner.scores):
        return (
            f"But the method '{winner.title}' is a constant predictor{where}: it predicts one "
            "class for all of a subject's trials. So its win says nothing about decoding."
        )
    if not chance.exceeded:
        score = winner.balanced_accuracy.mean()
        above = "clearly above" if score >= chance.balanced_accuracy else "above"
        return (
            f"But the method '{winner.title}' is not {above} chance{where}: its balanced accuracy "
            f"is {score:.1%}, and guessing would give {chance.balanced_accuracy:.1%}."
        )
    return None


def _search_budget(result: Result) -> str:
    """Describe the size of a training run's hyperparameter search, as in "20 search trials".

    A search trial is one set of settings that was tried. Failed search trials are not counted. A
    nested search runs a separate search for each fold, and only the largest of these searches is
    counted.
    """
    path = result.run.run_dir / "trials.csv"
    if result.settings.get("sweep") and path.exists():
        tried = read_csv(path).query("state != 'FAIL'")
        return counted(max(tried["fold"].value_counts(), default=0), "search trial")
    is_searched = result.summary["selection"]["settings"] != "fixed"
    return "a search of unknown size" if is_searched else "no search"


def _calibration_limit(result: Result) -> str:
    """Describe the limit on training trials from the tested subject: "8 trials" or "no limit"."""
    size = calibration_trials(result.settings)
    return "no limit" if size is None else counted(size, "trial")


def _say_which_method_had_what(results_by_budget: dict[str, list[Result]]) -> str:
    """Return text such as "the method 'eegnet' had 8 trials; the method 'svm' had no limit".

    Args:
        results_by_budget: The methods' results, grouped by a phrase for what they had, such as
            "8 trials" or "no search".
    """
    clauses = []
    for budget, results in results_by_budget.items():
        methods = list_names("method", [result.title for result in results])
        clauses.append(f"the {methods} had {budget}")
    return "; ".join(clauses)
