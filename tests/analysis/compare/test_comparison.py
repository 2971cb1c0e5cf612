import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from sklearn import metrics as sk

from mi_lightning.analysis import run_figures
from mi_lightning.analysis.compare import figures, tables
from mi_lightning.analysis.compare.comparison import Comparison
from mi_lightning.analysis.compare.pairing import group_paired_runs, why_not_paired
from mi_lightning.analysis.results import FALSE_POSITIVE_RATES, named_results
from mi_lightning.analysis.subject_confusion import subject_confusion

GOOD, POOR = [20, 19, 18, 17, 20, 19, 18, 17], [10, 11, 12, 13, 11, 12, 13, 14]


def compared(*runs):
    return Comparison(named_results(list(runs)))


def test_seeds_are_averaged_and_never_add_subjects(made_run):
    seeds = range(3)
    many = made_run("a", [(18, 19, 20), (15, 17, 19), (14, 14, 14)], seeds=seeds)
    group = compared(many, made_run("b", [10, 11, 12], seeds=seeds))
    expected = stats.ttest_rel([19, 17, 14], [10, 11, 12])
    assert group.outcomes("paired_t")["p"].item() == approx(expected.pvalue)
    assert list(group.results[0].chance["n_trials"]) == [20, 20, 20]
    assert list(group.mcnemar["only_a"]) == [9, 6, 2]
    assert "not significant" in group.conclusion
    assert "Too few subjects: with 3" in group.cautions[0]


def test_the_leading_test_suits_the_design(made_run):
    good, poor, same = made_run("good", GOOD), made_run("poor", POOR), made_run("same", POOR)
    two = compared(poor, good)
    assert two.conclusion.startswith("The method 'good' is 32.5 points above 'poor'")
    assert "is significant (Wilcoxon signed-rank test, 8 subjects, p = 0.008)" in two.conclusion
    assert not two.cautions
    three = compared(poor, good, same)
    assert "Friedman" in three.conclusion
    assert three.conclusion.endswith("the method 'good' beats 'poor' and 'same'.")
    assert list(three.outcomes("wilcoxon")["p_holm"]) == approx([3 / 128, 1, 3 / 128])
    assert "threshold in 0 of 8" in compared(poor).conclusion  # 14 of 20 is the threshold itself
    lone = compared(made_run("x", [20]), made_run("y", [10]))
    assert "McNemar" in lone.conclusion
    assert lone.tests["p"].item() == approx(2 / 2**10)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"digest": "e"}, "different data"),
        ({"protocol": "loso"}, "protocols cross_session and loso"),
        ({"n": 22}, "test different trials"),
        ({"train_sessions": ["1"], "n_train": 20}, "trained on different trials"),
        ({"train_sessions": ["1", "2"]}, None),
        ({"val_fraction": 0.2, "seeds": (3, 4)}, None),
    ],
)
def test_only_the_same_split_is_paired(made_run, other, reason):
    results = named_results([made_run("a", [9, 12]), made_run("b", [9, 12], **other)])
    assert len(group_paired_runs(results)) == (2 if reason else 1)
    assert not reason or reason in why_not_paired(*results)


def test_as_many_trials_of_other_sessions_are_another_split(made_run):
    runs = [made_run("a", [9], train_sessions=[session]) for session in "12"]
    assert why_not_paired(*named_results(runs))


def test_namesakes_stay_apart(made_run):
    results = named_results([made_run(name, [9]) for name in ("a", "a #1", "a")])
    assert [result.name for result in results] == ["a #2", "a #1", "a #3"]


def test_one_sweep_of_several_models_is_labelled_by_them(made_run):
    runs = [made_run("rates", [9], model=model) for model in ("eegnet", "cltnet", "cltnet")]
    names = [result.name for result in named_results([*runs, made_run("other", [9])])]
    assert names == ["eegnet, rates", "cltnet, rates #1", "cltnet, rates #2", "other"]


def test_class_scores_confusion_and_roc_match_scikit_learn(made_run):
    (result,) = named_results([made_run("a", [7, 16], classes=("z", "a", "m"))])
    own = [rows for _, rows in result.predictions.groupby("subject")]
    pairs, order = [(rows["label"], rows["predicted"]) for rows in own], {"labels": ["z", "a", "m"]}
    matrices = [sk.confusion_matrix(*pair, normalize="true", **order) for pair in pairs]
    assert result.confusion == approx(np.mean(matrices, 0))
    scores = np.array([sk.precision_recall_fscore_support(*pair, **order) for pair in pairs])
    assert result.class_scores("a").to_numpy() == approx(scores[:, :3, 1])
    areas = [result.roc(name)[1] for name in result.classes]
    assert np.mean(areas) == approx(result.summary["metrics"]["auc"]["mean"])
    columns = ["p_a", "p_m", "p_z"]
    micro = [sk.roc_auc_score(pd.get_dummies(r["label"]), r[columns], average="micro") for r in own]
    assert result.roc(*result.classes)[1] == approx(np.mean(micro))
    curves = [sk.roc_curve(r["label"] == c, r[f"p_{c}"])[:2] for r in own for c in result.classes]
    macro = np.mean([np.interp(FALSE_POSITIVE_RATES, *curve) for curve in curves], 0)
    panel = run_figures.roc([result]).figure.axes[-1]
    assert "macro" in panel.get_title() and panel.lines[-1].get_ydata()[1:] == approx(macro)
    assert result.macro_roc()[1] == approx(np.mean(areas))
    grid = subject_confusion(result).figure.axes[0]
    drawn = np.array([mesh.get_array() for mesh in grid.collections])
    assert drawn == approx(100 * np.array(matrices))


@pytest.mark.parametrize("n_runs", [2, 3])
def test_the_direction_is_that_of_the_quoted_test(made_run, n_runs):
    right = {"A": [40] * 20, "B": [41] * 19 + [0], "C": [20] * 20}
    group = Comparison(named_results([made_run(n, right[n], n=50) for n in "ABC"[:n_runs]]))
    assert group.ranked[0].name == "A"
    assert ("'B' beats 'A'" if n_runs == 3 else "test favours the method 'B'") in group.conclusion
    assert "'A' beats 'B'" not in group.conclusion
    assert "But in mean accuracy, 'A' is 2.1 points above 'B'" in " ".join(
        [group.conclusion, *group.cautions]
    )
    assert tables.pairwise(group).rows[0][:4] == ["A", "B", "B", "+2.1"]
    labels = figures.plot_differences_from_reference(group).figure.axes[0].get_yticklabels()
    assert labels[0].get_text() == "B\n(by ranks: above)"


def test_a_win_by_favouring_the_commonest_class_is_named(made_run):
    def nine_to_one(name, right):
        return made_run(name, [right] * 8, labels=[0] * 36 + [1] * 4)

    poor = nine_to_one("poor", 20)
    group = compared(nine_to_one("always a", 36), poor)
    assert "is significant" in group.conclusion
    assert "But the method 'always a' is a constant predictor" in group.conclusion
    assert "commonest class scores 90.0%" in group.cautions[0]
    ranking = tables.ranking(group)
    best = dict(zip(ranking.header, ranking.rows[0], strict=True))
    assert (best["Chance %"], best["Balanced %"]) == ("90.0", "50.0 ± 0.0")
    nearly = compared(nine_to_one("mostly a", 35), poor)
    assert "But the method 'mostly a' is not above chance" in nearly.conclusion
    assert "But" not in compared(nine_to_one("good", 39), poor).conclusion


def test_in_one_subject_the_direction_is_mcnemars(made_run):
    # By most seeds B gets 15 more trials right, yet its one failed seed gives A the higher mean.
    runs = [made_run(n, r, 60, (0, 1, 2)) for n, r in {"A": [40], "B": [[55, 55, 0]]}.items()]
    conclusion = Comparison(named_results(runs)).conclusion
    assert conclusion.startswith("The statistical test favours the method 'B'")


def test_an_interval_stays_inside_the_range(made_run):
    group = Comparison(named_results([made_run("A", [20, 20, 17]), made_run("B", [0, 0, 9])]))
    assert [row[2] for row in tables.ranking(group).rows] == ["[73.5, 100.0]", "[0.0, 79.5]"]
    assert tables.pairwise(group).rows[0][4] == "[-6.1, 100.0]"


def test_learning_curves_draw_like_against_like(made_run):
    run = made_run("A", [20])
    keys = ["train/loss", "train/cross_entropy", "train/plain_loss", "val/loss"]
    keys += ["train/accuracy", "train/plain_accuracy", "val/accuracy"]
    row = {"epoch": 1} | {key: number / 8 for number, key in enumerate(keys)}
    (run.fits[0].path / "history.jsonl").write_text(json.dumps(row) + "\n")
    figure = run_figures.learning_curves(named_results([run])).figure
    drawn = [
        [line.get_ydata()[0] for line in axes.get_legend_handles_labels()[0]]
        for axes in figure.axes
    ]
    assert drawn == [[2 / 8, 3 / 8], [500 / 8, 600 / 8]]
