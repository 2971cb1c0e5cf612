"""Scores trained decoders in simulated live use, and writes the report of the `online` command."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

from mi_lightning.analysis import style
from mi_lightning.analysis.online import figures
from mi_lightning.analysis.online.playing import PlaybackResult, play_all
from mi_lightning.analysis.online.unseen import plan_replays
from mi_lightning.analysis.page import ReportSection, check_output_paths, write_page
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.data.names import natural_order
from mi_lightning.decoding.commands import Policy, rest_index
from mi_lightning.decoding.cue_scores import TITLES, Counts, Scores, format_with_chance, mean_scores
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run, caution_marks, with_caution_marks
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
    """Replay a run's test recordings to its decoders as if live, and write the report.

    Args:
        run: A finished run that reserved whole recordings for testing.
        out: The folder for the report.
        policy: The rules, such as a threshold, by which class probabilities become BCI commands.
        false_per_minute: The highest acceptable number of false activations (commands during rest)
            per minute. Each decoder then gets the lowest threshold that stays within this limit on
            its validation recordings. If None, `policy.threshold` is used.
        data_path: Where the data is, if it has moved.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.

    Returns:
        The contents of online.json. A copy is also saved in the run's folder, for `compare`.
    """
    check_output_paths(out / PAGE, [out / RESULTS, out / CURVE])
    plans = plan_replays(run, data_path, with_validation=false_per_minute is not None)
    classes = run.about["data"]["classes"]
    # The highest class probability is never below 1 / classes, so lower thresholds add nothing.
    grid = [percent / 100 for percent in range(2, 100, 2) if percent / 100 >= 1 / len(classes)]
    thresholds = sorted({*grid, *_HIGH_THRESHOLDS, policy.threshold})
    playbacks = play_all(plans, policy, thresholds, trust_code)
    chosen = [policy.threshold] * len(playbacks)
    if false_per_minute is not None:
        chosen = [_choose_threshold(playback, false_per_minute) for playback in playbacks]
    results = _collect_results(run, playbacks, policy, chosen, false_per_minute)
    curve = _scores_by_threshold(playbacks, thresholds)
    chance_curve = _scores_by_threshold(playbacks, thresholds, by_chance=True)
    example = playbacks[0].example  # One recording's name and decisions, to draw over time.
    assert example, "Bug: the replay kept no test recording for the report's timeline figure."
    with style.styled():
        parts: list[ReportTable | style.Plot] = [
            figures.trade_off(curve, chance_curve, results),
            figures.timeline(*example, replace(policy, threshold=chosen[0])),
            subject_table(results),
        ]
        opening = ReportSection(
            title="",
            summary=results["sentence"],
            notes=results["notes"],
            parts=parts,
            kind="opening",
        )
        write_page(out / PAGE, f"{results['run']}, played live", [], [opening])
    write_csv(curve[_CURVE_COLUMNS], out / CURVE)
    write_json(results, out / RESULTS)
    with suppress(OSError):  # The run may be someone else's, and read-only.
        write_json(results, run.run_dir / RESULTS)
    return results


def stored_results(run: Run) -> dict[str, Any] | None:
    """Return the contents of the online.json that the `online` command saved for this run.

    The result is None if nothing was saved, or if the run has been trained further since then.
    """
    if not (run.run_dir / RESULTS).exists():
        return None
    results = read_json(run.run_dir / RESULTS)
    return results if results.get("of_metrics") == run.metrics else None


def _choose_threshold(playback: PlaybackResult, max_rate: float) -> float:
    """Choose the lowest probability threshold that causes few enough false activations.

    A false activation is a command during rest. On the validation recordings, the chosen threshold
    and every higher one must cause at most `max_rate` of them per minute of rest.
    """
    fold, chosen = playback.plan.fit_folder.fold, None
    for threshold in sorted(playback.val, reverse=True):
        rate = playback.val[threshold].scores(playback.n_command_classes)["false_per_minute"]
        if rate is None:
            raise UserError(
                f"--false-per-minute cannot choose a threshold for the fold {fold}. Its "
                "validation recordings have no usable rest, so false activations (commands during "
                "rest) cannot be counted. Two kinds of rest are not usable: the start of a "
                "recording, while the decoder's first window fills, and up to half a window after "
                "each imagery. Train with a shorter data.window to leave more rest, or use "
                "--threshold instead of --false-per-minute."
            )
        if rate > max_rate:
            break
        chosen = threshold
    if chosen is None:
        raise UserError(
            f"On the validation recordings of the fold {fold}, even the highest probability "
            f"threshold causes more than {max_rate:g} false activation(s) per minute of rest. "
            "Allow more with a higher --false-per-minute. Or make commands rarer with a higher "
            "--smoothing or --dwell (the seconds for which a class must stay at or above the "
            "threshold)."
        )
    return chosen


def _counts_by_subject(
    playbacks: list[PlaybackResult], thresholds: list[float], by_chance: bool = False
) -> dict[str, Counts]:
    """Sum each subject's counts of hits and errors over all folds and seeds.

    Args:
        playbacks: The result of the replay for each decoder (one per fold and seed).
        thresholds: The probability threshold for each decoder.
        by_chance: Whether to sum the counts that are expected by chance, and not the real counts.
    """
    totals: dict[str, Counts] = {}
    for playback, threshold in zip(playbacks, thresholds, strict=True):
        counts_by_threshold = playback.chance if by_chance else playback.test
        for subject, counts in counts_by_threshold[threshold].items():
            totals[subject] = totals.get(subject, Counts()) + counts
    return {subject: totals[subject] for subject in natural_order(totals)}


def _scores_by_threshold(
    playbacks: list[PlaybackResult], thresholds: list[float], by_chance: bool = False
) -> pd.DataFrame:
    """Return a table with a row for each threshold, and the mean scores over subjects.

    With `by_chance`, these are the scores that are expected by chance, and not the real scores.
    """
    rows = []
    for threshold in thresholds:
        counts = _counts_by_subject(playbacks, [threshold] * len(playbacks), by_chance)
        scores = mean_scores([*counts.values()], playbacks[0].n_command_classes)
        rows.append({"threshold": threshold} | scores)
    return pd.DataFrame(rows)


def _collect_results(
    run: Run,
    playbacks: list[PlaybackResult],
    policy: Policy,
    thresholds: list[float],
    max_false_rate: float | None,
) -> dict[str, Any]:
    """Build the contents of online.json.

    Args:
        run: The training run whose test recordings were replayed as if live.
        playbacks: The result of the replay for each decoder (one per fold and seed).
        policy: The rules, such as a threshold, by which class probabilities become BCI commands.
        thresholds: The probability threshold of each decoder.
        max_false_rate: The limit of false activations per minute that was used to choose the
            thresholds, or None if the threshold was fixed.
    """
    test_counts = _counts_by_subject(playbacks, thresholds)
    chance_counts = _counts_by_subject(playbacks, thresholds, by_chance=True)
    n_command_classes = playbacks[0].n_command_classes
    scores = mean_scores(list(test_counts.values()), n_command_classes)
    chance = mean_scores(list(chance_counts.values()), n_command_classes)
    if scores["hit_rate"] is None:
        raise UserError(
            "The decoders cannot be scored, because every cue in the test recordings comes before "
            "their first decision. A decoder needs one full window of signal before it can decide. "
            "Use recordings with more signal before the cues, or train with a shorter data.window."
        )
    subjects = {
        name: counts.scores(n_command_classes)
        | {"chance": chance_counts[name].scores(n_command_classes)}
        for name, counts in test_counts.items()
    }
    fits = []
    for playback, threshold in zip(playbacks, thresholds, strict=True):
        fit = playback.plan.fit_folder  # This folder holds the decoder of one fold and seed.
        fits.append(
            {
                "fold": fit.fold,
                "seed": fit.seed,
                "decoder": fit.decoder_path.relative_to(run.run_dir).as_posix(),
                "options": replace(policy, threshold=threshold).as_options(),
            }
        )
    # An example of the label is "eegnet [simulated]".
    run_label = with_caution_marks(run.name, caution_marks(run.summary))
    median_policy = replace(policy, threshold=median(thresholds))
    return {
        "run": run_label,
        **asdict(median_policy),
        "options": median_policy.as_options(),
        "wanted_false_per_minute": max_false_rate,
        **scores,
        "chance": chance,
        "sentence": _summary_sentence(scores, chance, thresholds, max_false_rate),
        "notes": _notes_on_resting_state(run, test_counts),
        "subjects": subjects,
        "fits": fits,
        # This is a copy of the run's current metrics. If the run is trained further, its metrics
        # no longer match the copy, which shows that these results are out of date.
        "of_metrics": run.metrics,
    }


def _summary_sentence(
    scores: Scores, chance: Scores, thresholds: list[float], max_false_rate: float | None
) -> str:
    """Describe the thresholds, the hit rate and the false activations in a few sentences."""
    setting = f"At a threshold of {min(thresholds):g}"
    if len(set(thresholds)) > 1:
        setting += f" to {max(thresholds):g}"
    how_chosen = ""
    if max_false_rate is not None:
        how_chosen = (
            " Each decoder's threshold was chosen on its validation recordings, with a limit of "
            f"{max_false_rate:g} false activation(s) a minute. The scores above come from the test "
            "recordings, where the rate can differ."
        )
    if scores["false_per_minute"] is None:
        at_rest = (
            "False activations (commands during rest) could not be counted, because the decoded "
            "signal contains no rest."
        )
    else:
        at_rest = (
            f"During rest, the decoders send {scores['false_per_minute']:.1f} commands a minute "
            "(false activations)."
        )
    return (
        f"{setting}, {scores['hit_rate']:.1%} of the cues get the correct command and "
        f"{scores['wrong_rate']:.1%} get a wrong one. The chance level for a correct command is "
        f"{chance['hit_rate']:.1%}, measured by shifting the same commands in time against the "
        f"cues. {at_rest}{how_chosen}"
    )


def _notes_on_resting_state(run: Run, counts_by_subject: dict[str, Counts]) -> list[str]:
    """Return notes if `data.rest` is not set, or if a subject's recordings contain little rest.

    `data.rest=NAME` says that the class NAME means "no command". If `data.rest` is not set, the
    report still treats a class that is called "rest" that way.
    """
    notes = []
    classes, declared = run.about["data"]["classes"], run.config.data.rest
    rest = rest_index(classes, declared)
    if rest is None:
        notes.append(
            "These decoders have no rest class, so only the probability threshold stops them from "
            "sending commands at rest. To give them a rest class, train with data.rest=rest."
        )
    elif not declared:
        notes.append(
            f"This report assumes from its name that the class '{classes[rest]}' means 'send no "
            "command'. But `mi-lightning stream` does not guess from names, and sends this class "
            "as a command. To prevent that, name the class in the setting data.rest: train with "
            f"data.rest={classes[rest]}."
        )
    # A recording is replayed once for each seed, so its rest is counted that many times.
    min_seconds = _MIN_REST_SECONDS * len(run.about["seeds"])
    scarce = [
        name for name, counts in counts_by_subject.items() if counts.rest_seconds < min_seconds
    ]
    if scarce:
        notes.append(
            f"The test recordings of subject {format_list(scarce, 8)} contain less than a minute "
            "of rest, so the rate of false activations is imprecise. If you train with a shorter "
            "data.window, more of each gap between trials counts as rest."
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
        "The values in brackets are the chance levels. The last row is the mean over subjects, "
        "except that its latency is the median over all correct commands. The replay used these "
        f"options, which `mi-lightning stream --help` explains: {results['options']}"
    )
    return ReportTable("subjects", "By subject", caption, ["Subject", *TITLES.values()], rows)


def score_cells(scores: dict[str, Any]) -> list[str]:
    """Format each score, such as the hit rate, as a cell with its chance level in brackets.

    Args:
        scores: The contents of online.json, or one subject's entry in it.
    """
    return [format_with_chance(key, scores[key], scores["chance"][key]) for key in TITLES]
