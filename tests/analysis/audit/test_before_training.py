"""The checks that need only labels and folds, and the split that they suggest."""

import json

import numpy as np
import pytest

from mi_lightning.analysis.audit import time_probes
from mi_lightning.analysis.audit.duplicates import check_duplicates
from mi_lightning.analysis.audit.order import check_order
from mi_lightning.errors import UserError
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run
from tests.analysis.audit.planted import WITHIN, at_random, design_of
from tests.probes import command


def as_physionet(seed):
    return [at_random([seed, run], ("ab", "cd")[run % 2] * 8, 1)[0] for run in range(6)]


def runs_tested(design):
    return [sorted(set(design.trials.table["run"][fold.test])) for fold in design.folds]


def test_blocks_are_neighbouring_runs_with_every_class():
    by_block = f"{WITHIN} protocol.split=by_block"
    assert runs_tested(design_of([as_physionet(0)], by_block)) == [
        ["1", "2"],
        ["3", "4"],
        ["5", "6"],
    ]
    two = design_of([["ab", "aa", "bb", "ab", "aa"]], f"{by_block} protocol.n_splits=2")
    assert runs_tested(two) == [["1", "2", "3"], ["4", "5"]]
    one_run = design_of([["aaabbaabbbaa"]], by_block)
    assert [list(fold.test) for fold in one_run.folds] == [[*range(5)], [*range(5, 12)]]
    with pytest.raises(UserError, match="too few blocks for"):
        design_of([["aa", "aa", "bb", "bb"]], by_block)


@pytest.mark.parametrize(
    ("runs", "protocol"),
    [
        (as_physionet(0), WITHIN),
        (as_physionet(0), "protocol=within_session_40_20_40"),
        ([("a" * 8 + "b" * 8) * 4], WITHIN),
    ],
)
def test_classes_in_blocks_are_found_and_the_suggested_split_works(runs, protocol):
    finding = check_order(design_of([runs], protocol))
    assert finding.flagged and finding.text.endswith(" protocol.split=by_block")
    assert check_order(design_of([runs], " ".join([protocol, *finding.overrides]))).flagged is False


def test_runs_with_half_of_the_classes_score_about_half():
    metrics = check_order(design_of([as_physionet(seed) for seed in range(3)])).metrics
    assert 0.42 < metrics["score"] < 0.5 and metrics["shuffled"] == pytest.approx(0.25, abs=0.02)


def test_one_confounded_subject_among_clean_ones_is_named():
    subjects = [at_random(seed) for seed in range(19)] + [["a" * 12, "b" * 12] * 2]
    finding = check_order(design_of(subjects))
    assert finding.flagged
    assert [name for name, own in finding.subjects.items() if own["flagged"]] == ["20"]


def test_the_same_halves_in_every_subject_get_no_suggestion():
    finding = check_order(design_of([["a" * 20 + "b" * 20]] * 4, "protocol=loso"))
    assert finding.flagged and not finding.overrides and "No split avoids" in finding.text


@pytest.mark.parametrize("split", ["stratified", "by_block", "by_run"])
@pytest.mark.parametrize(("blocks", "size"), [("ab", 12), ("abc", 8), ("abba", 6), ("ababab", 4)])
def test_the_same_blocks_in_every_run_are_found_and_no_split_is_advised(blocks, size, split):
    run = np.repeat(list(blocks), size)
    finding = check_order(design_of([[run] * 3], f"{WITHIN} protocol.split={split}"))
    assert finding.flagged and not finding.overrides and "No split avoids" in finding.text


def test_short_blocks_at_the_same_stage_of_every_session_are_found():
    session = np.repeat(list("ab" * 6), 5)
    finding = check_order(design_of([[session]] * 2, "protocol=loso"))
    assert finding.flagged and "came in its session" in finding.sentence


def test_blocks_that_the_folds_keep_apart_are_no_pass():
    one_run = design_of([[("a" * 8 + "b" * 8) * 4]], f"{WITHIN} protocol.split=by_block")
    assert check_order(one_run).verdict == "Caution"


@pytest.mark.parametrize("run", ["ab" * 12, "abbabaababbbaabaabbabaab"])
def test_one_mixed_sequence_in_every_run_passes(run):
    assert check_order(design_of([[run] * 3] * 2, "protocol=loso")).verdict == "Not found"


@pytest.mark.parametrize("max_units_for_matrix", [0, 1000])
def test_the_nearest_trials_of_the_nearest_runs_vote(monkeypatch, max_units_for_matrix):
    monkeypatch.setattr(time_probes, "_MAX_TRIALS_FOR_MATRIX", max_units_for_matrix)
    design = design_of([["ab" * 5] * 3])
    train, test = np.array([0, 1, 7, 8, 9, 20, 21, 22, 29]), np.array([2, 14, 28])
    voters = {False: [[0, 1, 7, 8], [7, 8, 9, 20, 21], [20, 21, 22, 29]]}  # 7 and 21 are as near
    voters[True] = [train[:5], train, train[5:]]
    for whole_run, expected in voters.items():
        weights = time_probes.vote_by_neighbours(design, whole_run, train, test)(
            np.eye(9, dtype="f4")
        )
        shares = [np.isin(train, some) / len(some) - 1 / 9 for some in expected]
        np.testing.assert_allclose(weights, shares, atol=1e-6)


def test_held_out_runs_that_err_low_are_no_pass():
    by_run = f"{WITHIN} protocol.split=by_run protocol.n_splits=3"
    finding = check_order(design_of([as_physionet(0)], by_run))
    assert (finding.flagged, finding.verdict, round(finding.metrics["score"], 5)) == (
        False,
        "Caution",
        0,
    )
    assert finding.overrides == ["protocol.n_splits=null", "protocol.split=by_block"]
    assert check_order(design_of([at_random(0)], by_run)).verdict == "Not found"


@pytest.mark.parametrize(
    ("subjects", "spacing"),
    [
        ([["a"] * 10 + ["b"] * 10], 8),
        ([["abba" * 2 + "ab"]], 8),
        ([at_random(0, n_runs=1)], np.nan),
    ],
    ids=["files named by class", "too few", "cut and maybe shuffled"],
)
def test_an_unknown_order_is_not_passed(subjects, spacing):
    assert check_order(design_of(subjects, spacing=spacing)).flagged is None


@pytest.mark.parametrize(
    ("protocol", "labels", "windows"),
    [(WITHIN, "ab" * 12, 6), (WITHIN, "aaaab" * 10, 1), ("protocol=loso", "abc" * 10, 1)],
)
def test_random_orders_are_seldom_flagged(protocol, labels, windows):
    designs = (
        design_of([at_random([seed, s], labels) for s in range(3)], protocol, windows)
        for seed in range(8)
    )
    assert sum(check_order(design).verdict != "Not found" for design in designs) <= 1


def test_overlapping_trials_are_found_and_their_spacing_is_suggested():
    finding = check_duplicates(design_of([at_random(0)], spacing=2.5))
    assert finding.flagged and finding.overrides == ["data.tmax=2.5"]
    assert check_duplicates(design_of([at_random(0)], spacing=4)).flagged is False
    by_run = design_of([at_random(0)], f"{WITHIN} protocol.split=by_run", spacing=2.5)
    assert check_duplicates(by_run).flagged is False


def test_every_command_and_mlflow_say_so(tmp_path, monkeypatch, tracking_uri, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(0, 10, (48, 2, 128))
    x[40:44] = 3 * x[:4]
    run = np.arange(48) // 8
    np.savez("a.npz", X=x, y=run % 2 * (run < 5), run=run, sfreq=128, unit="uV")
    data = ["data=files", "data.path=a.npz", WITHIN]
    _, out, err = command(capsys, "inspect", *data, "--json")
    assert json.loads(out)["confounds"] == ["order", "duplicates"]
    assert "A confound was found: the time" in err
    train = ["train", *data, "model=csp_lda", "launcher.workers=1", f"tracking.uri={tracking_uri}"]
    _, out, err = command(capsys, *train, "run_dir=run")
    assert err.index("A confound was found: the decoder sees") < err.index("fit(s)")
    assert "confounded by order and duplicates" in out
    assert Run("run").summary["confounds"] == ["order", "duplicates"]
    logged = json.loads((tmp_path / "run/mlflow.json").read_text())["runs"][""]
    assert store.connect(tracking_uri).get_run(logged).data.tags["confounds"] == "order,duplicates"
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, to, **__: to.touch())
    assert "confounded by order and duplicates" in command(capsys, "compare", "run")[1]
    assert command(capsys, "audit", "run")[0] == 0
    copies = json.loads((tmp_path / "run/audit/audit.json").read_text())["checks"]["duplicates"]
    others = Run("run").predictions.set_index("trial").drop([r["trial"] for r in copies["leaked"]])
    assert copies["use"]["score"] == pytest.approx((others["label"] == others["predicted"]).mean())
    (tmp_path / "s.yaml").write_text("sweep: {n_trials: 1, space: {model.pairs: [1]}}")
    _, out, err = command(capsys, "sweep", "s.yaml", *train[1:], "protocol.n_splits=2")
    assert err.index("A confound was found: the time") < err.index("fit(s)")
    assert "confounded by order" in out
