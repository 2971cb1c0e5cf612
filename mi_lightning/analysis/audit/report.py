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
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.features import SLOW
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.reliance import AccuracyDrop
from mi_lightning.analysis.audit.shuffling import ALPHA
from mi_lightning.analysis.page import ReportSection, check_output_paths, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import MISSING, ReportTable, interval, p_value, percent
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.errors import UserError, format_list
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
            f"{run.name} was trained with protocol=final, which reserves no trials for testing, "
            "so there is no score to audit. Train with another protocol, such as "
            "protocol=within_session, and audit that run."
        )
    check_output_paths(out / PAGE, [out / RESULTS])
    design, notes = _load_tested_design(run, data_path), []
    # This says how much accuracy the decoders lose without each band, channel group or time span.
    accuracy_drops = {}
    log.info("Running the checks")
    audit = run_checks(design)
    try:
        accuracy_drops = reliance.measure_reliance(run, design, data_path, trust_code)
    except UserError as error:
        notes.append(
            "The audit checked the data for confounds, but could not test which parts of the "
            f"signal the decoders rely on. {error}"
        )
    if _rebuilt_folds_differ(run, design):
        notes.append(
            "The audit rebuilt the folds from the run's settings. In some folds, the rebuilt test "
            "trials differ from those in predictions.csv. The audit checks the rebuilt folds, so "
            "its findings may not apply exactly to the run's reported score."
        )
    result = Result(run, run.name)
    chance_test = _test_against_chance(result, design)
    reliance_by_check = {
        name: _describe_reliance(name, audit, run, accuracy_drops) for name in audit.findings
    }
    is_above_chance = chance_test["exceeded"]
    if is_above_chance:
        verdict = _summarise_findings(audit.findings, reliance_by_check)
        relies_on_slow_waves = SLOW in accuracy_drops and accuracy_drops[SLOW].is_significant
        if relies_on_slow_waves and not audit.findings["eyes"].flagged:
            verdict += " " + _slow_wave_warning(design, accuracy_drops[SLOW])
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
            name: _check_record(finding, reliance_by_check[name])
            for name, finding in audit.findings.items()
        },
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
        f"{results['run']} scores {results['accuracy']:.1%}, where chance is "
        f"{chance_test['accuracy']:.1%}.{judgement}"
    )


def _check_record(finding: Finding, reliance_record: dict[str, Any] | None) -> dict[str, Any]:
    """Return one check's entry in `audit.json`.

    `reliance_record` describes how much the decoders rely on the confound, if that is known.
    """
    return {
        "flagged": finding.flagged,
        "verdict": finding.verdict,
        "sentence": finding.text,
        "cure": finding.overrides,  # These are the settings that avoid the confound.
        **finding.metrics,
        "use": reliance_record,
        "subjects": finding.subjects,
    }


def _load_tested_design(run: Run, data_path: str | None) -> Design:
    """Load a finished run's trials without preprocessing, and rebuild its folds.

    If the run searched for the best settings separately in each fold, each fold may have its own
    `data.tmin` and `data.tmax`. The settings with the longest trials are then used for all folds.
    """
    configs = [run.fold_config(fold, data_path) for fold in run.about["folds"]]
    config = max(configs, key=lambda one: (one.data.tmax or np.inf) - one.data.tmin)
    trials = run.load_trials(config.data)
    design = Design(config, trials, make_folds(config, trials.table))
    if [fold.name for fold in design.folds] != run.about["folds"]:
        raise UserError(
            f"The settings in {run.run_dir / 'config.yaml'} now produce other folds than the run "
            "was trained on, so the run cannot be audited. If you edited that file, undo the "
            "edit. Otherwise, train the run again."
        )
    return design


def _rebuilt_folds_differ(run: Run, design: Design) -> bool:
    """Return whether the test trials in `design` differ from those in `predictions.csv`.

    `design` holds the trials and the folds that the audit rebuilt from the run's settings.
    """
    table = design.trials.table
    row_numbers = table[TRIAL_COLUMNS].assign(row=table.index)
    tested = run.predictions.drop_duplicates(["fold", *TRIAL_COLUMNS])
    tested = tested.merge(row_numbers, how="left", on=TRIAL_COLUMNS)
    saved_rows_by_fold = {name: np.sort(rows) for name, rows in tested.groupby("fold")["row"]}
    for fold in design.folds:
        if not np.array_equal(saved_rows_by_fold.get(fold.name, []), np.sort(fold.test)):
            return True
    return False


def _test_against_chance(result: Result, design: Design) -> dict[str, Any]:
    """Return the scores that guessing would reach, and a test of whether the run beats guessing."""
    rows = result.predictions
    # Windows of one trial are not independent, so they get one trial number and count once. Only
    # `design` knows which windows belong together, so it must match the saved predictions.
    if not _rebuilt_folds_differ(result.run, design):
        rows = rows.merge(design.trials.table[[*TRIAL_COLUMNS, "group"]], on=TRIAL_COLUMNS)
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
    """Return the findings without any advice to remove part of the signal, as a filter does.

    The checks for eyes, muscles and signal before the cue give such advice.
    """
    return {
        name: finding.with_advice("", []) if name in _SIGNAL_CHECKS else finding
        for name, finding in findings.items()
    }


def _summarise_findings(findings: dict[str, Finding], reliance_by_check: dict[str, Any]) -> str:
    """Return a few sentences that summarise the checks, and what the decoders rely on.

    Both dicts are keyed by the name of the check, such as "eyes". In `reliance_by_check`, the entry
    `relied_on` says whether the decoders lose accuracy without the signal that the check examines.
    """
    flagged = [name for name, finding in findings.items() if finding.flagged]
    doubtful = [name for name, finding in findings.items() if finding.caution]
    unanswered = [
        name
        for name, finding in findings.items()
        if finding.flagged is None and not finding.caution
    ]
    sentences = []
    if flagged:
        sentences.append(f"These checks found a confound in the data: {format_list(flagged)}.")
    elif not doubtful:
        sentences.append("No confound was found.")
    for name in flagged:
        record = reliance_by_check.get(name)
        if name in _SIGNAL_CHECKS and record and record["relied_on"] is not None:
            relation = "rely on" if record["relied_on"] else "show no clear reliance on"
            band_or_time = reliance.SIGNAL_PARTS_BY_CHECK[name][0]  # An example is "Below 4 Hz".
            sentences.append(
                f"The decoders {relation} the signal {_lower_first_letter(band_or_time)}."
            )
    if doubtful:
        sentences.append(f"These checks suspect a confound: {format_list(doubtful)}.")
    if unanswered:
        sentences.append(
            "These checks could not be done on this data, so their confounds are still possible: "
            f"{format_list(unanswered)}."
        )
    return " ".join(sentences)


def _slow_wave_warning(design: Design, drop: AccuracyDrop) -> str:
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
    overrides = suggestions.filter_below(design)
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
    if name in _SIGNAL_CHECKS:
        return _describe_reliance_on_signal(name, accuracy_drops) if accuracy_drops else None
    if name == "order" and finding.overrides:
        return {
            "sentence": (
                "The audit cannot measure how much the decoders gain from the trial order. To "
                "measure that, train again with the suggested split and compare the two scores."
            )
        }
    if name != "duplicates" or not finding.flagged or _rebuilt_folds_differ(run, audit.design):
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
    """Describe the accuracy that the decoders lose without the signal that one check examines.

    For example, if `name` is "eyes", the result describes the loss without the signal below 4 Hz,
    and the loss without the frontal channels.
    """
    # For "eyes", these are the names "Below 4 Hz" and ["Frontal channels"].
    band_or_time, *channel_groups = reliance.SIGNAL_PARTS_BY_CHECK[name]
    if band_or_time not in accuracy_drops:
        sentence = (
            "The decoders cannot use this confound, because their input contains no signal "
            f"{_lower_first_letter(band_or_time)}."
        )
        return {"sentence": sentence, "relied_on": False}
    drop = accuracy_drops[band_or_time]
    has_enough_trials = drop.is_significant is not None
    if not has_enough_trials:
        judgement = "There are too few trials to judge the difference."
    elif drop.is_significant:
        judgement = "That loss is statistically significant."
    else:
        judgement = "That loss is not statistically significant."
    sentence = (
        f"Without the signal {_lower_first_letter(band_or_time)} the decoders score "
        f"{drop.without:.1%} instead of {drop.intact:.1%}. {judgement}"
    )
    for channel_group in channel_groups:
        if has_enough_trials and channel_group in accuracy_drops:
            score = accuracy_drops[channel_group].without
            sentence += f" Without the {_lower_first_letter(channel_group)} they score {score:.1%}."
    return {"sentence": sentence, "score": drop.without, "relied_on": drop.is_significant}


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
            "A trial's class can be predicted from when the trial was recorded, as the check of "
            "the trial order found. So slow drift in the signal can raise the scores in these "
            "figures."
        )
    sections = [
        ReportSection(
            "Findings", summary, parts=[_checks_table(results["checks"]), _subjects_table(audit)]
        ),
        ReportSection(
            "Which signals predict the class",
            notes=notes,
            parts=[*plots, figures.plot_label_sequence(audit.design)],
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
        use = check["use"]["sentence"] if check["use"] else MISSING
        rows.append([TITLES[name], check["verdict"], check["sentence"], use])
    caption = (
        "Most checks train a probe: a small decoder that reads only the suspected confound, on "
        "the run's own folds. A probe's score is its balanced accuracy. A confound is reported if "
        f"the probe does better than with shuffled labels, at p ≤ {ALPHA:g}. For probes that read "
        "the signal, labels are shuffled only among neighbouring trials, so a slow drift raises "
        "the true and the shuffled score equally."
    )
    header = ["Check", "Result", "Evidence", "Do the run's decoders use it?"]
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
            for subject in audit.design.subjects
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
        "That removes information, but may also add evidence for a wrong class. So the drops in "
        "accuracy cannot be added up, and a decoder that was trained without the part may lose "
        "less.",
        ["Part", "Intact (%)", "Without (%)", "Accuracy lost", "95% interval"],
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
