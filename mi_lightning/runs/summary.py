"""Collects the test results of all the models in a training run into three summary files.

The files are `predictions.csv`, `subjects.csv` and `summary.json`.
"""

from collections import Counter
from dataclasses import asdict
from functools import cache
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.runs.chance import against_chance
from mi_lightning.runs.fit_folder import History
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import across_subjects, subject_scores
from mi_lightning.runs.paper import compare_with_paper
from mi_lightning.runs.reuse import count_trained_and_reused, distinct_pretrainings
from mi_lightning.runs.tables import read_csv, write_csv, write_json

OPTIMISTIC = (
    "A run marked [optimistic] got its settings from a search that saw some of its test trials, or "
    "may have seen them. Expect a lower score on new data. A nested search (sweep.nested=true) "
    "gives a fair score."
)
_NOT_VALIDATED = (
    "Some trials were reserved for validation, but validation never ran in some trainings. Those "
    "trainings kept the weights of their last epoch instead of their best epoch. Check that "
    "trainer.limit_val_batches is above 0, and that trainer.check_val_every_n_epoch is not above "
    "the number of epochs."
)
_EXPLANATION_BY_CONFOUND = {
    "order": "The order in which the trials were recorded reveals the classes of the test trials.",
    "duplicates": "Some test trials are copies of training trials, or overlap them in time.",
}


def confound_warning(name: str, confounds: list[str]) -> str:
    """Return the warning that something other than motor imagery could explain a good score.

    Args:
        name: The words that begin the sentence, such as "This score" or "The run my-run".
        confounds: The names of the `audit` checks that failed, such as "order".
    """
    sentences = [f"{name} is confounded by {' and '.join(confounds)}."]
    sentences += [text for check, text in _EXPLANATION_BY_CONFOUND.items() if check in confounds]
    sentences.append(
        "So a decoder could score well without detecting motor imagery. Run `mi-lightning audit "
        "RUN_DIR` to see how large the effect is and how to avoid it."
    )
    return " ".join(sentences)


def write_summary(run: Run, confounds: list[str], eyes: dict[str, Any] | None = None) -> None:
    """Write a run's predictions, its subjects' scores and its summary.

    Call this only when every fit (one training of a model) is done, so that every score covers the
    whole run.

    Args:
        run: The run.
        confounds: What could give a good score without motor imagery. For example, "order" means
            that the order of the trials reveals their class.
        eyes: The score of a decoder that uses only eye movements, on the same folds, if that is
            known.
    """
    config, results = run.config, [fit.result() for fit in run.fits]
    metrics: dict[str, Any] = {}
    n_subjects, n_predictions, chance = 0, 0, None
    how_epoch_was_chosen, notes = _describe_choice_of_weights(run)
    has_test_trials = config.protocol.name != "final"
    if has_test_trials:
        predictions = pd.concat([fit.predictions() for fit in run.fits])
        scores = subject_scores(predictions)
        write_csv(predictions, run.run_dir / "predictions.csv")
        write_csv(scores.reset_index(), run.run_dir / "subjects.csv")
        metrics, n_subjects = across_subjects(scores), len(scores)
        n_predictions, chance = len(predictions), against_chance(predictions)
        notes += chance.cautions(run.name, scores["balanced_accuracy"].mean())
    notes += [note for result in results for note in result["notes"]]
    devices = dict.fromkeys(result.get("device", "unrecorded") for result in results)
    run_json = run.about  # the contents of the file run.json
    how_settings_were_chosen = run_json["settings"]  # such as "fixed"
    values_from_search = run_json.get("chosen")  # This is None without a hyperparameter search.
    summary = {
        "name": run.name,
        "simulated": config.data.source == "simulated",
        # Both say that unlabelled test trials were used: all of them, or only the earlier ones.
        "transductive": any(result["transductive"] for result in results),
        "adaptive": any(result.get("adaptive", False) for result in results),
        "confounds": confounds,
        "eyes": eyes,
        "selection": {"settings": how_settings_were_chosen, "epoch": how_epoch_was_chosen},
        "chosen": values_from_search,
        "device": ", ".join(devices),
        "n_subjects": n_subjects,
        "n_fits": len(results),
        "fits": count_trained_and_reused(results),
        "pretrainings": count_trained_and_reused(distinct_pretrainings(results)),
        "search_fits": run_json.get("search_fits", count_trained_and_reused([])),
        "n_predictions": n_predictions,
        "metrics": metrics,
        "chance": asdict(chance) if chance else None,
        "cost": _cost(run, results),
        "paper": _paper_comparison(run, results[0], predictions) if metrics else None,
        "notes": list(dict.fromkeys(run_json["notes"] + notes)),
    }
    write_json(summary, run.run_dir / "summary.json")


def _paper_comparison(run: Run, fold_result: dict[str, Any], predictions: pd.DataFrame) -> Any:
    """Return a paper's published accuracy, and how this run's settings differ from the paper's.

    The paper is the one that the run's config names. None is returned if there is no such paper, or
    if its scores do not apply to this run.

    If a hyperparameter search chose one set of settings for all folds, those settings are compared
    with the paper's. If it chose separately for each fold, the settings from before the search are
    compared. `fold_result` is the result of any one fold.
    """
    run_json = run.about  # the contents of the file run.json
    config, data = run.config, run_json["data"]
    first_fold = run_json["folds"][0]
    # If one search chose the settings of all folds, every fold's config file is best.yaml.
    do_folds_share_a_search = config.sweep and run.fold_config_path(first_fold).name == "best.yaml"
    if do_folds_share_a_search:
        config = run.fold_config(first_fold).model_copy(update={"sweep": config.sweep})
        # The search may have changed the trials' time window. The fold's result describes the
        # trials that were really used, so its values replace those from before the search.
        data = data | fold_result["input"]
    return compare_with_paper(config, data, predictions)


def _cost(run: Run, results: list[dict[str, Any]]) -> dict[str, float]:
    """Return the mean number of parameters, and how many seconds training took.

    `results` has an entry for each fold and seed. `seconds` is the total time, including any
    pre-training, divided by the number of entries.
    """
    pretraining = sum(record["seconds"] for record in distinct_pretrainings(results))
    total = pretraining + sum(result["seconds"] for result in results)
    cost = {
        "parameters": float(np.mean([result["parameters"] for result in results])),
        "seconds": total / len(results),
        "total_seconds": total,
        "pretraining_seconds": pretraining,
    }
    search_file = run.run_dir / "trials.csv"  # A hyperparameter search lists its attempts here.
    if search_file.exists():
        durations = pd.to_timedelta(read_csv(search_file)["duration"])
        cost["search_seconds"] = durations.sum().total_seconds()
    return cost


def _describe_choice_of_weights(run: Run) -> tuple[str | None, list[str]]:
    """Describe which training epoch gave the tested weights, such as `best validation loss`.

    This reads the training histories, because the config alone can mislead. For example, it may ask
    for the best validation loss although validation never ran.

    Returns:
        The description, which is None for a classical model, and a list of notes. The list has a
        note if validation should have chosen the epoch but did not.
    """
    # A hyperparameter search may have chosen different settings for each fold.
    config_of = cache(run.fold_config)  # A fold's config is read once, and serves all its seeds.
    choices: Counter[str] = Counter()
    notes = []
    for fit in run.fits:
        config = config_of(fit.fold) if run.about["command"] == "sweep" else run.config
        for history in fit.histories().values():
            choice = _selection_in_history(history, config)
            choices[choice] += 1
            # These two options use the weights of several epochs, so no single epoch is chosen.
            combines_epochs = config.optim.snapshots or config.optim.average
            should_validate = config.protocol.val_fraction and config.optim.select != "last"
            if choice == "last" and should_validate and not combines_epochs:
                notes = [_NOT_VALIDATED]
    if len(choices) > 1:
        counts = [f"{choice} in {n} of {choices.total()} networks" for choice, n in choices.items()]
        return "; ".join(counts), notes
    return next(iter(choices), None), notes


def _selection_in_history(history: History, config: Config) -> str:
    """Return how one network's weights were chosen, such as `best validation loss` or `last`.

    `history` has a row for each epoch that was trained. The result "snapshots" means an ensemble of
    copies from several epochs, and "mean of the last" means weights averaged over the last epochs.
    If training stopped too early to make a copy or to start averaging, the result is "last".
    """
    optim, max_epochs, n_trained = config.optim, config.trainer.max_epochs, len(history)
    if optim.snapshots:  # An ensemble is made of copies of the network from regular intervals.
        epochs_between_snapshots = optim.period
        return "snapshots" if n_trained >= epochs_between_snapshots else "last"
    if optim.average:  # The weights are averaged over this fraction of the epochs, at the end.
        n_epochs_to_average = ceil(optim.average * max_epochs)
        has_averaged = n_trained > max_epochs - n_epochs_to_average
        return "mean of the last" if has_averaged else "last"
    if optim.select != "last" and any("val/loss" in row for row in history):
        return f"best validation {optim.select}"
    return "last"
