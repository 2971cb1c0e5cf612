"""Each confound is found, and not blamed on another check. benchmarks/audit.py has more seeds."""

import shlex
import shutil
import subprocess
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import signal as dsp
from scipy.stats import kstest
from sklearn.linear_model import Ridge

from mi_lightning.analysis.audit import near_copies, probes, shuffling, suggestions
from mi_lightning.analysis.audit.checks import load_trials_and_folds, run_checks
from mi_lightning.analysis.audit.finding import Finding
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from tests.analysis.audit import planted
from tests.analysis.audit.planted import at_random, design_of


def findings_of(overrides):
    return run_checks(load_trials_and_folds(compose(overrides))).findings


def names_flagged(findings, flagged=True):
    return [name for name, finding in findings.items() if finding.flagged is flagged]


@pytest.mark.parametrize(
    ("plant", "name", "channel"),
    [
        ("eyes", "eyes", "F"),
        ("saccade", "eyes", "F"),
        ("eog", "eyes", "the EOG"),
        ("muscle", "muscle", "T7"),
        ("before_cue", "before_cue", "Pz"),
    ],
)
def test_a_planted_confound_is_found_and_nothing_else(tmp_path, plant, name, channel):
    overrides = planted.write(tmp_path, getattr(planted, plant))
    findings = findings_of(overrides)
    assert (names_flagged(findings), names_flagged(findings, None)) == ([name], [])
    assert f"shows most at {channel}" in findings[name].sentence
    assert shlex.split(findings[name].text.rpartition(": ")[2]) == findings[name].overrides
    fixed = compose(overrides + findings[name].overrides)
    trials = load(fixed.data, fixed.preprocess.steps_before_cutting)
    left, right = (trials.x[trials.y == c] for c in (0, 1))
    assert np.abs(left.mean(0) - right.mean(0)).mean(1).max() < 8  # a saccade gives over 20
    assert ("T7" in trials.channels, trials.tmin > 0) == (name != "muscle", name == "before_cue")


@pytest.mark.parametrize(
    ("preprocess", "after"),
    [
        ("preprocess=none", []),
        ("preprocess=[standard,align]", ["zscore", "align"]),
        ("preprocess=[notch,bad_channels,ica,zscore]", ["notch", "bad_channels", "ica", "zscore"]),
        ("preprocess=[standard,live]", ["zscore"]),
        ("preprocess.bandpass.high=4", ["zscore"]),
    ],
)
def test_the_suggested_filter_keeps_the_other_steps(preprocess, after):
    design = design_of([at_random(0)], f"protocol=within_session {preprocess}")
    design = replace(design, trials=replace(design.trials, sfreq=128))
    fixed = compose(
        [preprocess, *suggestions.filter_below(design), *suggestions.filter_above(design)]
    )
    band, *others = fixed.preprocess.steps
    assert (band["name"], band["low"], band["high"]) == ("bandpass", 8, 30)
    assert others == [step for step in design.config.preprocess.steps if step["name"] in after]
    assert not suggestions.filter_below(replace(design, config=fixed))


@pytest.mark.parametrize("shell", ["bash", "zsh"])
def test_suggested_overrides_can_be_pasted_whatever_the_channels_are_called(shell):
    if not shutil.which(shell):
        pytest.skip(f"there is no {shell} on PATH")
    names = ("T7", "EEG C3-A1", "01", "it's, é $HOME")
    design = design_of([at_random(0)], "protocol=within_session preprocess=zscore")
    design = replace(design, trials=replace(design.trials, channels=names, sfreq=128))
    finding = Finding(
        True, "", suggestions.filter_above(design) + suggestions.drop_channels(design, [0])
    )
    words = subprocess.check_output([shell, "-fc", f"printf '%s\\n' {finding.text}"]).decode()
    fixed = compose(words.splitlines())
    assert tuple(fixed.data.channels) == names[1:] and fixed.preprocess.steps[0]["high"] == 30


def test_one_subject_among_clean_ones_is_found_in_windows(tmp_path):
    overrides = planted.write(tmp_path, planted.muscle, n_subjects=4)
    findings = findings_of([*overrides, "data.window=2", "data.stride=1"])
    assert (
        names_flagged(findings) == ["muscle"] and findings["muscle"].metrics["n_trials"] == 4 * 48
    )
    assert [own["flagged"] for own in findings["muscle"].subjects.values()] == [0, 0, 0, 1]


def test_what_tells_the_run_is_blamed_on_order_alone(tmp_path):
    findings = findings_of(planted.write(tmp_path, by_run=True))
    assert names_flagged(findings) == ["order"] and findings["muscle"].metrics["shuffled"] > 0.3


def test_what_a_filter_smeared_backwards_is_not_before_the_cue(tmp_path):
    assert names_flagged(findings_of(planted.write(tmp_path, planted.eog, highpass=0.5))) == [
        "eyes"
    ]
    (tmp_path / "b").mkdir()

    def strong(x, row, cue, rng):
        x[:, planted.span(cue, 0, 1)] += 100

    assert "before_cue" not in names_flagged(
        findings_of(planted.write(tmp_path / "b", strong, highpass=1))
    )


def test_the_previous_trial_is_kept_clear_of():
    one = ["data.n_subjects=1", "data.n_trials=18", "data.n_channels=3"]  # cues are 6 s apart
    assert "from -0.75 s to" in findings_of([*one, "data.tmax=4.7"])["before_cue"].sentence
    assert findings_of([*one, "data.tmax=5.5"])["before_cue"].flagged is None


@pytest.fixture(scope="module")
def cut():
    return load(compose([*planted.SIMULATED.split(), "data.n_subjects=1", "data.tmin=-1"]).data)


def saved(path, cut, x, y, **more):
    np.savez(path / "a.npz", X=x, y=y, sfreq=128, unit="uV", ch_names=cut.channels, **more)
    return ["data=files", f"data.path={path / 'a.npz'}", "protocol=within_session"]


def test_cut_and_filtered_trials_are_not_passed(tmp_path, cut):
    x = dsp.sosfiltfilt(dsp.butter(4, [8, 30], "bandpass", fs=128, output="sos"), cut.x)
    findings = findings_of(saved(tmp_path, cut, x[..., 128:], cut.y))
    assert names_flagged(findings, None) == ["order", "before_cue", "eyes", "muscle"]
    assert names_flagged(findings, False) == ["duplicates"]


def test_cut_trials_may_hold_a_span_before_the_cue(tmp_path, cut):
    x = np.array(cut.x)
    x[cut.y == 0, 4, :96] *= 3
    assert names_flagged(findings_of(saved(tmp_path, cut, x, cut.y, tmin=-1))) == ["before_cue"]


@pytest.mark.parametrize("shift", [0, 200])
def test_noisy_copies_and_shifted_windows_are_found(tmp_path, cut, shift):
    copies = cut.x[:6, :, shift : shift + 384]
    copies = copies + np.random.default_rng(0).normal(0, 2, copies.shape)
    overrides = saved(tmp_path, cut, np.r_[cut.x[..., :384], copies], np.r_[cut.y, cut.y[:6]])
    design = load_trials_and_folds(compose(overrides))
    findings = run_checks(design).findings
    fold = {row: number for number, f in enumerate(design.folds) for row in f.test}
    parted = [row for i in range(6) if fold[i] != fold[48 + i] for row in (i, 48 + i)]
    assert names_flagged(findings) == ["duplicates"]
    assert [row["trial"] for row in findings["duplicates"].metrics["leaked"]] == sorted(parted)


def test_copies_are_blamed_on_duplicates_alone(tmp_path):
    rng = np.random.default_rng(0)
    rows = np.sort(np.r_[:120, rng.choice(120, 40, replace=False)])  # each copy follows its trial
    x, y = rng.normal(0, 10, (120, 18, 256))[rows], rng.integers(2, size=120)[rows]
    channels = [f"{place}{number}" for place in ("Fp", "AF", "T") for number in range(1, 7)]
    more = {"tmin": -1, "run": rows // 40, "ch_names": channels}
    np.savez(tmp_path / "a.npz", X=x, y=y, sfreq=128, unit="uV", **more)
    findings = findings_of(["data=files", f"data.path={tmp_path}", "protocol=within_session"])
    assert (names_flagged(findings), names_flagged(findings, None)) == (["duplicates"], [])
    assert findings["eyes"].metrics["n_trials"] == findings["order"].metrics["n_trials"] == 120


def test_a_probe_that_scores_by_drift_is_no_pass():
    design = design_of([["a" * 12 + "b" * 12] * 4], "protocol=within_session")
    drift = np.arange(96) % 24 / 8 + np.random.default_rng(0).normal(size=96)
    finding = probes.run_probe(design, "It", drift[:, None, None], ["C3"])
    assert finding.metrics["score"] > 0.7 and finding.metrics["p"] > shuffling.ALPHA
    assert finding.verdict == "Cannot tell" and "far above the 50.0%" in finding.sentence
    assert finding.subjects["1"]["flagged"] is None


def test_few_pairs_are_compared_in_full_and_faint_copies_are_still_found(monkeypatch):
    rng = np.random.default_rng(0)
    long = rng.normal(0, 10, (400, 4, 768)).astype(np.float32)
    x = np.r_[long[..., :512], long[:20, :, 256:] + rng.normal(0, 7, (20, 4, 512))]
    design = design_of([["ab" * 210]], spacing=np.nan)
    design = replace(design, trials=replace(design.trials, x=x, sfreq=128))
    sizes, confirmed = [], near_copies._keep_true_copies

    def counting(signs, candidates, *more):
        sizes.append(len(candidates))
        return confirmed(signs, candidates, *more)

    monkeypatch.setattr(near_copies, "_keep_true_copies", counting)
    assert near_copies.near_copies(design).tolist() == [[i, 400 + i] for i in range(20)]
    assert sum(sizes) < 50 * len(x)  # all pairs at all shifts are 170,000 for each trial


def test_clean_imagery_is_seldom_flagged():
    counts = Counter()
    for seed in range(4):
        small = f"{planted.SIMULATED} data.n_subjects=1 data.erd=0.9 data.seed={seed}"
        findings = findings_of([*small.split(), "protocol=within_session"])
        assert not names_flagged(findings, None)
        counts.update(names_flagged(findings))
    assert counts.total() <= 1


def test_p_values_are_uniform_where_runs_drift_and_classes_are_unbalanced():
    p = []
    for seed in range(25):
        runs = [at_random([seed, 0], "aaab" * 4, 1)[0], at_random([seed, 1], "abbb" * 2, 1)[0]]
        design = design_of([runs])
        noise = np.random.default_rng(seed).normal(size=(24, 5))
        values = (noise + design.one_row_per_trial[["run_index"]].to_numpy())[:, None]
        p.append(probes.run_probe(design, "", values, ["C3"]).metrics["p"])
    assert kstest(p, "uniform").pvalue > 0.01


def test_a_probe_is_ridge_regression():
    design = design_of([at_random(0)])
    values, y = (
        np.random.default_rng(0).normal(size=(48, 6)),
        design.one_row_per_trial["y"].to_numpy(),
    )
    low, middle, high = np.percentile(values, [16, 50, 84], axis=0)
    x, margins = np.clip(2 * (values - middle) / (high - low), -3, 3), []
    for train, test in design.splits:
        ridge = Ridge(probes.SHRINKAGE * len(train)).fit(x[train], np.eye(2)[y[train]])
        votes = ridge.predict(x[test]) - np.eye(2)[y[train]].mean(0)
        margins += list(votes[np.arange(len(test)), y[test]])
    probe = partial(probes._fit_ridge, probes._standardise_by_session(design, values, None))
    scores = shuffling.score_probe(design, design.splits, probe, y[:, None])
    assert scores.statistic.item() == pytest.approx(np.mean(margins), abs=1e-5)
