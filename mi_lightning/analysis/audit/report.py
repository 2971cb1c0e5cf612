"""What `audit` writes."""

import logging
import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.analysis import style
from mi_lightning.analysis.audit import cures, figures, reliance
from mi_lightning.analysis.audit.checks import Audit, make_checks
from mi_lightning.analysis.audit.design import Design
from mi_lightning.analysis.audit.features import SLOW
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.analysis.audit.reliance import Drop
from mi_lightning.analysis.audit.shuffling import ALPHA
from mi_lightning.analysis.page import Section, check_out, write_page
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import MISSING, Table, interval, p_value, percent
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.errors import UserError, listing
from mi_lightning.runs import chance
from mi_lightning.runs.chance import TRIAL
from mi_lightning.runs.folder import Run
from mi_lightning.runs.tables import write_json

log = logging.getLogger(__name__)
PAGE, RESULTS = "report.html", "audit.json"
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
    """Returns what audit.json holds."""
    if not run.metrics:
        raise UserError(f"{run.name} has protocol=final, so it has no score to audit.")
    check_out(out / PAGE, [out / RESULTS])
    design, notes, drops = _design(run, data_path), [], {}
    log.info("Making the checks")
    audit = make_checks(design)
    try:
        drops = reliance.take_away_parts(run, design, data_path, trust_code)
    except UserError as error:
        notes.append(f"What the decoders rely on was not tested. {error}")
    if _cut_otherwise(run, design):
        notes.append(
            "Some decoders were tested on other trials than their config gives today. The checks "
            "are of the trials that it gives."
        )
    result = Result(run, run.name)
    level = _beside_chance(result, design)
    uses = {name: _use(name, audit, run, drops) for name in audit.findings}
    if level["exceeded"]:
        verdict = _verdict(audit.findings, uses)
        if SLOW in drops and drops[SLOW].is_clear and not audit.findings["eyes"].flagged:
            verdict += " " + _reads_slow_waves(design, drops[SLOW])
    else:
        audit = replace(audit, findings=_without_filter_advice(audit.findings))
        verdict = (
            "This score is not clearly above chance, so the decoders may have learnt nothing: "
            f"their balanced accuracy is {result.balanced_accuracy.mean():.1%}, and guessing gives "
            f"{level['balanced_accuracy']:.1%} (p = {level['p']:.2f}). "
            + _verdict(audit.findings, {})
        )
    results = {
        "run": result.label,
        "accuracy": float(result.accuracy.mean()),
        "chance": level,
        "verdict": verdict,
        "notes": notes,
        "checks": {
            name: {"flagged": f.flagged, "verdict": f.verdict, "sentence": f.text, "cure": f.cure}
            | f.figures
            | {"use": uses[name], "subjects": f.subjects}
            for name, f in audit.findings.items()
        },
        "taken_away": {name: asdict(drop) for name, drop in drops.items()},
    }
    with style.styled():
        title = f"Audit of {result.label}"
        write_page(out / PAGE, title, notes, _sections(audit, results, drops))
    write_json(results, out / RESULTS)
    return results


def describe_score(results: dict[str, Any]) -> str:
    """The sentence that an audit opens with, from what audit.json holds."""
    level = results["chance"]
    judgement = "" if level["exceeded"] else " It is not clearly better than guessing."
    return (
        f"{results['run']} scores {results['accuracy']:.1%}, where chance is "
        f"{level['accuracy']:.1%}.{judgement}"
    )


def _design(run: Run, data_path: str | None) -> Design:
    """The trials and folds of the settings that were tested. After a nested search, whose folds
    may differ in their windows, those with the longest trials stand for all."""
    configs = [run.fold_config(fold, data_path) for fold in run.about["folds"]]
    config = max(configs, key=lambda one: (one.data.tmax or np.inf) - one.data.tmin)
    trials = run.load_trials(config.data)
    design = Design(config, trials, make_folds(config, trials.table))
    if [fold.name for fold in design.folds] != run.about["folds"]:
        raise UserError(f"{run.run_dir / 'config.yaml'} no longer gives the run's folds.")
    return design


def _cut_otherwise(run: Run, design: Design) -> bool:
    tested = run.predictions.drop_duplicates(["fold", *TRIAL])
    rows = tested.merge(design.trials.table.reset_index(), "left", TRIAL)
    stored = {name: np.sort(own) for name, own in rows.groupby("fold")["index"]}
    return not all(np.array_equal(stored.get(f.name, []), np.sort(f.test)) for f in design.folds)


def _beside_chance(result: Result, design: Design) -> dict[str, Any]:
    """The run's chance levels, and a test of its score in which a trial's windows count once."""
    rows = result.predictions
    if not _cut_otherwise(result.run, design):
        rows = rows.merge(design.trials.table[[*TRIAL, "group"]], on=TRIAL)
        rows["trial"] = rows.groupby(["group", "label"]).ngroup()
    p = chance.p_of_guessing(rows)
    return {
        "accuracy": result.beside_chance.accuracy,
        "balanced_accuracy": result.beside_chance.balanced_accuracy,
        "p": p,
        "exceeded": p < chance.ALPHA,
    }


def _without_filter_advice(findings: dict[str, Finding]) -> dict[str, Finding]:
    """It helps nobody to keep an artefact from decoders that read nothing."""
    return {
        name: finding.advising("", []) if name in reliance.PARTS_OF else finding
        for name, finding in findings.items()
    }


def _verdict(findings: dict[str, Finding], uses: dict[str, Any]) -> str:
    def those(verdict: str) -> list[str]:
        return [name for name, finding in findings.items() if finding.verdict == verdict]

    found = those("Found")
    doubtful = [name for name, finding in findings.items() if finding.caution]
    parts = [f"Found in the data: {listing(found)}."] if found else []
    if not found and not doubtful:
        parts.append("No confound was found.")
    for name in filter(reliance.PARTS_OF.__contains__, found):
        if (relied_on := (uses.get(name) or {}).get("relied_on")) is not None:
            words = "rely on" if relied_on else "show no clear reliance on"
            parts.append(f"The decoders {words} the signal {_lower(reliance.PARTS_OF[name][0])}.")
    if doubtful:
        parts.append(f"The score is not cleared: there is a doubt about {listing(doubtful)}.")
    unknown = [name for name in those("Cannot tell") if name not in doubtful]
    if unknown:
        parts.append(f"The data cannot answer for {listing(unknown)}: that is no pass.")
    return " ".join(parts)


def _reads_slow_waves(design: Design, drop: Drop) -> str:
    """No check looks for a response to the cue, which cannot be told from a movement potential."""
    cure = shlex.join(cures.filter_below(design))
    return (
        f"But the decoders lose {100 * (drop.intact - drop.without):.1f} points without the signal "
        "below 4 Hz. That may be a response to the cue, which is absent where nobody gives one."
    ) + f" To keep it from them: {cure}" * bool(cure)


def _use(name: str, audit: Audit, run: Run, drops: dict[str, Drop]) -> dict[str, Any] | None:
    """Whether the decoders use what a check looks for: a sentence, with its figures."""
    finding = audit.findings[name]
    if name in reliance.PARTS_OF:
        part, *regions = reliance.PARTS_OF[name]
        if drops and part not in drops:
            sentence = f"The decoders' trials hold no signal {_lower(part)}."
            return {"sentence": sentence, "relied_on": False}
        if not drops:
            return None
        drop = drops[part]
        loss = {True: "a clear loss", False: "no clear loss", None: "too few trials to judge"}
        sentence = (
            f"Without the signal {_lower(part)} the decoders score {drop.without:.1%} instead of "
            f"{drop.intact:.1%}: {loss[drop.is_clear]}."
        )
        for region in filter(drops.__contains__, regions if drop.interval else ()):
            sentence += f" Without the {_lower(region)} they score {drops[region].without:.1%}."
        return {"sentence": sentence, "score": drop.without, "relied_on": drop.is_clear}
    if name == "order" and finding.cure:
        return {
            "sentence": "Time cannot be taken out of a trial: train with the cure, and compare."
        }
    if name != "duplicates" or not finding.flagged or _cut_otherwise(run, audit.design):
        return None
    score = float(reliance.without_trials(run.predictions, finding.figures["leaked"]).mean())
    sentence = f"On the other test trials the decoders score {score:.1%}."
    return None if np.isnan(score) else {"sentence": sentence, "score": score}


def _lower(name: str) -> str:
    return name[0].lower() + name[1:]


def _sections(audit: Audit, results: dict[str, Any], drops: dict[str, Drop]) -> list[Section]:
    checks = results["checks"]
    overview = Table(
        "checks",
        "The five checks",
        f"A probe is a small decoder that reads one thing, on the run's own folds. Its score is "
        f"balanced accuracy, and a check is flagged at p ≤ {ALPHA:g}. Probes of the signal are "
        "tested against labels shuffled among neighbours, so drift lifts both scores alike.",
        ["Check", "Result", "Evidence", "Do the run's decoders use it?"],
        [
            [
                TITLES[name],
                c["verdict"],
                c["sentence"],
                c["use"]["sentence"] if c["use"] else MISSING,
            ]
            for name, c in checks.items()
        ],
        left=4,
    )
    lead = f"{describe_score(results)} {results['verdict']}"
    where = [figures.over_time(audit), figures.by_band(audit), *figures.over_scalp(audit)]
    drift = "Drift adds to these scores, since the order is confounded."
    sections = [
        Section("Findings", lead, parts=[overview, _by_subject(audit)]),
        Section(
            "Where the class can be read",
            notes=[drift] * bool(checks["order"]["flagged"]),
            parts=[*where, figures.labels_over_time(audit.design)],
        ),
    ]
    if drops:
        parts: list[Table | style.Plot] = [figures.losses(drops), _taken_away(drops)]
        sections.append(Section("What the decoders rely on", parts=parts))
    return sections


def _by_subject(audit: Audit) -> Table:
    def cell(own: dict[str, Any] | None) -> str:
        if not own or own["flagged"] is None:
            return "Cannot tell"
        mark = "Found: " if own["flagged"] else ""
        if "n_leaked" in own:
            return f"{mark}{own['n_leaked']} of {own['n_trials']}"
        return f"{mark}{percent(own['score'])} ({p_value(own['p'])})"

    findings = audit.findings.values()
    tested = audit.findings["duplicates"].subjects
    return Table(
        "subjects",
        "By subject",
        "Each probe's score in percent, with a p value that allows for the number of subjects. "
        "Duplicates are counted among the test trials.",
        ["Subject", *TITLES.values()],
        [
            [subject, *(cell(finding.subjects.get(subject)) for finding in findings)]
            for subject in audit.design.subjects
            if subject in tested
        ],
    )


def _taken_away(drops: dict[str, Drop]) -> Table:
    return Table(
        "taken-away",
        "With a part taken away",
        "The first seed's decoders, not trained again. The part is replaced by that of another "
        "trial of the session, which can mislead: so losses overlap, and a decoder trained without "
        "it may lose less.",
        ["Part", "Intact (%)", "Without (%)", "Loss", "95% interval"],
        [
            [
                name,
                percent(drop.intact),
                percent(drop.without),
                percent(drop.intact - drop.without),
                interval(drop.interval) if drop.interval else MISSING,
            ]
            for name, drop in drops.items()
        ],
    )
