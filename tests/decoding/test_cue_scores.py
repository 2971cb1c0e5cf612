"""Commands and their scores, on probabilities that are written out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from mi_lightning.decoding.commands import Policy, Trigger
from mi_lightning.decoding.cue_scores import Counts, CuePeriod, Trace
from mi_lightning.decoding.live import Decision

CLASSES = ("left", "right", "rest")


def trace_of(letters, *periods):
    """A decision each second from 1 on: l or r with 0.9, a dot for rest, and x for no signal."""
    trace = Trace(SimpleNamespace(classes=CLASSES, seconds=4.0, rest="rest"))
    trace.cue_periods = [CuePeriod(*period) for period in periods]
    for time, letter in enumerate(letters, 1):
        probabilities = None if letter == "x" else np.eye(3)["lr.".index(letter)] * 0.85 + 0.05
        trace.add(Decision(time, "decided", None, probabilities))
    return trace


def activations(letters, **options):
    policy = Policy(**{"step": 1, "smoothing": 0, "threshold": 0.6} | options)
    return trace_of(letters).find_commands(policy)[0].tolist()


def test_a_held_command_counts_once_a_window_and_dwell_and_refractory_thin_them():
    letters = "l.llllllrr.llxll"
    assert activations(letters) == [0, 2, 6, 8, 11, 14]
    assert activations(letters, threshold=0.95) == []
    assert activations(letters, dwell=2) == [4]
    assert activations(letters, refractory=3) == [0, 3, 6, 9, 12, 15]


@given(st.integers(0, 999), st.floats(0, 1), st.floats(0, 2))
def test_every_command_has_dwelt_and_keeps_its_distance(seed, dwell, refractory):
    rng, times = np.random.default_rng(seed), np.arange(300) / 10
    best, sure = np.repeat(rng.integers(0, 3, 30), 10), rng.uniform(0.58, 1, 300)
    trigger = Trigger(Policy(0.1, 0, 0.6, dwell, refractory), rest=2)
    sent = np.flatnonzero(
        [trigger.update(*row) == "decided" for row in zip(times, best, sure, strict=True)]
    )
    assert (np.diff(times[sent]) > refractory - 1e-5).all()
    for step in sent:
        before = (times <= times[step]) & (times > times[step] - dwell + 1e-5)
        assert (
            best[step] != 2 and (best[before] == best[step]).all() and (sure[before] >= 0.6).all()
        )


def test_each_figure_is_what_counting_by_hand_gives():
    #          1234567890123456789012345678901234567890
    letters = "r...llll.l......rl......xxr............."
    cues = [
        (3, 6, "left"),
        (15, 18, "left"),
        (24, 27, "right"),
        (31, 34, "right"),
        (36, 39, "rest"),
    ]
    counts, _ = trace_of(letters, *cues).count(Policy(1, 0, 0.6))
    # The command at 10 s is the tail of the first answer. The one at 1 s is false.
    assert counts == Counts(4, 2, 1, 1, rest_seconds=21, seconds=38, latencies=[2, 3])
    scores = counts.scores(2)
    assert (scores["hit_rate"], scores["wrong_rate"]) == (0.5, 0.25)
    assert scores["false_per_minute"] == 60 / 21
    bits = 1 - entropy([2, 1], base=2)
    assert (scores["latency"], scores["bits_per_minute"]) == (
        2.5,
        pytest.approx(60 * 3 * bits / 38),
    )
    assert counts.scores(1)["bits_per_minute"] is None


def test_a_short_pause_still_leaves_some_rest():
    cues = [(start, start + 4, "left") for start in range(0, 60, 6)]
    assert trace_of("." * 54, *cues).count(Policy(1, 0, 0.6))[0].rest_seconds == 9


def test_commands_that_ignore_the_cues_score_their_own_chance():
    rng = np.random.default_rng(0)
    cues = [(time, time + 4, rng.choice(CLASSES[:2])) for time in range(5, 9990, 12)]
    letters = "".join(rng.choice([*"lr."], 10_000, p=[0.1, 0.1, 0.8]))
    scores, chance = (c.scores(2) for c in trace_of(letters, *cues).count(Policy(1, 0, 0.6)))
    assert chance["hit_rate"] == pytest.approx((1 - 0.8**6) / 2, abs=0.02)
    assert scores["hit_rate"] == pytest.approx(chance["hit_rate"], abs=0.04)
