"""What `online` writes."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

from mi_lightning.analysis import style
from mi_lightning.analysis.online import figures
from mi_lightning.analysis.online.playing import Played, play_all
from mi_lightning.analysis.online.unseen import unseen_recordings
from mi_lightning.analysis.page import Section, check_out, write_page
from mi_lightning.analysis.table_formats import Table
from mi_lightning.data.names import in_order
from mi_lightning.decoding.commands import Policy, rest_index
from mi_lightning.decoding.cue_scores import TITLES, Counts, Scores, mean_scores, with_chance
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run, score_marks, with_marks
from mi_lightning.runs.tables import read_json, write_csv, write_json

FILES = PAGE, RESULTS, CURVE = "report.html", "online.json", "curve.csv"
_CURVE_COLUMNS = ["threshold", "hit_rate", "wrong_rate", "false_per_minute", "latency"]
_HIGHEST = (0.99, 0.995, 0.999, 1.0)  # a confident network's choices lie among these
_LEAST_REST_SECONDS = 60


def write_online(
    run: Run,
    out: Path,
    policy: Policy,
    false_per_minute: float | None = None,
    data_path: str | None = None,
    trust_code: bool = False,
) -> dict[str, Any]:
    """Play the run's held-out signal, write the report, and return what online.json holds.

    Args:
        run: A finished run that holds whole recordings out.
        out: The folder for the report.
        policy: How probabilities become commands.
        false_per_minute: If set, each fit's threshold is the lowest that keeps its validation
            recordings to this rate. Otherwise it is that of `policy`.
        data_path: Where the data is, if it has moved.
        trust_code: Allows importing the user's classes that the decoders name.
    """
    check_out(out / PAGE, [out / RESULTS, out / CURVE])
    unseen = unseen_recordings(run, data_path, with_validation=false_per_minute is not None)
    classes = run.about["data"]["classes"]
    grid = [percent / 100 for percent in range(2, 100, 2) if percent / 100 >= 1 / len(classes)]
    thresholds = sorted({*grid, *_HIGHEST, policy.threshold})
    played = play_all(unseen, policy, thresholds, trust_code)
    chosen = [policy.threshold] * len(played)
    if false_per_minute is not None:
        chosen = [_choose_threshold(one, false_per_minute) for one in played]
    results = _results(run, played, policy, chosen, false_per_minute)
    curve, chance = (_curve(played, part, thresholds) for part in ("test", "chance"))
    assert played[0].example
    with style.styled():
        parts: list[Table | style.Plot] = [
            figures.trade_off(curve, chance, results),
            figures.timeline(*played[0].example, replace(policy, threshold=chosen[0])),
            subject_table(results),
        ]
        opening = Section("", results["sentence"], results["notes"], parts, "opening")
        write_page(out / PAGE, f"{results['run']}, played live", [], [opening])
    write_csv(curve[_CURVE_COLUMNS], out / CURVE)
    write_json(results, out / RESULTS)
    with suppress(OSError):  # the run may be someone else's, and read-only
        write_json(results, run.run_dir / RESULTS)
    return results


def stored_results(run: Run) -> dict[str, Any] | None:
    """What `online` last found of this run, unless the run has been trained further since."""
    if not (run.run_dir / RESULTS).exists():
        return None
    results = read_json(run.run_dir / RESULTS)
    return results if results.get("of_metrics") == run.metrics else None


def _choose_threshold(played: Played, most: float) -> float:
    """The lowest threshold from which on the validation signal has at most this rate."""
    chosen = None
    for threshold in sorted(played.val, reverse=True):
        rate = played.val[threshold].scores(played.n_commands)["false_per_minute"]
        if rate is None:
            raise UserError(
                f"The validation signal of {played.unseen.fit.fold} has no rest in which to count "
                "false activations. Train on shorter windows, or give --threshold."
            )
        if rate > most:
            break
        chosen = threshold
    if chosen is None:
        raise UserError(
            f"No threshold keeps the validation signal of {played.unseen.fit.fold} to {most:g} "
            "false activation(s) a minute. Raise --smoothing, --dwell or --false-per-minute."
        )
    return chosen


def _by_subject(played: list[Played], part: str, thresholds: list[float]) -> dict[str, Counts]:
    """Each subject's counts over all folds and seeds, with each fit at its own threshold."""
    totals: dict[str, Counts] = {}
    for one, threshold in zip(played, thresholds, strict=True):
        for subject, counts in getattr(one, part)[threshold].items():
            totals[subject] = totals.get(subject, Counts()) + counts
    return {subject: totals[subject] for subject in in_order(totals)}


def _curve(played: list[Played], part: str, thresholds: list[float]) -> pd.DataFrame:
    rows = []
    for threshold in thresholds:
        counts = _by_subject(played, part, [threshold] * len(played))
        rows.append(
            {"threshold": threshold} | mean_scores([*counts.values()], played[0].n_commands)
        )
    return pd.DataFrame(rows)


def _results(
    run: Run, played: list[Played], policy: Policy, chosen: list[float], wanted: float | None
) -> dict[str, Any]:
    test, shifted = (_by_subject(played, part, chosen) for part in ("test", "chance"))
    n_commands, typical = played[0].n_commands, replace(policy, threshold=median(chosen))
    scores, chance = (mean_scores([*part.values()], n_commands) for part in (test, shifted))
    if scores["hit_rate"] is None:
        raise UserError("No cue came after the first whole window, so there is nothing to score.")
    subjects = {
        name: counts.scores(n_commands) | {"chance": shifted[name].scores(n_commands)}
        for name, counts in test.items()
    }
    fits = [
        {
            "fold": one.unseen.fit.fold,
            "seed": one.unseen.fit.seed,
            "decoder": one.unseen.fit.decoder_path.relative_to(run.run_dir).as_posix(),
            "options": replace(policy, threshold=threshold).as_options(),
        }
        for one, threshold in zip(played, chosen, strict=True)
    ]
    return {
        "run": with_marks(run.name, score_marks(run.summary)),
        **asdict(typical),
        "options": typical.as_options(),
        "wanted_false_per_minute": wanted,
        **scores,
        "chance": chance,
        "sentence": _sentence(scores, chance, chosen, wanted),
        "notes": _notes(run, test),
        "subjects": subjects,
        "fits": fits,
        "of_metrics": run.metrics,
    }


def _sentence(scores: Scores, chance: Scores, chosen: list[float], wanted: float | None) -> str:
    span = f"{min(chosen):g}" + (f" to {max(chosen):g}" if len(set(chosen)) > 1 else "")
    setting = f"At a threshold of {span}"
    if wanted is not None:
        setting += f", chosen on validation for at most {wanted:g} false activation(s) a minute"
    false = "There was no rest in which to count false activations."
    if scores["false_per_minute"] is not None:
        false = f"A minute of rest has {scores['false_per_minute']:.1f} false activations."
    return (
        f"{setting}, {scores['hit_rate']:.1%} of the cues are answered rightly and "
        f"{scores['wrong_rate']:.1%} wrongly. By chance, the same commands would answer "
        f"{chance['hit_rate']:.1%} rightly. {false}"
    )


def _notes(run: Run, test: dict[str, Counts]) -> list[str]:
    notes, least = [], _LEAST_REST_SECONDS * len(run.about["seeds"])
    classes, declared = run.about["data"]["classes"], run.config.data.rest
    rest = rest_index(classes, declared)
    if rest is None:
        notes.append(
            "These decoders have no rest class, so only the threshold keeps them quiet at rest. "
            "Train with data.rest=rest to give them one."
        )
    elif not declared:
        notes.append(
            f"The class {classes[rest]} is taken for rest, and not for a command. With "
            f"data.rest={classes[rest]}, `stream` would never send it either."
        )
    if scarce := [name for name, counts in test.items() if counts.rest_seconds < least]:
        notes.append(
            f"Subject {listing(scarce, 8)} has under a minute of rest, so the rate of false "
            "activations is rough. Shorter windows leave more of each gap to count."
        )
    return notes


def subject_table(results: dict[str, Any]) -> Table:
    """From what online.json holds."""
    rows = [
        [name, *score_cells(own)] for name, own in [*results["subjects"].items(), ("All", results)]
    ]
    caption = (
        f"Chance is in brackets. The options of `stream` were {results['options']}. The last row "
        "is the mean over subjects, with the median latency of all hits."
    )
    return Table("subjects", "By subject", caption, ["Subject", *TITLES.values()], rows)


def score_cells(scores: dict[str, Any]) -> list[str]:
    """A cell for each of `TITLES`, with its value by chance in brackets."""
    return [with_chance(key, scores[key], scores["chance"][key]) for key in TITLES]
