"""Runs are sorted into methods, data sets and seeds, and tested over all the sets."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx
from scipy import stats

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis.compare import curves, report
from mi_lightning.analysis.compare.forest import plot_paired_differences
from mi_lightning.analysis.compare.overview import Overview
from mi_lightning.analysis.compare.study import make_study
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.config.compose import as_dict, compose_grid
from mi_lightning.errors import UserError
from mi_lightning.runs.tables import write_csv

# Trials right of 40, in three sets of which none has enough subjects for a test of its own.
GOOD = {"x": [38, 35, 36], "y": [33, 39, 30], "z": [34, 37]}
POOR = {"x": [28, 27, 37], "y": [26, 25, 27], "z": [22, 32]}


@pytest.fixture
def run_of(made_run):
    """A run of a model on the files in a folder, with the name that `train` would give it."""

    def make(model, folder, right, name=None, digest="", data=None, **more):
        name = name or f"{model} {folder} {more.get('protocol', 'cross_session')}"
        data = {"path": f"/data/{folder}"} | (data or {})
        return made_run(name, right, 40, model=model, digest=folder + digest, data=data, **more)

    return make


@pytest.fixture
def two_methods(run_of):
    scores = {"poor": POOR, "good": GOOD}
    return [run_of(model, name, scores[model][name]) for name in "xyz" for model in scores]


@pytest.fixture
def write(monkeypatch, tmp_path):
    """Writes a report quickly: each set's own figures are tested elsewhere."""
    monkeypatch.setattr(report, "_MAX_SETS_DRAWN", 0)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: to.touch())
    return lambda runs: report.write_report(runs, tmp_path / "out", [])


def opening(*runs):
    return Overview(make_study(list(runs)))


def methods(*runs):
    return [result.method for result in make_study(list(runs)).results]


def test_three_small_sets_make_one_claim(two_methods, write, tmp_path):
    overview = write(two_methods)
    good, poor = (np.concatenate(list(right.values())) for right in (GOOD, POOR))
    interval = stats.ttest_rel(poor / 40, good / 40).confidence_interval()
    p = stats.wilcoxon(poor, good).pvalue
    (row,) = pd.read_csv(tmp_path / "out/overall.csv").to_dict("records")
    assert row == approx(
        {"a": "poor", "b": "good", "n_datasets": 3, "n_subjects": 8, "p": p, "p_holm": p}
        | {"difference": np.mean(poor - good) / 40, "low": interval.low, "high": interval.high}
    )
    assert overview.conclusion.startswith(
        "Over 3 data sets and 8 subjects, the method 'good' is 18.1 points above"
    )
    assert "is significant" in overview.conclusion and not overview.cautions
    scores = pd.read_csv(tmp_path / "out/scores.csv").groupby(["method", "dataset"])["accuracy"]
    assert scores.mean()["good", "y"] == approx(34 / 40)
    table = pd.read_csv(tmp_path / "out/tables/methods.csv", index_col=0)
    assert table["y"].to_dict() == {
        **{"good": "85.0 ± 11.5", "poor": "65.0 ± 2.5"},
        **{"Chance": "50.0", "Subjects": "3"},
    }
    first_screen = (tmp_path / "out/report.html").read_text().split("<details")[0]
    assert re.findall('data-files="(.*?)"', first_screen) == ["tables/methods", "figures/forest"]
    lines = plot_paired_differences(overview.overall).figure.axes[0].lines
    means = [line.get_xdata()[0] for line in lines if line.get_marker() in ("s", "D")]
    gaps = [np.subtract(GOOD[name], POOR[name]) for name in "xyz"] + [good - poor]
    assert means == approx([2.5 * gap.mean() for gap in gaps])


def test_the_overall_test_agrees_with_moabb(two_methods):
    meta = pytest.importorskip("moabb.analysis.meta_analysis")
    scores = pd.DataFrame(
        [
            (model, name, f"{name}{subject}", right)
            for model, by_set in {"good": GOOD, "poor": POOR}.items()
            for name in by_set
            for subject, right in enumerate(by_set[name])
        ],
        columns=["pipeline", "dataset", "subject", "score"],
    )
    ours = opening(*two_methods).overall.tests["p"].item()
    pooled = scores.pivot(index="subject", columns="pipeline", values="score")
    assert ours == approx(2 * meta.compute_pvals_wilcoxon(pooled)[0, 1])
    # Its meta-analysis tests each tiny set apart, so only the side that it favours is the same.
    by_set, _ = meta.find_significant_differences(meta.compute_dataset_statistics(scores))
    assert by_set.loc["good", "poor"] < by_set.loc["poor", "good"]
    assert [win.winner for win in opening(*two_methods).overall.wins] == ["good"]


def test_false_alarms_stay_near_one_in_twenty_when_people_repeat():
    rng = np.random.default_rng(0)
    studies = rng.normal(0, 1, (600, 1, 12)) + rng.normal(0, 0.3, (600, 3, 12))
    p = [st.wilcoxon(st.mean_by_person(gaps)).p for gaps in studies]
    assert 0.025 < np.mean(np.less(p, 0.05)) < 0.075


@pytest.mark.parametrize(
    ("second", "n_people"),
    [
        ({"protocol": "within_session"}, 3),
        ({"digest": "classes", "classes": ("a", "c"), "data": {"events": {"c": ["3"]}}}, 3),
        ({"digest": "subjects", "data": {"subjects": ["3", "4", "5"]}}, 5),
        ({"data": {"path": "/moved/x"}, "protocol": "loso"}, 3),
        ({"digest": "other", "data": {"path": "/other/x"}}, 6),
    ],
)
def test_a_person_in_two_tasks_counts_once(run_of, second, n_people):
    subjects = second.get("data", {}).get("subjects", ["1", "2", "3"])
    runs = [run_of("a", "x", [30, 31, 32]), run_of("b", "x", [20, 20, 20])]
    runs += [run_of(m, "x", dict.fromkeys(subjects, 20), **second) for m in "ab"]
    overview = opening(*runs)
    (row,) = overview.overall.tests.itertuples()
    assert (row.n_datasets, row.n_subjects) == (2, n_people)
    gaps = {3: [5, 5.5, 6], 5: [10, 11, 6, 0, 0], 6: [10, 11, 12, 0, 0, 0]}[n_people]
    assert row.difference == approx(np.mean(gaps) / 40)
    assert ("counts once" in " ".join(overview.cautions)) == (n_people < 6)


def test_a_public_set_has_the_same_people_however_it_is_read(run_of):
    sources = [
        {"source": "moabb", "name": "BNCI2014_001"},
        {"source": "competition_mat", "competition": "2a"},
        {"source": "moabb", "name": "BNCI2014_004"},
        {"source": "simulated", "seed": 0},
        {"source": "simulated", "seed": 1},
    ]
    runs = [run_of("a", "x", [30], digest=str(data), data=data) for data in sources]
    assert [task.recordings_id for task in make_study(runs).datasets] == [0, 0, 1, 2, 3]


def test_more_seeds_join_their_method_and_a_shared_one_counts_once(run_of):
    first = run_of("a", "x", [(20, 30)], seeds=(0, 1))
    more = run_of("a", "x", [(30, 37)], seeds=(1, 2), summary={"adaptive": True})
    again = run_of("a", "x", [(20, 30)], seeds=(0, 1))
    study = make_study([first, more, again])
    (result,) = study.results
    assert "Each seed counts once" in study.notes[0]
    assert result.accuracy == approx([29 / 40]) and result.seeds == [0, 1, 2]
    assert result.label == "a [adaptive]"
    assert methods(first, run_of("a", "x", [(21, 30)], seeds=(0, 1))) == ["a #1", "a #2"]


def test_two_methods_are_paired_on_all_the_subjects_that_they_share(run_of):
    a, b = run_of("a", "x", [30, 31, 32, 33]), run_of("b", "x", [20, 22, 21, 20])
    overview = opening(a, b, run_of("c", "x", {"2": 25, "3": 29}, digest="fewer"))
    (task,) = overview.study.datasets
    t = task.comparison.outcomes("paired_t")["statistic"]
    assert t[a.name, b.name] == approx(stats.ttest_1samp([10, 9, 11, 13], 0).statistic)
    assert t.iloc[1] == approx(stats.ttest_1samp([6, 3], 0).statistic)
    assert overview.tables[0].rows[0] == ["a", "78.8 ± 1.8"]
    assert (
        "subjects (4 subjects for the methods 'a' and 'b'; 2 subjects for the method 'c')"
        in overview.cautions[0]
    )


def test_names_are_made_of_what_differs_and_given_ones_stay(run_of):
    def net(folder, lr, **more):
        return run_of("net", folder, [30], groups={"optim": {"lr": lr, "period": 5}}, **more)

    assert methods(net("x", 0.1), net("x", 0.2), run_of("svm", "x", [30])) == [
        *("net optim.lr=0.1", "net optim.lr=0.2", "svm")
    ]
    assert methods(net("x", 0.1, name="Mine"), net("y", 0.1)) == ["Mine", "Mine"]
    assert methods(net("x", 0.1, name="A"), net("x", 0.1, name="B")) == ["A", "B"]
    joined = opening(net("x", 0.1, name="Mine"), net("y", 0.2, name="Mine"))
    assert joined.cautions == [
        "The training runs of 'Mine' count as one method, although they differ in optim.lr."
    ]
    windows = [net("x", 1, data={"tmax": 4}), net("y", 1, data={"tmax": 3})]
    assert methods(*windows) == ["net", "net"]
    assert methods(*windows, net("x", 1, data={"tmax": 3}))[:2] == ["data.tmax=4", "data.tmax=3"]


@pytest.mark.parametrize(
    "overrides",
    [
        "data.seed=0,1 model=csp_lda,svm data.tmin=0,0.5",
        "model=svm model.c=1,2 seeds=[0],[1]",
        "name=mine model=csp_lda,svm data.seed=0,1",
    ],
)
def test_a_grids_runs_and_their_methods_have_the_same_names(made_run, overrides):
    runs = []
    for config in compose_grid(overrides.split()):
        more = {"digest": str(config.data.seed), "seeds": config.seeds, "groups": as_dict(config)}
        runs.append(made_run(config.name, [15], **more))
    for result in make_study(runs).results:
        for part in result.run_results:
            assert re.sub(r" (data\.seed|seeds)=\S+", "", part.run.name) == result.method


def test_a_sweep_is_one_method_whatever_won_and_its_budget_is_named(run_of):
    runs = []
    for folder, winner in {"x": 1, "y": 2}.items():
        groups = {"sweep": {"space": {"model.c": [1, 2, 3]}}}
        tuned = run_of("svm", folder, [30, 32], name="shrinkage sweep", groups=groups)
        best = f"{{defaults: {{model: svm}}, model: {{c: {winner}}}}}"
        (tuned.run_dir / "best.yaml").write_text(best)
        trials = pd.DataFrame({"fold": [*"fffggg"], "state": "COMPLETE"})
        write_csv(trials, tuned.run_dir / "trials.csv")
        runs += [tuned, run_of("svm", folder, [30, 31])]
    assert methods(*runs) == ["svm tuned", "svm"] * 2
    budgets = "the method 'svm tuned' had 3 search trials; the method 'svm' had no search"
    assert budgets in opening(*runs).cautions[0]
    assert not any("budget" in note for note in opening(*runs[::2]).cautions)


def test_marks_and_chance_stay_beside_the_scores(run_of):
    optimistic = {"selection": {"settings": "earlier search, optimistic", "epoch": None}}
    lopsided = {"labels": [0] * 36 + [1] * 4, "summary": {"confounds": ["order"]}}
    overview = opening(
        run_of("a", "x", [30] * 4, summary={"adaptive": True} | optimistic),
        run_of("b", "x", [20] * 4),
        run_of(
            "a", "y", [36] * 4, **lopsided | {"summary": {"adaptive": True, "confounds": ["order"]}}
        ),
        run_of("b", "y", [20] * 4, **lopsided),
    )
    (table,) = overview.tables
    assert table.header == ["Method", "x", "y [confounded]"]
    assert table.rows[0] == [
        *("a [adaptive]", "75.0 ± 0.0 [optimistic]", "90.0 ± 0.0 (balanced 50.0) [constant]")
    ]
    assert table.rows[2] == ["Chance", "50.0", "90.0 (balanced 50.0)"]
    assert "'a [adaptive] [optimistic] [confounded] [constant]' is 32.5" in overview.conclusion
    assert "is a constant predictor on the data set 'y'" in overview.conclusion
    assert any(note.startswith("Only some methods are adaptive") for note in overview.cautions)


@pytest.mark.parametrize("where", ["model", "ensemble", "search winner"])
def test_pretrained_weights_get_a_caution(run_of, where):
    network = {"name": "lab.Net", "pretrained": "lab/weights"}
    models = {
        "model": network,
        "ensemble": {"name": "ensemble", "members": [{"name": "eegnet"}, network], "repeats": 1},
        "search winner": {"name": "lab.Net"},
    }
    pretrained = run_of("net", "x", [30] * 8, name="Mine", groups={"model": models[where]})
    if where == "search winner":
        best = {"defaults": {"model": "net"}, "model": network}
        (pretrained.run_dir / "best.yaml").write_text(yaml.safe_dump(best))
    plain = run_of("other", "x", [20] * 8, groups={"model": network | {"pretrained": None}})
    (caution,) = opening(pretrained, plain).cautions
    assert caution.startswith("The method 'Mine' starts from pretrained weights (lab/weights).")
    assert "overlap with the test data is unchecked" in caution
    assert not opening(plain).cautions


def test_the_claim_follows_the_ranks_and_the_corrected_p(run_of):
    right = {"a": [30] * 7, "b": [31] * 7, "c": [29, 31, 30, 28, 32, 30, 30]}
    runs = [run_of(model, folder, right[model]) for folder in "xy" for model in "abc"]
    runs += [run_of("a", "z", [40]), run_of("b", "z", [0])]
    overview = opening(*runs)
    assert "'b' beats 'c' (by 2.5 points), and is favoured over 'a'" in overview.conclusion
    assert "although its mean accuracy is 4.3 points below that of 'a'" in overview.conclusion
    assert any(
        "although its mean accuracy is 4.3 points below" in note for note in overview.cautions
    )
    tests = overview.overall.tests
    assert tests["p_holm"].min() == approx(3 * tests["p"].min())
    assert list(tests["n_datasets"]) == [3, 2, 2]


def test_calibration_sizes_make_a_curve_and_are_not_tested(run_of, write, tmp_path):
    right = {8: [24, 28, 29], 0: [20, 21, 25], None: [35, 36, 37]}
    runs = [run_of("a", "x", right[size], calibration_trials=size) for size in right]
    runs.append(run_of("a", "x", [30, 30, 33], groups={"pretrain": {"calibration_trials": 16}}))
    overview, out = write(runs), tmp_path / "out"
    table = pd.read_csv(out / "curves.csv")
    assert list(table) == ["method", "dataset", "calibration_trials", "accuracy", "low", "high"]
    assert list(table["calibration_trials"].fillna(-1)) == [0, 8, 16, -1]
    assert list(table["accuracy"]) == approx([22 / 40, 27 / 40, 31 / 40, 36 / 40])
    interval = stats.ttest_1samp(np.divide(right[8], 40), 0).confidence_interval()
    assert list(table.loc[1, ["low", "high"]]) == approx(list(interval))
    assert pd.read_csv(out / "tests.csv").empty and not (out / "overall.csv").exists()
    line = curves.plot_curves(overview.datasets_with_calibration_curves).figure.axes[0].lines[0]
    assert line.get_xydata() == approx(np.array([[0, 55], [8, 67.5], [16, 77.5]]))

    write(runs[:2])
    assert len(pd.read_csv(out / "curves.csv")) == 2 and pd.read_csv(out / "tests.csv").empty
    write(runs[:1])
    assert not (out / "curves.csv").exists()
    (out / "curves.csv").write_text("mine")
    with pytest.raises(UserError, match="would overwrite"):
        write(runs)
    unequal = opening(runs[0], run_of("b", "x", right[None]))
    expected = "unequal calibration: the method 'a' had 8 trials; the method 'b' had no limit"
    assert expected in " ".join(unequal.cautions)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("n_sets", [1, 3, 5, 11])
def test_the_latex_of_the_opening_table_fits_a_page(tmp_path, n_sets):
    header = ["Method", *["OpenBCIMotorImagery2020 within_session [confounded]"] * n_sets]
    name = "cnn_lstm_attention preprocess.bandpass.low=0.5 WWWWWWWWWWWWWWWW & 50% [transductive]"
    rows = [[name, *["100.0 ± 10.0 (balanced 50.0) [transductive]"] * n_sets]] * 3
    table = ReportTable(
        "t", "", "", header, rows + [["a", *["1"] * n_sets]] * 60, must_fit_page=True
    )
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{table.as_latex()}\\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout
