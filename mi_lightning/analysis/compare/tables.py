"""The tables of a report."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.study import Study
from mi_lightning.analysis.results import Result
from mi_lightning.analysis.table_formats import (
    Table,
    counted,
    interval,
    number,
    p_value,
    percent,
    spread,
)
from mi_lightning.config.data import data_name

_NOT_SETTINGS = ("name", "reuse", "tracking.", "launcher.", "paper.", "defaults.launcher")


def ranking(group: Comparison) -> Table:
    rows = [
        [
            result.label,
            spread(result.scores["accuracy"]),
            interval(st.t_interval(result.accuracy)),
            interval(st.bootstrap_interval(result.accuracy)),
            percent(result.beside_chance.accuracy),
            *([spread(result.scores["balanced_accuracy"])] if group.is_unbalanced else []),
            spread(result.scores["kappa"], ".3f", 1),
            percent(result.scores["f1"].mean()),
            number(result.scores["auc"].mean(), ".3f"),
            number(rank, ".2f"),
        ]
        for result, rank in zip(group.ranked, st.mean_ranks(group.accuracy), strict=True)
    ]
    header = ["Run", "Accuracy %", "95% t", "95% bootstrap", "Chance %"]
    if group.is_unbalanced:
        header.append("Balanced %")
    header += ["Kappa", "F1 %", "AUC", "Mean rank"]
    caption = (
        f"Mean ± standard deviation across {counted(len(group.subjects), 'subject')}, with "
        "intervals for the mean accuracy. Seeds and folds are averaged within each subject. The "
        "order is that of the means, and is no test. Chance is the share of the commonest class."
    )
    return Table("ranking", "Ranking", caption, header, rows)


def by_subject(group: Comparison) -> Iterator[Table]:
    chance, labels = group.results[0].chance, [result.label for result in group.ranked]

    def rows(metric: str, spec: str, scale: float) -> list[list[str]]:
        scores = pd.concat([result.scores[metric] for result in group.ranked], axis=1)
        whole = pd.concat([scores, scores.agg(["mean", "std"])])
        return [[name, *(number(v, spec, scale) for v in row)] for name, row in whole.iterrows()]

    extra = [
        [str(row.n_trials), percent(row.chance), percent(row.chance_threshold)]
        for row in chance.itertuples()
    ]
    extra += [["", percent(chance["chance"].mean()), ""], ["", "", ""]]  # beside mean and std
    yield Table(
        "accuracy",
        "Accuracy % by subject",
        "Guessing exceeds the threshold at most one time in twenty, given that many test trials "
        "and the share of the commonest class.",
        ["Subject", *labels, "Test trials", "Chance", "Chance threshold"],
        [a + b for a, b in zip(rows("accuracy", ".1f", 100), extra, strict=True)],
    )
    if group.is_unbalanced:
        yield Table(
            "balanced-accuracy",
            "Balanced accuracy % by subject",
            "The mean of the classes' recalls. Favouring the commonest class does not raise it.",
            ["Subject", *labels],
            rows("balanced_accuracy", ".1f", 100),
        )
    caption = "Cohen's kappa: 0 is chance, and 1 is perfect."
    yield Table("kappa", "Kappa by subject", caption, ["Subject", *labels], rows("kappa", ".3f", 1))


def by_class(group: Comparison) -> Table:
    rows = [
        [result.label, name, *(spread(column) for _, column in result.class_scores(name).items())]
        for result in group.ranked
        for name in result.classes
    ]
    header = ["Run", "Class", "Precision %", "Recall %", "F1 %"]
    caption = "Mean ± standard deviation across subjects."
    return Table("classes", "Scores by class", caption, header, rows, left=2)


def pairwise(group: Comparison) -> Table:
    rows = []
    found = {(row.a, row.b, row.test): row for row in group.tests.itertuples()}
    for a, b in group.pairs:
        gap, favoured = group.gap(a, b), group.favoured(a, b)
        wilcoxon, paired_t, cohens_d, shapiro = (
            found[a.name, b.name, test] for test in ("wilcoxon", "paired_t", "cohens_d", "shapiro")
        )
        p_values = [wilcoxon.p, wilcoxon.p_holm, paired_t.p, paired_t.p_holm, shapiro.p]
        if group.has_omnibus:
            p_values.append(found[a.name, b.name, "nemenyi"].p)
        rows.append(
            [
                a.label,
                b.label,
                "A" if favoured is a else "B" if favoured is b else "Neither",
                percent(gap.mean(), "+.1f"),
                interval(st.t_interval(gap, -1)),
                interval(st.bootstrap_interval(gap)),
                number(cohens_d.statistic, ".2f"),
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
    ]
    header += ["t test Holm", "Shapiro p", "Nemenyi p"][: 2 + group.has_omnibus]
    caption = (
        "Two-sided tests on the subjects' accuracy with A minus that with B, in points. Read the "
        "Wilcoxon Holm column first, with the side that its ranks favour. The t test and its "
        "interval assume normal differences, which a small Shapiro-Wilk p speaks against."
    )
    return Table("pairs", "Paired tests", caption, header, rows, left=3, break_at=7)


def omnibus(group: Comparison) -> Table:
    n, k = group.accuracy.shape
    names = {
        "friedman": f"Friedman, chi-squared({k - 1})",
        "rm_anova": f"Repeated-measures ANOVA, F({k - 1}, {(k - 1) * (n - 1)})",
        "rm_anova_gg": "The same, Greenhouse-Geisser corrected",
    }
    found = {name: group.outcomes(test).iloc[0] for test, name in names.items()}
    rows = [[name, number(o["statistic"], ".2f"), p_value(o["p"])] for name, o in found.items()]
    caption = "Whether any of the runs differ in accuracy."
    return Table("omnibus", "Tests on all runs", caption, ["Test", "Statistic", "p"], rows)


def mcnemar(group: Comparison) -> Table:
    label = {result.name: result.label for result in group.results}
    rows = [
        [label[r.a], label[r.b], r.subject, str(r.only_a), str(r.only_b), *map(p_value, r[-2:])]
        for r in group.mcnemar.itertuples()
    ]
    header = ["A", "B", "Subject", "Only A right", "Only B right", "p", "Holm"]
    caption = (
        "Exact tests, corrected over the whole table. They speak of these trained decoders and "
        "this subject, not of the method. A trial tested several times counts once, by majority; "
        "an even split is left out."
    )
    return Table("mcnemar", "McNemar's test within each subject", caption, header, rows, left=3)


def papers(results: Sequence[Result]) -> Table:
    rows = [
        [
            result.label,
            paper["source"],
            paper["difference"],
            percent(result.all_scores["accuracy"].mean(), ".2f"),
            percent(paper["accuracy"], ".2f"),
        ]
        for result in results
        if (paper := result.paper)
    ]
    header = ["Run", "Paper", "How the protocols differ", "Here %", "Paper %"]
    caption = "The protocols differ, so the two accuracies are not tested against each other."
    return Table("papers", "Beside the papers", caption, header, rows, left=3)


def costs(study: Study, measured: Mapping[Result, dict[str, float]], machine: str) -> Table:
    columns = {
        "parameters": ("Parameters", ",.0f", 1),
        "flops": ("MFLOPs", ",.2f", 1e-6),
        "seconds": ("Training s", ",.1f", 1),
        "latency": ("Latency ms", ",.2f", 1e3),
        "memory": ("Memory kB", ",.0f", 1e-3),
        "file": ("File kB", ",.0f", 1e-3),
    }
    rows = [
        [
            study.full_label(result),
            *(number(measured[result].get(key), *how[1:]) for key, how in columns.items()),
        ]
        for result in study.results
    ]
    caption = (
        "Parameters and training time are means over fits; the time has pre-training in it, each "
        "shared one counted once, but no search. The rest is "
        f"one cut trial through the first fold's decoder, on one thread of {machine}: the median "
        "time, and the peak working memory. FLOPs are those of networks' convolutions and matrix "
        "products, two for each multiply-add. Times grow on a busy machine."
    )
    return Table("cost", "Cost", caption, ["Run", *(c[0] for c in columns.values())], rows)


def origins(study: Study) -> Table:
    rows = [
        [
            result.label,
            ", ".join(part.run.run_dir.name for part in result.parts),
            result.summary["selection"]["settings"],
            result.summary["selection"]["epoch"] or "",
            str(len(result.run.about["folds"])),
            str(len(result.seeds)),
            result.dataset,
        ]
        for result in study.results
    ]
    header = ["Run", "Folder", "Settings", "Epoch", "Folds", "Seeds", "Data set"]
    caption = "Where each run is, and how its settings and epoch were chosen."
    return Table("runs", "Runs", caption, header, rows, left=4)


def settings(study: Study) -> Table:
    results = study.results
    flat = pd.DataFrame([result.tested_settings for result in results]).fillna("")
    flat["defaults.data"] = [data_name(result.settings) for result in results]
    flat["seeds"] = [str(result.seeds) for result in results]
    same_model = flat.groupby("defaults.model")
    rows = [
        [key.removeprefix("defaults."), *values]
        for key, values in flat.items()
        if not key.startswith(_NOT_SETTINGS)
        and (same_model[key].nunique().max() if key.startswith("model.") else values.nunique()) > 1
    ]
    header = ["Setting", *map(study.full_label, results)]
    caption = "A model's arguments are listed only where runs of that model differ."
    return Table("settings", "Settings that differ", caption, header, rows, left=len(header))
