"""A comparison gives each test the right numbers, and shows each result under the right name."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare import tables
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.results import named_results
from mi_lightning.runs.metrics import score

# Trials right of 20, for six subjects. The runs are not in the order of their means.
RIGHT = {
    "poor": [10, 9, 12, 11, 8, 13],
    "good": [20, 18, 19, 15, 20, 16],
    "fair": [12, 14, 11, 14, 15, 17],
}
PAIRS = list(combinations(RIGHT, 2))


def compared(made_run, right, **more):
    return Comparison(named_results([made_run(name, own, **more) for name, own in right.items()]))


def cells(table):
    return pd.DataFrame(table.rows, columns=table.header)


def holm(p):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gc.collect", lambda: 0)  # statsmodels calls it, at length
        return multipletests(p, method="holm")[1]


def test_each_row_is_the_test_that_it_names_on_the_runs_that_it_names(made_run):
    group, scores = compared(made_run, RIGHT), np.array(list(RIGHT.values())).T

    def column(test, key):
        return [group.outcomes(test)[key][pair] for pair in PAIRS]

    for test, oracle in {"paired_t": stats.ttest_rel, "wilcoxon": stats.wilcoxon}.items():
        statistic, p = np.array([tuple(oracle(RIGHT[a], RIGHT[b])) for a, b in PAIRS]).T
        assert column(test, "statistic") == approx(statistic)
        assert column(test, "p") == approx(p)
        assert column(test, "p_holm") == approx(holm(p))
    ranks = dict(zip(RIGHT, stats.rankdata(scores, axis=1).mean(0), strict=True))
    q = [abs(ranks[a] - ranks[b]) / np.sqrt(3 * 4 / (12 * 6)) for a, b in PAIRS]
    assert column("nemenyi", "p") == approx(stats.studentized_range.sf(q, 3, np.inf))
    omnibus = {
        "friedman": stats.friedmanchisquare(*scores.T).pvalue,
        "rm_anova": st.repeated_anova(scores).p,
        "rm_anova_gg": st.repeated_anova(scores, corrected=True).p,
    }
    assert {test: group.outcomes(test)["p"].item() for test in omnibus} == approx(omnibus)


def test_the_paired_table_shows_each_figure_under_its_heading(made_run):
    shown = cells(tables.pairwise(compared(made_run, RIGHT))).iloc[0]
    t = stats.ttest_rel(5 * np.array(RIGHT["poor"]), 5 * np.array(RIGHT["good"]))
    expected = {
        "A": "poor",
        "B": "good",
        "Wilcoxon favours": "B",
        "Mean difference": "-37.5",
        "95% t": "[{:.1f}, {:.1f}]".format(*t.confidence_interval()),
        "Cohen's d": f"{t.statistic / np.sqrt(6):.2f}",
        "Wilcoxon p": f"{2 / 2**6:.3f}",
        "Wilcoxon Holm": f"{3 * 2 / 2**6:.3f}",
    }
    assert {heading: shown[heading] for heading in expected} == expected


def test_the_tables_keep_each_runs_figures_with_its_name(made_run):
    group, right = compared(made_run, RIGHT), pd.DataFrame(RIGHT)
    ranks = cells(tables.ranking(group)).set_index("Run")["Mean rank"].astype(float)
    expected = right.rank(axis=1, ascending=False).mean()
    assert ranks.to_dict() == approx(expected.to_dict(), abs=0.005)
    accuracy = cells(next(tables.by_subject(group)))[:6]
    assert accuracy[list(RIGHT)].astype(float).to_numpy() == approx(5 * right.to_numpy())
    first = cells(tables.mcnemar(group)).iloc[0]
    assert list(first[["A", "B", "Only A right", "Only B right"]]) == ["poor", "good", "0", "10"]


def test_no_winner_is_named_on_an_uncorrected_p(made_run):
    group = compared(made_run, RIGHT)
    assert group.outcomes("wilcoxon")["p"].min() < 0.05
    assert "no pair of methods differs significantly" in group.conclusion


def test_runs_that_take_turns_to_lead_do_not_differ(made_run):
    group = compared(made_run, {"a": [19, 12, 10], "b": [10, 18, 12], "c": [12, 10, 17]})
    assert "do not differ significantly" in group.conclusion


def test_mcnemar_goes_by_most_seeds_and_is_corrected_over_subjects(made_run):
    right = {"a": [(20, 16, 10), (19, 19, 19)], "b": [(9, 10, 18), (20, 20, 11)]}
    table = compared(made_run, right, seeds=range(3)).mcnemar
    assert table[["only_a", "only_b"]].to_numpy().tolist() == [[6, 0], [0, 1]]
    assert list(table["p_holm"]) == approx([2 * 2 / 2**6, 1])


@pytest.mark.parametrize(("classes", "n", "chance"), [("abcd", 20, 1 / 4), ("abc", 10, 4 / 10)])
def test_chance_is_the_share_of_the_commonest_class(made_run, classes, n, chance):
    (result,) = named_results([made_run("a", [5], n=n, classes=tuple(classes))])
    assert result.chance["chance"].item() == approx(chance)
    assert result.chance["chance_threshold"].item() == approx(stats.binom.ppf(0.95, n, chance) / n)


def test_metrics_follow_their_formulas_on_lopsided_errors():
    # Of six a, three are right; both b are. Eleven of the twelve pairs are in order.
    p_b = np.array([0.1, 0.2, 0.3, 0.6, 0.65, 0.8, 0.7, 0.9])
    columns = {"label": list("aaaaaabb"), "predicted": list("aaabbbbb"), "p_a": 1 - p_b, "p_b": p_b}
    assert score(pd.DataFrame(columns)) == approx(
        {
            "accuracy": 5 / 8,
            "balanced_accuracy": (3 / 6 + 1) / 2,
            "recall": (3 / 6 + 1) / 2,
            "precision": (1 + 2 / 5) / 2,
            "f1": (6 / 9 + 4 / 7) / 2,
            "kappa": (5 / 8 - 28 / 64) / (1 - 28 / 64),
            "mcc": 3 * 2 / np.sqrt(6 * 2 * 3 * 5),
            "auc": 11 / 12,
        }
    )
