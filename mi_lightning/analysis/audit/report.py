"""Writes the HTML page and `audit.json` for the `audit` command, which looks for confounds."""

import logging
import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.analysis import style
from mi_lightning.analysis.audit import figures, reliance, suggestions
from mi_lightning.analysis.audit.checks import Audit, run_checks
from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.analysis.audit.features import SLOW
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.reliance import AccuracyDrop
from mi_lightning.analysis.audit.shuffling import ALPHA
from mi_lightning.analysis.page import ReportSection, check_output_paths, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import MISSING, ReportTable, interval, p_value, percent
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.errors import UserError
from mi_lightning.runs import chance
from mi_lightning.runs.chance import TRIAL_COLUMNS
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_json

log = logging.getLogger(__name__)
PAGE, RESULTS = "report.html", "audit.json"
# These checks look at one part of the signal: "eyes", "muscle" and "before_cue".
_SIGNAL_CHECKS = set(reliance.SIGNAL_PARTS_BY_CHECK)
TITLES = {
    "order": "Order",
    "before_cue": "Before the cue",
    "eyes": "Eyes",
    "muscle": "Muscle",
    "duplicates": "Duplicates",
}
# These words name each check's confound in a sentence.
_CONFOUNDS = {
    "order": "the order of the trials",
    "before_cue": "the signal before the cue",
    "eyes": "eye movements",
    "muscle": "muscle activity",
    "duplicates": "duplicate trials",
}
# These words name the part of the signal in which each confound shows.
_CONFOUNDED_SIGNALS = {
    "before_cue": "the signal before the cue",
    "eyes": "the signal below 4 Hz (where eye movements show)",
    "muscle": "the signal above 35 Hz (where muscle activity shows)",
}


def write_audit(
    run: Run, out: Path, data_path: str | None = None, trust_code: bool = False
) -> dict[str, Any]:
    """Audit a finished run, and write `report.html` and `audit.json`.

    Args:
        run: The run to audit.
        out: The folder to write to. An earlier report in it is replaced.
        data_path: Where the data is, if it has moved.
        trust_code: Whether to import the user's own Python classes, if a saved decoder needs them.
            If a decoder needs them and this is False, the data is still checked for confounds, but
            the decoders are not tested.

    Returns:
        The contents of `audit.json`.

    Raises:
        UserError: If the run has no test scores, or its data and folds cannot be restored, or a
            file that is not part of an earlier report would be overwritten.
    """
    if not run.metrics:
        raise UserError(
            f"The run '{run.name}' was trained with protocol=final, which reserves no trials for "
            "testing, so there is no score to audit. Train with another protocol, such as "
            "protocol=within_session, and audit that run."
        )
    check_output_paths(out / PAGE, [out / RESULTS])
    dataset = _reload_trials_and_folds(run, data_path)
    notes = []
    # This says how much accuracy the decoders lose without each band, channel group or time span.
    accuracy_drops = {}
    log.info("Running the checks")
    audit = run_checks(dataset)
    try:
        accuracy_drops = reliance.measure_reliance(run, dataset, data_path, trust_code)
    except UserError as error:
        notes.append(
            "The audit checked the data for confounds, but could not test which parts of the "
            f"signal the decoders rely on. {error}"
        )
    if _rebuilt_folds_differ(run, dataset):
        notes.append(
            "The audit rebuilt the folds from the run's settings. In some folds, the rebuilt test "
            "trials differ from those in predictions.csv. The audit checks the rebuilt folds, so "
            "its findings may not apply exactly to the run's reported score."
        )
    result = Result(run, run.name)
    chance_test = _test_against_chance(result, dataset)
    # For each check, this says how much the decoders use the confound that the check looks for.
    reliance_by_check = {
        name: _describe_reliance(name, audit, run, accuracy_drops) for name in audit.findings
    }
    is_above_chance = chance_test["exceeded"]
    if is_above_chance:
        verdict = _summarise_findings(audit.findings, reliance_by_check)
        # Reliance on slow waves is usually due to the eyes. Warn if the eye check found no cause.
        drop_below_4_hz = accuracy_drops.get(SLOW)
        if (
            drop_below_4_hz
            and drop_below_4_hz.is_significant
            and not audit.findings["eyes"].flagged
        ):
            verdict += " " + _slow_wave_warning(dataset, drop_below_4_hz)
    else:
        # Advice to remove a confound from the signal is useless if the decoders score at chance.
        audit = replace(audit, findings=_without_signal_advice(audit.findings))
        verdict = (
            "This score is not clearly above chance, so the decoders may have learnt nothing: "
            f"their balanced accuracy is {result.balanced_accuracy.mean():.1%}, and guessing gives "
            f"{chance_test['balanced_accuracy']:.1%} (p = {chance_test['p']:.2f}). "
            + _summarise_findings(audit.findings, reliance_by_check={})
        )
    results = {
        "run": result.label,
        "accuracy": float(result.accuracy.mean()),
        "chance": chance_test,
        "verdict": verdict,
        "notes": notes,
        "checks": {
            name: _json_entry_for_check(finding, reliance_by_check[name])
            for name, finding in audit.findings.items()
        },
        # This is the accuracy lost when each part of the signal is taken away.
        "taken_away": {name: asdict(drop) for name, drop in accuracy_drops.items()},
    }
    with style.styled():
        title = f"Audit of {result.label}"
        write_page(out / PAGE, title, notes, _sections(audit, results, accuracy_drops))
    write_json(results, out / RESULTS)
    return results


def describe_score(results: dict[str, Any]) -> str:
    """Return the sentence that compares the run's accuracy with chance.

    `results` is the contents of `audit.json`.
    """
    chance_test = results["chance"]
    is_above_chance = chance_test["exceeded"]
    judgement = "" if is_above_chance else " That score is not clearly better than guessing."
    return (
        f"The run '{results['run']}' scores {results['accuracy']:.1%}, where chance is "
        f"{chance_test['accuracy']:.1%}.{judgement}"
    )


def _json_entry_for_check(
    finding: Finding, reliance_record: dict[str, Any] | None
) -> dict[str, Any]:
    """Return one check's entry in `audit.json`.

    `reliance_record` describes how much the decoders rely on the confound, if that is known.
    """
    return {
        "flagged": finding.flagged,
        "verdict": finding.verdict,
        "sentence": finding.text,
        "cure": finding.overrides,  # These are the settings that avoid the confound.
        **finding.metrics,
        "use": reliance_record,  # This says whether the decoders use the confound.
        "subjects": finding.subjects,
    }


def _reload_trials_and_folds(run: Run, data_path: str | None) -> TrialsAndFolds:
    """Load a finished run's trials without preprocessing, and rebuild its folds.

    If the run searched for the best settings separately in each fold, each fold may have its own
    `data.tmin` and `data.tmax`. The settings with the longest trials are then used for all folds.
    """
    configs = [run.fold_config(fold, data_path) for fold in run.about["folds"]]
    config = max(configs, key=lambda one: (one.data.tmax or np.inf) - one.data.tmin)
    trials = run.load_trials(config.data)
    dataset = TrialsAndFolds(config, trials, make_folds(config, trials.table))
    if [fold.name for fold in dataset.folds] != run.about["folds"]:
        raise UserError(
            f"The settings in {run.run_dir / 'config.yaml'} now produce other folds than the run "
            "was trained on, so the run cannot be audited. If you edited that file, undo the "
            "edit. Otherwise, train the run again."
        )
    return dataset


def _rebuilt_folds_differ(run: Run, dataset: TrialsAndFolds) -> bool:
    """Return whether the test trials in `dataset` differ from those in `predictions.csv`.

    `dataset` holds the trials and the folds that the audit rebuilt from the run's settings.
    """
    table = dataset.trials.table
    row_numbers = table[TRIAL_COLUMNS].assign(row=table.index)
    tested = run.predictions.drop_duplicates(["fold", *TRIAL_COLUMNS])
    tested = tested.merge(row_numbers, how="left", on=TRIAL_COLUMNS)
    saved_rows_by_fold = {name: np.sort(rows) for name, rows in tested.groupby("fold")["row"]}
    for fold in dataset.folds:
        if not np.array_equal(saved_rows_by_fold.get(fold.name, []), np.sort(fold.test)):
            return True
    return False


def _test_against_chance(result: Result, dataset: TrialsAndFolds) -> dict[str, Any]:
    """Return the scores that guessing would reach, and a test of whether the run beats guessing.

    `dataset` has the run's trials and folds, which the audit has rebuilt from the run's settings.
    """
    rows = result.predictions
    # Windows of one trial are not independent, so they should count once. Only `dataset` says which
    # windows belong together. If its folds differ from the run's, each window counts on its own.
    has_same_test_trials = not _rebuilt_folds_differ(result.run, dataset)
    if has_same_test_trials:
        # `group` numbers the windows that no split separates. It can span two classes, such as a
        # trial and the rest after it, so the label is also needed to identify a trial.
        rows = rows.merge(dataset.trials.table[[*TRIAL_COLUMNS, "group"]], on=TRIAL_COLUMNS)
        rows["trial"] = rows.groupby(["group", "label"]).ngroup()
    p = chance.p_of_guessing(rows)
    chance_levels = result.versus_chance
    return {
        "accuracy": chance_levels.accuracy,
        "balanced_accuracy": chance_levels.balanced_accuracy,
        "p": p,
        "exceeded": p < chance.ALPHA,
    }


def _without_signal_advice(findings: dict[str, Finding]) -> dict[str, Finding]:
    """Return the findings, but drop the advice of the checks for eyes, muscles and pre-cue signal.

    Those checks advise removing a part of the signal, for example with a filter.
    """
    return {
        name: finding.without_advice() if name in _SIGNAL_CHECKS else finding
        for name, finding in findings.items()
    }


def _summarise_findings(findings: dict[str, Finding], reliance_by_check: dict[str, Any]) -> str:
    """Return a few sentences that summarise the checks, and what the decoders rely on.

    Both dicts are keyed by the name of the check, such as "eyes". In `reliance_by_check`, the entry
    `relied_on` says whether the decoders lose accuracy without the signal that the check examines.
    """
    found = [name for name, finding in findings.items() if finding.verdict == "Found"]
    suspected = [name for name, finding in findings.items() if finding.caution]
    not_checked = [
        name
        for name, finding in findings.items()
        if finding.verdict == "Cannot tell" and name not in suspected
    ]

    def confounds_of(checks: list[str], conjunction: str = "and") -> str:
        """Name the confounds that these checks look for, as in "a, b and c"."""
        *others, last = (_CONFOUNDS[name] for name in checks)
        return f"{', '.join(others)} {conjunction} {last}" if others else last

    sentences = []
    if found:
        sentences.append(
            f"Something other than imagery reveals the class in this data: {confounds_of(found)}."
        )
    elif not suspected and not_checked:
        sentences.append("The checks that could be done found no confound.")
    elif not suspected:
        sentences.append("No confound was found.")
    for name in found:
        record = reliance_by_check.get(name)
        if name in _SIGNAL_CHECKS and record and record["relied_on"] is not None:
            relation = "rely on" if record["relied_on"] else "show no clear reliance on"
            sentences.append(f"The decoders {relation} {_CONFOUNDED_SIGNALS[name]}.")
    if suspected:
        sentences.append(
            f"The audit suspects, but cannot prove, an effect of {confounds_of(suspected)}."
        )
    if not_checked:
        sentences.append(
            f"With this data, the audit could not check {confounds_of(not_checked, 'or')}."
        )
    return " ".join(sentences)


def _slow_wave_warning(dataset: TrialsAndFolds, drop: AccuracyDrop) -> str:
    """Return a warning that the decoders rely on signal below 4 Hz.

    It is used when the eye check found nothing. The decoders may then be reading the brain's
    response to the cue. No check looks for that response, because it cannot be distinguished from a
    movement-related potential.
    """
    warning = (
        f"But the decoders lose {100 * (drop.intact - drop.without):.1f} percentage points of "
        "accuracy without the signal below 4 Hz. They may be reading the brain's response to the "
        "cue, which is absent when a decoder is used without cues."
    )
    overrides = suggestions.filter_below(dataset)
    if overrides:
        warning += f" To filter out the slow waves, train with: {shlex.join(overrides)}"
    return warning


def _describe_reliance(
    name: str, audit: Audit, run: Run, accuracy_drops: dict[str, AccuracyDrop]
) -> dict[str, Any] | None:
    """Describe how much the decoders rely on the confound that one check looks for.

    Args:
        name: The check's name, such as "eyes".
        audit: The results of the checks.
        run: The audited run.
        accuracy_drops: The accuracy that the decoders lose without each frequency band, group of
            channels or time span. It is empty if the decoders could not be tested.

    Returns:
        A dict with a `sentence` for the report. It may also have `score`, the accuracy without the
        confound, and the flag `relied_on`. None if there is nothing to report.
    """
    finding = audit.findings[name]
    if name in _SIGNAL_CHECKS:  # These are the checks of eyes, muscles and the pre-cue signal.
        return _describe_reliance_on_signal(name, accuracy_drops) if accuracy_drops else None
    # `overrides` are the settings that a check suggests. For "order", they choose another split.
    suggests_another_split = name == "order" and bool(finding.overrides)
    if suggests_another_split:
        return {
            "sentence": (
                "The audit cannot measure how much the decoders gain from the trial order. To "
                "measure that, train again with the suggested split and compare the two scores."
            )
        }
    has_duplicates = name == "duplicates" and finding.flagged
    if not has_duplicates:
        return None
    # The duplicates were found in folds that the audit rebuilt from the run's settings. They apply
    # to the run's predictions only if those folds are the same as the run's own.
    if _rebuilt_folds_differ(run, audit.dataset):
        return None
    score = float(
        reliance.accuracy_without_trials(run.predictions, finding.metrics["leaked"]).mean()
    )
    sentence = (
        "On the test trials that have no copy or overlap in the training data, the decoders score "
        f"{score:.1%}."
    )
    return None if np.isnan(score) else {"sentence": sentence, "score": score}


def _describe_reliance_on_signal(
    name: str, accuracy_drops: dict[str, AccuracyDrop]
) -> dict[str, Any]:
    """Describe how the decoders score without the part of the signal that one check examines.

    For the check `name="eyes"`, that is the signal below 4 Hz. The score without the frontal
    channels is given too. `accuracy_drops` has the scores without each such part of the signal.
    """
    # For "eyes", these are the names "Below 4 Hz" and ["Frontal channels"].
    main_part, *channel_groups = reliance.SIGNAL_PARTS_BY_CHECK[name]
    if main_part not in accuracy_drops:
        where = _lower_first_letter(main_part)  # Such as "below 4 Hz" or "before the cue".
        sentence = f"The decoders' input contains no signal {where}, so they cannot use it."
        return {"sentence": sentence, "relied_on": False}
    drop = accuracy_drops[main_part]
    sentence = _compare_with_and_without(_CONFOUNDED_SIGNALS[name], drop)
    has_enough_trials = drop.is_significant is not None
    for channel_group in channel_groups:
        if has_enough_trials and channel_group in accuracy_drops:
            score_without = accuracy_drops[channel_group].without
            sentence += (
                f" Without the {_lower_first_letter(channel_group)} they score "
                f"{score_without:.1%}, but that is weak evidence, because those channels can also "
                "contain imagery."
            )
    return {"sentence": sentence, "score": drop.without, "relied_on": drop.is_significant}


def _compare_with_and_without(signal: str, drop: AccuracyDrop) -> str:
    """Say what the decoders score with and without a part of the signal, and what that means.

    `signal` names the part, as in "the signal before the cue". `drop` has the two scores.
    """
    intact, without = f"{drop.intact:.1%}", f"{drop.without:.1%}"
    if intact == without:
        scores = f"the run's decoders score {intact} both with and without {signal}"
    else:
        scores = f"the run's decoders score {intact} with {signal}, and {without} without it"
    scores = f"In a separate test, {scores}."
    if drop.is_significant is None:
        return f"{scores} There are too few trials to judge whether they rely on that signal."
    if drop.is_significant:
        return f"{scores} The drop is statistically significant, so they rely on that signal."
    if intact == without or drop.without > drop.intact:
        return f"{scores} So they do not seem to need that signal."
    return f"{scores} The drop in accuracy is not statistically significant."


def _lower_first_letter(name: str) -> str:
    return name[0].lower() + name[1:]


def _sections(
    audit: Audit, results: dict[str, Any], accuracy_drops: dict[str, AccuracyDrop]
) -> list[ReportSection]:
    """Build the sections of the HTML page.

    Args:
        audit: The results of the checks.
        results: The contents of `audit.json`.
        accuracy_drops: The accuracy that the decoders lose without each frequency band, group of
            channels or time span. It is empty if the decoders could not be tested.
    """
    summary = f"{describe_score(results)} {results['verdict']}"
    plots = [
        figures.plot_accuracy_over_time(audit),
        figures.plot_accuracy_by_band(audit),
        *figures.plot_accuracy_over_scalp(audit),
    ]
    notes = []
    if audit.findings["order"].flagged:
        notes.append(
            "The time of recording predicts a trial's class (see the check 'Order' above). So slow "
            "drift in the signal can raise the scores in these figures."
        )
    sections = [
        ReportSection(
            "Findings", summary, parts=[_checks_table(results["checks"]), _subjects_table(audit)]
        ),
        ReportSection(
            "Which signals predict the class",
            notes=notes,
            parts=[*plots, figures.plot_label_sequence(audit.dataset)],
        ),
    ]
    if accuracy_drops:
        parts: list[ReportTable | style.Plot] = [
            figures.plot_accuracy_drops(accuracy_drops),
            _accuracy_drops_table(accuracy_drops),
        ]
        sections.append(ReportSection("What the decoders rely on", parts=parts))
    return sections


def _checks_table(checks: dict[str, dict[str, Any]]) -> ReportTable:
    """Tabulate each check's result and evidence, from its entry in `audit.json`."""
    rows = []
    for name, check in checks.items():
        reliance_record = check["use"]  # This says whether the decoders use the confound.
        reliance_text = reliance_record["sentence"] if reliance_record else MISSING
        rows.append([TITLES[name], check["verdict"], check["sentence"], reliance_text])
    caption = (
        "Most checks train a simple classifier on the run's own folds, and give it only the "
        "suspected confound. The result is 'Found' if it predicts the true labels better than "
        f"shuffled labels, at p ≤ {ALPHA:g}. The checks 'Before the cue', 'Eyes' and 'Muscle' "
        "shuffle labels only among neighbouring trials. This stops them from mistaking a slow "
        "drift of the signal for their confound. The last column says whether the run's own "
        "decoders use the confound."
    )
    header = ["Check", "Result", "Evidence", "Do the run's decoders use the confound?"]
    return ReportTable("checks", "The five checks", caption, header, rows, n_text_columns=4)


def _subjects_table(audit: Audit) -> ReportTable:
    """Tabulate each check's result for each tested subject."""

    def cell(entry: dict[str, Any] | None) -> str:
        """Format one check's result for one subject as a table cell."""
        if not entry or entry["flagged"] is None:
            return "Cannot tell"
        mark = "Found: " if entry["flagged"] else ""
        if "n_leaked" in entry:
            return f"{mark}{entry['n_leaked']} of {entry['n_trials']}"
        return f"{mark}{percent(entry['score'])} ({p_value(entry['p'])})"

    findings = audit.findings.values()
    tested = audit.findings["duplicates"].subjects
    return ReportTable(
        "subjects",
        "By subject",
        "Each cell shows how well the confound alone predicts the class, as balanced accuracy in "
        "percent. The p value in brackets is corrected for the number of subjects. The column "
        "Duplicates counts the test trials that have a copy or an overlap in the training data.",
        ["Subject", *TITLES.values()],
        [
            [subject, *(cell(finding.subjects.get(subject)) for finding in findings)]
            for subject in audit.dataset.subjects
            if subject in tested
        ],
    )


def _accuracy_drops_table(accuracy_drops: dict[str, AccuracyDrop]) -> ReportTable:
    """Tabulate the decoders' accuracy with and without each band, channel group or time span."""
    return ReportTable(
        "taken-away",
        "With a part taken away",
        "The decoders that were trained with the run's first random seed are tested again, "
        "without retraining. In each row, one part of the signal (a frequency band, a group of "
        "channels or a time span) is replaced by the same part of another trial of the session. "
        "Loss is the accuracy that is lost, in percentage points. It can overstate how much the "
        "part matters, because the other trial may add evidence for a wrong class. The losses of "
        "different rows cannot be added up.",
        ["Part", "Intact (%)", "Without (%)", "Loss", "95% interval"],
        [
            [
                name,
                percent(drop.intact),
                percent(drop.without),
                percent(drop.intact - drop.without),
                interval(drop.interval) if drop.interval else MISSING,
            ]
            for name, drop in accuracy_drops.items()
        ],
    )
