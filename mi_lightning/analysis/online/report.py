"""Scores a run's decoders in simulated live use, and writes the report of `online`."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

from mi_lightning.analysis import style
from mi_lightning.analysis.online import figures
from mi_lightning.analysis.online.playing import PlaybackResult, play_all
from mi_lightning.analysis.online.unseen import unseen_recordings
from mi_lightning.analysis.page import ReportSection, check_output_paths, write_page
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.data.names import natural_order
from mi_lightning.decoding.commands import Policy, rest_index
from mi_lightning.decoding.cue_scores import TITLES, Counts, Scores, format_with_chance, mean_scores
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run, score_marks, with_marks
from mi_lightning.runs.tables import read_json, write_csv, write_json

FILES = PAGE, RESULTS, CURVE = "report.html", "online.json", "curve.csv"
_CURVE_COLUMNS = ["threshold", "hit_rate", "wrong_rate", "false_per_minute", "latency"]
# A confident network gives probabilities close to 1, so the thresholds are finer there.
_HIGH_THRESHOLDS = (0.99, 0.995, 0.999, 1.0)
_MIN_REST_SECONDS = 60  # With less rest than this, the rate of false activations is imprecise.


def write_online(
    run: Run,
    out: Path,
    policy: Policy,
    false_per_minute: float | None = None,
    data_path: str | None = None,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Play a run's held-out recordings to its decoders, and write the report.

    Args:
        run: A finished run that holds whole recordings out.
        out: The folder for the report.
        policy: How probabilities become commands.
        false_per_minute: If set, each fit gets the lowest threshold that keeps its validation
            recordings to this rate of false activations. Otherwise the threshold is that of
            `policy`.
        data_path: Where the data is, if it has moved.
        trust_code: Whether the user's classes that the decoders name may be imported.

    Returns:
        The contents of online.json. A copy is also saved in the run's folder, for `compare`.
    """
    check_output_paths(out / PAGE, [out / RESULTS, out / CURVE])
    unseen = unseen_recordings(run, data_path, with_validation=false_per_minute is not None)
    classes = run.about["data"]["classes"]
    # The highest class probability is never below 1 / classes, so lower thresholds add nothing.
    grid = [percent / 100 for percent in range(2, 100, 2) if percent / 100 >= 1 / len(classes)]
    thresholds = sorted({*grid, *_HIGH_THRESHOLDS, policy.threshold})
    playbacks = play_all(unseen, policy, thresholds, trust_code)
    chosen = [policy.threshold] * len(playbacks)
    if false_per_minute is not None:
        chosen = [_choose_threshold(playback, false_per_minute) for playback in playbacks]
    results = _collect_results(run, playbacks, policy, chosen, false_per_minute)
    curve, chance = (
        _scores_by_threshold(playbacks, part, thresholds) for part in ("test", "chance")
    )
    assert playbacks[0].example
    with style.styled():
        parts: list[ReportTable | style.Plot] = [
            figures.trade_off(curve, chance, results),
            figures.timeline(*playbacks[0].example, replace(policy, threshold=chosen[0])),
            subject_table(results),
        ]
        opening = ReportSection("", results["sentence"], results["notes"], parts, "opening")
        write_page(out / PAGE, f"{results['run']}, played live", [], [opening])
    write_csv(curve[_CURVE_COLUMNS], out / CURVE)
    write_json(results, out / RESULTS)
    with suppress(OSError):  # The run may be someone else's, and read-only.
        write_json(results, run.run_dir / RESULTS)
    return results


def stored_results(run: Run) -> dict[str, Any] | None:
    """Return what `online` last saved for this run.

    The result is None if nothing was saved, or if the run has been trained further since then.
    """
    if not (run.run_dir / RESULTS).exists():
        return None
    results = read_json(run.run_dir / RESULTS)
    return results if results.get("of_metrics") == run.metrics else None


def _choose_threshold(playback: PlaybackResult, max_rate: float) -> float:
    """Choose the lowest threshold that keeps false activations on validation within `max_rate`.

    Every higher threshold must keep within that rate too. The rate is per minute of rest.
    """
    fold, chosen = playback.unseen.fit.fold, None
    for threshold in sorted(playback.val, reverse=True):
        rate = playback.val[threshold].scores(playback.n_commands)["false_per_minute"]
        if rate is None:
            raise UserError(
                f"The validation signal of {fold} has no rest in which to count false "
                "activations. Train on shorter windows, or give --threshold."
            )
        if rate > max_rate:
            break
        chosen = threshold
    if chosen is None:
        raise UserError(
            f"No threshold keeps the validation signal of {fold} to {max_rate:g} false "
            "activation(s) a minute. Raise --smoothing, --dwell or --false-per-minute."
        )
    return chosen


def _counts_by_subject(
    playbacks: list[PlaybackResult], part: str, thresholds: list[float]
) -> dict[str, Counts]:
    """Add up each subject's counts over all folds and seeds.

    Args:
        playbacks: The result of each fit.
        part: Which counts to add: "test" or "chance".
        thresholds: The threshold for each fit.
    """
    totals: dict[str, Counts] = {}
    for playback, threshold in zip(playbacks, thresholds, strict=True):
        for subject, counts in getattr(playback, part)[threshold].items():
            totals[subject] = totals.get(subject, Counts()) + counts
    return {subject: totals[subject] for subject in natural_order(totals)}


def _scores_by_threshold(
    playbacks: list[PlaybackResult], part: str, thresholds: list[float]
) -> pd.DataFrame:
    """Return a row of mean scores for each threshold. `part` is "test" or "chance"."""
    rows = []
    for threshold in thresholds:
        counts = _counts_by_subject(playbacks, part, [threshold] * len(playbacks))
        scores = mean_scores([*counts.values()], playbacks[0].n_commands)
        rows.append({"threshold": threshold} | scores)
    return pd.DataFrame(rows)


def _collect_results(
    run: Run,
    playbacks: list[PlaybackResult],
    policy: Policy,
    chosen: list[float],
    max_false_rate: float | None,
) -> dict[str, Any]:
    """Build the contents of online.json.

    Args:
        run: The run that was played.
        playbacks: The result of each fit.
        policy: How probabilities become commands.
        chosen: The threshold of each fit.
        max_false_rate: The rate for which those thresholds were chosen, if they were.
    """
    test, chance_counts = (
        _counts_by_subject(playbacks, part, chosen) for part in ("test", "chance")
    )
    n_commands, typical = playbacks[0].n_commands, replace(policy, threshold=median(chosen))
    scores, chance = (mean_scores([*part.values()], n_commands) for part in (test, chance_counts))
    if scores["hit_rate"] is None:
        raise UserError("No cue came after the first whole window, so there is nothing to score.")
    subjects = {
        name: counts.scores(n_commands) | {"chance": chance_counts[name].scores(n_commands)}
        for name, counts in test.items()
    }
    fits = [
        {
            "fold": playback.unseen.fit.fold,
            "seed": playback.unseen.fit.seed,
            "decoder": playback.unseen.fit.decoder_path.relative_to(run.run_dir).as_posix(),
            "options": replace(policy, threshold=threshold).as_options(),
        }
        for playback, threshold in zip(playbacks, chosen, strict=True)
    ]
    return {
        "run": with_marks(run.name, score_marks(run.summary)),
        **asdict(typical),
        "options": typical.as_options(),
        "wanted_false_per_minute": max_false_rate,
        **scores,
        "chance": chance,
        "sentence": _summary_sentence(scores, chance, chosen, max_false_rate),
        "notes": _notes_on_rest(run, test),
        "subjects": subjects,
        "fits": fits,
        "of_metrics": run.metrics,
    }


def _summary_sentence(
    scores: Scores, chance: Scores, chosen: list[float], max_false_rate: float | None
) -> str:
    """Describe the thresholds, the hit rate and the false activations in a few sentences."""
    setting = f"At a threshold of {min(chosen):g}"
    if len(set(chosen)) > 1:
        setting += f" to {max(chosen):g}"
    if max_false_rate is not None:
        setting += (
            f", chosen on validation for at most {max_false_rate:g} false activation(s) a minute"
        )
    if scores["false_per_minute"] is None:
        at_rest = "There was no rest in which to count false activations."
    else:
        at_rest = f"A minute of rest has {scores['false_per_minute']:.1f} false activations."
    return (
        f"{setting}, {scores['hit_rate']:.1%} of the cues get the right command and "
        f"{scores['wrong_rate']:.1%} get a wrong one. By chance, the same commands would be right "
        f"for {chance['hit_rate']:.1%} of the cues. {at_rest}"
    )


def _notes_on_rest(run: Run, test: dict[str, Counts]) -> list[str]:
    """Return notes on how the decoders treat rest, and on subjects that have too little of it."""
    notes, min_seconds = [], _MIN_REST_SECONDS * len(run.about["seeds"])
    classes, declared = run.about["data"]["classes"], run.config.data.rest
    rest = rest_index(classes, declared)
    if rest is None:
        notes.append(
            "These decoders have no rest class, so only the threshold stops them from sending "
            "commands at rest. To give them a rest class, train with data.rest=rest."
        )
    elif not declared:
        notes.append(
            f"The class {classes[rest]} is taken for rest, and not for a command. `stream` still "
            f"sends it as a command, unless you train with data.rest={classes[rest]}."
        )
    scarce = [name for name, counts in test.items() if counts.rest_seconds < min_seconds]
    if scarce:
        notes.append(
            f"Subject {format_list(scarce, 8)} has under a minute of rest, so the rate of false "
            "activations is imprecise. With shorter windows, more of each gap counts as rest."
        )
    return notes


def subject_table(results: dict[str, Any]) -> ReportTable:
    """Return a table with the scores of each subject, and a last row for all subjects.

    Args:
        results: The contents of online.json.
    """
    rows = [[name, *score_cells(scores)] for name, scores in results["subjects"].items()]
    rows.append(["All", *score_cells(results)])
    caption = (
        f"Chance is in brackets. The options of `stream` were {results['options']}. The last row "
        "is the mean over subjects, with the median latency of all hits."
    )
    return ReportTable("subjects", "By subject", caption, ["Subject", *TITLES.values()], rows)


def score_cells(scores: dict[str, Any]) -> list[str]:
    """Format each score in `TITLES` as a table cell, with its value by chance in brackets.

    Args:
        scores: The contents of online.json, or one subject's entry in it.
    """
    return [format_with_chance(key, scores[key], scores["chance"][key]) for key in TITLES]
