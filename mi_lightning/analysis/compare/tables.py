"""Builds the tables of the report in which the `compare` command compares decoding methods."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.study import Study
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import (
    ReportTable,
    format_number,
    interval,
    p_value,
    percent,
    spread,
)
from mi_lightning.config.data import dataset_name

_HIDDEN_KEY_PREFIXES = ("name", "reuse", "tracking.", "launcher.", "paper.", "defaults.launcher")


def ranking(comparison: Comparison) -> ReportTable:
    """Tabulate each run's mean scores and intervals, from the best mean accuracy to the worst."""
    rows = []
    for result, rank in zip(comparison.ranked, st.mean_ranks(comparison.accuracy), strict=True):
        row = [
            result.label,
            spread(result.scores["accuracy"]),
            interval(st.t_interval(result.accuracy)),
            interval(st.bootstrap_interval(result.accuracy)),
            percent(result.versus_chance.accuracy),
        ]
        if comparison.is_unbalanced:
            row.append(spread(result.scores["balanced_accuracy"]))
        row += [
            spread(result.scores["kappa"], ".3f", 1),
            percent(result.scores["f1"].mean()),
            format_number(result.scores["auc"].mean(), ".3f"),
            format_number(rank, ".2f"),
        ]
        rows.append(row)
    header = ["Run", "Accuracy %", "95% t", "95% bootstrap", "Chance %"]
    if comparison.is_unbalanced:
        header.append("Balanced %")
    header += ["Kappa", "F1 %", "AUC", "Mean rank"]
    n_subjects = len(comparison.subjects)
    if n_subjects > 1:
        opening = (
            f"Mean ± standard deviation across {n_subjects} subjects, with intervals for the mean "
            "accuracy."
        )
    else:
        opening = "There is only one subject, so there are no standard deviations or intervals."
    caption = (
        f"{opening} Seeds and folds are averaged within each subject. The runs are sorted by mean "
        "accuracy, but a higher place does not mean a significant difference. Chance is the "
        "accuracy of always predicting the most common class."
    )
    return ReportTable("ranking", "Ranking", caption, header, rows)


def by_subject(comparison: Comparison) -> Iterator[ReportTable]:
    """Yield tables of each subject's accuracy and kappa.

    If the classes are unbalanced, a table of balanced accuracy comes between these two.
    """
    chance, labels = comparison.results[0].chance, [result.label for result in comparison.ranked]

    def rows(metric: str, spec: str, scale: float) -> list[list[str]]:
        """Format one metric, with a row per subject and then rows for the mean and the std."""
        scores = pd.concat([result.scores[metric] for result in comparison.ranked], axis=1)
        with_summary = pd.concat([scores, scores.agg(["mean", "std"])])
        return [
            [name, *(format_number(v, spec, scale) for v in row)]
            for name, row in with_summary.iterrows()
        ]

    chance_cells = [
        [str(row.n_trials), percent(row.chance), percent(row.chance_threshold)]
        for row in chance.itertuples()
    ]
    # The last two rows are the mean and the standard deviation.
    chance_cells += [["", percent(chance["chance"].mean()), ""], ["", "", ""]]
    yield ReportTable(
        "accuracy",
        "Accuracy % by subject",
        "'Chance' is the accuracy of always predicting the most common class. A decoder that "
        "guesses can do better by luck, but with this number of test trials, it exceeds the "
        "'Chance threshold' at most 5% of the time.",
        ["Subject", *labels, "Test trials", "Chance", "Chance threshold"],
        [a + b for a, b in zip(rows("accuracy", ".1f", 100), chance_cells, strict=True)],
    )
    if comparison.is_unbalanced:
        yield ReportTable(
            "balanced-accuracy",
            "Balanced accuracy % by subject",
            "Balanced accuracy is the mean of the classes' recalls. A decoder cannot raise it "
            "just by predicting the most common class more often.",
            ["Subject", *labels],
            rows("balanced_accuracy", ".1f", 100),
        )
    caption = "Cohen's kappa: 0 is chance, and 1 is perfect."
    yield ReportTable(
        "kappa", "Kappa by subject", caption, ["Subject", *labels], rows("kappa", ".3f", 1)
    )


def by_class(comparison: Comparison) -> ReportTable:
    """Tabulate each run's precision, recall and F1 for each class."""
    rows = [
        [result.label, name, *(spread(column) for _, column in result.class_scores(name).items())]
        for result in comparison.ranked
        for name in result.classes
    ]
    header = ["Run", "Class", "Precision %", "Recall %", "F1 %"]
    caption = "Mean ± standard deviation across subjects."
    return ReportTable("classes", "Scores by class", caption, header, rows, n_text_columns=2)


def pairwise(comparison: Comparison) -> ReportTable:
    """Tabulate the difference between each pair of runs, with its intervals and tests."""
    rows = []
    outcomes = {(row.a, row.b, row.test): row for row in comparison.tests.itertuples()}
    for a, b in comparison.pairs:
        differences = comparison.accuracy_differences(a, b)
        favoured = comparison.favoured(a, b)
        wilcoxon, paired_t, cohens_d, shapiro = (
            outcomes[a.name, b.name, test]
            for test in ("wilcoxon", "paired_t", "cohens_d", "shapiro")
        )
        p_values = [wilcoxon.p, wilcoxon.p_holm, paired_t.p, paired_t.p_holm, shapiro.p]
        if comparison.allows_friedman_test:  # Nemenyi's test is the follow-up to Friedman's test.
            p_values.append(outcomes[a.name, b.name, "nemenyi"].p)
        side = "Neither"
        if favoured is not None:
            side = "A" if favoured is a else "B"
        rows.append(
            [
                a.label,
                b.label,
                side,
                percent(differences.mean(), "+.1f"),
                interval(st.t_interval(differences, low=-1, high=1)),
                interval(st.bootstrap_interval(differences)),
                format_number(cohens_d.statistic, ".2f"),
                *map(p_value, p_values),
            ]
        )
    header = [
        "A",
        "B",
        "Wilcoxon favours",
        "Mean difference",
        "95% t",
        "95% bootstrap",
        "Cohen's d",
        "Wilcoxon p",
        "Wilcoxon Holm",
        "t test p",
        "t test Holm",
        "Shapiro p",
    ]
    if comparison.allows_friedman_test:
        header.append("Nemenyi p")
    caption = (
        "The tests are two-sided. They use each subject's accuracy in run A minus the accuracy in "
        "run B, in percentage points. Two columns matter most. The column 'Wilcoxon favours' says "
        "which run is better by the Wilcoxon test, and the column 'Wilcoxon Holm' is that test's p "
        "after Holm's correction. The t test and its interval assume that the differences are "
        "normally distributed. A small Shapiro-Wilk p suggests that this assumption is wrong."
    )
    # The table is too wide for the page, so the p values are shown as a second table.
    first_p_column = header.index("Wilcoxon p")
    return ReportTable(
        "pairs", "Paired tests", caption, header, rows, n_text_columns=3, break_at=first_p_column
    )


def friedman_and_anova(comparison: Comparison) -> ReportTable:
    """Tabulate the Friedman test and the ANOVA, which ask whether any training runs differ."""
    n_subjects, n_runs = comparison.accuracy.shape
    names = {
        "friedman": f"Friedman, chi-squared({n_runs - 1})",
        "rm_anova": f"Repeated-measures ANOVA, F({n_runs - 1}, {(n_runs - 1) * (n_subjects - 1)})",
        "rm_anova_gg": "The same, Greenhouse-Geisser corrected",
    }
    outcomes = {name: comparison.outcomes(test).iloc[0] for test, name in names.items()}
    rows = [
        [name, format_number(outcome["statistic"], ".2f"), p_value(outcome["p"])]
        for name, outcome in outcomes.items()
    ]
    caption = "These tests ask whether any of the runs differ in accuracy."
    return ReportTable("omnibus", "Tests on all runs", caption, ["Test", "Statistic", "p"], rows)


def mcnemar(comparison: Comparison) -> ReportTable:
    """Tabulate McNemar's test for each pair of runs within each subject."""
    label = {result.name: result.label for result in comparison.results}
    rows = []
    for test in comparison.mcnemar.itertuples():
        counts = [str(test.only_a), str(test.only_b)]
        p_values = [p_value(test.p), p_value(test.p_holm)]
        rows.append([label[test.a], label[test.b], test.subject, *counts, *p_values])
    header = ["A", "B", "Subject", "Only A right", "Only B right", "p", "Holm"]
    caption = (
        "Each row is an exact (binomial) McNemar test. The column 'Holm' is p after Holm's "
        "correction for the number of tests in the whole table. Each test compares the trained "
        "decoders of two runs in one subject, so it says nothing about the methods in general. A "
        "run with several seeds or folds may predict a trial several times. The trial then counts "
        "as right if most of these predictions are right. It is ignored if exactly half are right."
    )
    return ReportTable(
        "mcnemar", "McNemar's test within each subject", caption, header, rows, n_text_columns=3
    )


def papers(results: Sequence[Result]) -> ReportTable:
    """Tabulate each run's accuracy beside the published accuracy, if the run follows a paper."""
    rows = [
        [
            result.label,
            result.paper["source"],
            result.paper["difference"],
            percent(result.all_scores["accuracy"].mean(), ".2f"),
            percent(result.paper["accuracy"], ".2f"),
        ]
        for result in results
        if result.paper
    ]
    header = ["Run", "Paper", "How the protocols differ", "Here %", "Paper %"]
    caption = (
        "The run and the paper use different protocols, so no statistical test compares the two "
        "accuracies."
    )
    return ReportTable(
        "papers", "Compared with the papers", caption, header, rows, n_text_columns=3
    )


def costs(study: Study, measured: Mapping[Result, dict[str, float]], machine: str) -> ReportTable:
    """Tabulate what each run costs to train and to use.

    Args:
        study: The runs to show.
        measured: Each result's costs, in seconds, bytes or counts. A missing cost is shown as a
            dash.
        machine: A description of the CPU on which latency was measured, for the caption.
    """
    # Each cost has a heading, a number format and a scale.
    columns = {
        "parameters": ("Parameters", ",.0f", 1),
        "flops": ("MFLOPs", ",.2f", 1e-6),
        "seconds": ("Training s", ",.1f", 1),
        "latency": ("Latency ms", ",.2f", 1e3),
        "memory": ("Memory kB", ",.0f", 1e-3),
        "file": ("File kB", ",.0f", 1e-3),
    }
    header = ["Run", *(heading for heading, _, _ in columns.values())]
    rows = []
    for result in study.results:
        row = [study.full_label(result)]
        for key, (_, spec, scale) in columns.items():
            row.append(format_number(measured[result].get(key), spec, scale))
        rows.append(row)
    caption = (
        "Parameters and training time are means over fits. A fit is one training, on one fold and "
        "with one seed. The training time includes pre-training, but not a hyperparameter search. "
        "Pre-training that several fits share is counted once. FLOPs, latency and memory are for "
        f"decoding one trial with the first fold's decoder, on one thread of {machine}. They "
        "exclude the preprocessing that comes before trials are cut from the recording. Latency is "
        "a median, and memory is the peak working memory. FLOPs cover only the convolutions and "
        "matrix products of networks, and each multiply-add counts as two FLOPs. Times are longer "
        "on a busy machine."
    )
    return ReportTable("cost", "Cost", caption, header, rows)


def run_details(study: Study) -> ReportTable:
    """Tabulate where each result's training runs are, and how their settings were chosen.

    One result may combine several training runs that differ only in their seeds. The column "Epoch"
    says which training epoch's model was tested, such as the last.
    """
    rows = [
        [
            result.label,
            ", ".join(run_result.run.run_dir.name for run_result in result.run_results),
            result.summary["selection"]["settings"],
            result.summary["selection"]["epoch"] or "",
            str(len(result.run.about["folds"])),
            str(len(result.seeds)),
            result.dataset,
        ]
        for result in study.results
    ]
    header = ["Run", "Folder", "Settings", "Epoch", "Folds", "Seeds", "Data set"]
    caption = (
        "The table gives each training run's folder, how its settings were chosen, and which "
        "training epoch's model was tested."
    )
    return ReportTable("runs", "Runs", caption, header, rows, n_text_columns=4)


def settings(study: Study) -> ReportTable:
    """Tabulate the settings in which the runs differ, with a column for each run."""
    results = study.results
    # This has a row for each run, and a column for each key, such as `optim.lr`. The keys that
    # start with "defaults." are the user's choices: `model=eegnet` is stored as "defaults.model".
    settings_by_run = pd.DataFrame([result.tested_settings for result in results]).fillna("")
    settings_by_run["defaults.data"] = [dataset_name(result.settings) for result in results]
    settings_by_run["seeds"] = [str(result.seeds) for result in results]
    by_model = settings_by_run.groupby("defaults.model")
    rows = []
    for key, values in settings_by_run.items():
        if key.startswith(_HIDDEN_KEY_PREFIXES):
            continue
        is_model_key = key.startswith("model.")
        n_values = by_model[key].nunique().max() if is_model_key else values.nunique()
        if n_values > 1:
            rows.append([key.removeprefix("defaults."), *values])
    header = ["Setting", *map(study.full_label, results)]
    caption = (
        "Different models have different settings. So this table lists a model.* setting only if "
        "two runs use the same model with different values of it."
    )
    return ReportTable(
        "settings", "Settings that differ", caption, header, rows, n_text_columns=len(header)
    )
