import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mi_lightning.data.checks import amplitude_notes
from mi_lightning.decoding import replay
from mi_lightning.decoding.live import Chunk, Policy, decisions

PLAIN = Policy(step=0.25, smoothing=0, threshold=0)


@pytest.fixture(scope="module")
def x(files):
    """Ten seconds, on an amplifier's offsets."""
    return files.raw.get_data(units="uV")[:, :1280] + np.array([[-6000], [800], [0], [3000]])


def chunks(x, edges=None, sfreq=128.0, start=0.0):
    for a, b in pairwise(edges or range(0, x.shape[1] + 1, round(sfreq / 4))):
        yield Chunk(x[:, a:b], start + np.arange(a, b) / sfreq, sfreq)


def probabilities(made):
    return np.array([decision.probabilities for decision in made])


@settings(max_examples=8)
@given(cuts=st.sets(st.integers(1, 639), max_size=12))
def test_any_chunking_gives_the_offline_probabilities(decoder, x, cuts):
    edges = [0, *sorted(cuts), 640]
    made = list(decisions(decoder, chunks(x, edges), replace(PLAIN, step=1 / 128)))
    ends = np.array([edge for edge in edges if edge >= 256])
    assert [round(decision.time * 128) + 1 for decision in made] == ends.tolist()
    offline = decoder.predict_proba(x[:, :640], stride=1 / 128)
    np.testing.assert_allclose(probabilities(made), offline[ends - 256], atol=1e-5)


def test_smoothing_and_threshold_follow_their_formulas(decoder, x):
    expected = probabilities(decisions(decoder, chunks(x), PLAIN))
    for row in range(1, len(expected)):
        expected[row] += np.exp(-0.25 / 0.5) * (expected[row - 1] - expected[row])
    threshold = np.sort(expected.max(1))[15:17].mean()
    made = list(decisions(decoder, chunks(x), Policy(0.25, 0.5, threshold)))
    np.testing.assert_allclose(probabilities(made), expected)
    classes = [decoder.classes[p.argmax()] if p.max() > threshold else None for p in expected]
    assert [decision.predicted for decision in made] == classes
    assert [decision.status for decision in made].count("unsure") == 16


def test_a_stream_at_another_rate_is_resampled(decoder, files):
    fast = files.raw.copy().resample(256, verbose="ERROR").get_data(units="uV")[:, :2560]
    offline = decoder.predict_proba(fast, sfreq=256, stride=0.25)
    found = probabilities(decisions(decoder, chunks(fast, sfreq=256.0), PLAIN))
    assert abs(found - offline).max() < 0.1 * offline[:, 0].std()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_bad_samples_are_bridged_or_abstained_on_and_then_forgotten(decoder, x, bad):
    clean, damaged = probabilities(decisions(decoder, chunks(x), PLAIN)), x.copy()
    damaged[0, :2] = damaged[1, 300] = damaged[:, 512:576] = bad
    made = list(decisions(decoder, chunks(damaged), PLAIN))
    assert [d.time // 0.25 for d in made if d.status == "missing"] == list(range(16, 25))
    assert all(d.predicted is None for d in made if d.status == "missing")
    np.testing.assert_allclose(probabilities(made[:9]), clean[:9], atol=0.02)
    np.testing.assert_allclose(probabilities(made[-3:]), clean[-3:], atol=1e-3)


def test_a_dead_channel_never_gives_a_decision(decoder, x):
    dead = np.where(np.arange(4)[:, None] == 2, np.nan, x)
    assert {d.status for d in decisions(decoder, chunks(dead), PLAIN)} == {"missing"}


@pytest.mark.parametrize(("start", "silences"), [(6.0, 0), (-100.0, 0), (5.0, 3)])
def test_no_window_spans_a_gap(decoder, x, start, silences):
    policy, nothing = Policy(0.25, 0.5, 0), Chunk(x[:, :0], np.empty(0), 128.0)
    after = list(chunks(x[:, 640:] + 500, start=start))
    made = list(decisions(decoder, [*chunks(x[:, :640]), *[nothing] * silences, *after], policy))
    assert [d.status for d in made] == ["decided"] * 13 + ["gap"] + ["decided"] * 13
    afresh = probabilities(decisions(decoder, after, policy))
    np.testing.assert_array_equal(probabilities(made[14:]), afresh)


def test_a_wrong_unit_is_reported_once(decoder, x, caplog):
    list(decisions(decoder, chunks(x / 1e6), PLAIN))
    assert caplog.text.count("1,000,000 times too small") == 1


def test_a_slow_reader_gets_the_newest_signal_and_no_backlog(decoder, files, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(replay, "time", clock := Clock())
    lags = []
    for decision in decisions(decoder, replay.replay(decoder, files.first, {}, 0.25, 1), PLAIN):
        lags.append(clock.now - decision.time)
        clock.sleep(3)
    assert len(lags) == 34
    assert 0 < min(lags) <= max(lags[:-1]) < 2 / 128


def test_the_command_replays_a_recording_as_json_lines(run, decoder, files, cli):
    options = "--speed", "inf", "--step", 2, "--smoothing", 0, "--threshold", 0
    result = cli("stream", run.run_dir, "--replay", files.first, *options)
    lines = [json.loads(line) for line in result.out.splitlines()]
    offline = decoder.predict_table(files.first, stride=2)
    assert result.status == 0 and result.err.startswith(
        "Decisions: 49 decided\nScores against the 16 cues"
    )
    assert [line["predicted"] for line in lines] == offline["predicted"].tolist()
    found = [line["probabilities"]["left"] for line in lines]
    np.testing.assert_allclose(found, offline["p_left"], atol=1e-5)


def test_a_duration_ends_it_early(run, files, cli):
    result = cli("stream", run.run_dir, "--replay", files.first, "--duration", 0.05)
    assert (result.status, result.out, "No decision" in result.err) == (0, "", True)


def test_a_filter_that_looks_ahead_gets_a_warning(decoder, files, cli, tmp_path):
    band = decoder.continuous[1] | {"causal": False}
    replace(decoder, continuous=[band]).save(tmp_path / "decoder.pt")
    result = cli("stream", tmp_path, "--replay", files.first, "--speed", "inf", "--step", 50)
    assert (result.status, "preprocess.causal=true" in result.err) == (0, True)


def test_mistakes_are_named(run, aligning_run, files, cli):
    play = "--replay", files.first
    for arguments, message in [
        ((run.run_dir,), "either --lsl"),
        ((run.run_dir, *play, "--step", 0), "--step"),
        ((run.run_dir, *play, "--threshold", "nan"), "--threshold"),
        ((run.run_dir, *play, "data.tmin=1"), "does not apply to a replay"),
        ((run.run_dir, "--replay", "nothing.edf"), "no file or folder"),
        ((aligning_run.run_dir, *play), "adapts to a whole session"),
    ]:
        result = cli("stream", *arguments)
        assert (result.status, result.out, message in result.err) == (2, "", True)


@pytest.mark.parametrize(("scale", "is_noted"), [(1, False), (1000, True)])
def test_one_wild_first_sample_is_not_taken_for_a_wrong_unit(decoder, scale, is_noted):
    signal = np.random.default_rng(0).normal(0, 15 * scale, (len(decoder.channels), 128))
    signal[:, 0] = 2e5
    assert bool(amplitude_notes(signal, decoder.continuous)) == is_noted
