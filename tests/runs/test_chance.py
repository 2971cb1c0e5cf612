import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mi_lightning.runs.chance import against_chance, chance_levels, p_of_guessing


def rows(labels, predicted, subject="1", seed=0):
    columns = {"label": list(labels), "predicted": list(predicted), "trial": range(len(labels))}
    return pd.DataFrame(columns).assign(subject=subject, session="1", seed=seed)


def test_levels_are_each_subjects_own_and_count_a_trial_once():
    table = pd.concat(
        [rows("aaab", "aaab", "10"), rows("aaab", "bbbb", "10", 1), rows("abc", "abb", "2")]
    )
    levels = chance_levels(table)
    assert list(levels.index) == ["2", "10"]
    assert levels.to_numpy() == pytest.approx(np.array([[3, 1 / 3, 1 / 3], [4, 0.75, 0.5]]))
    chance = against_chance(table)
    assert chance.unbalanced and chance.constant == {"10": "b"}
    assert not against_chance(rows("ab" * 22 + "a", "ba" * 22 + "a")).cautions("It", 0.5)


def test_the_p_value_is_the_binomial_one_and_seeds_do_not_lower_it():
    labels = "abc" * 400
    table = rows(labels, labels[:429] + "bca" * 257)
    assert p_of_guessing(table) == pytest.approx(stats.binom.sf(428.5, 1200, 1 / 3), abs=0.004)
    assert p_of_guessing(pd.concat([table, table.assign(seed=1)])) == p_of_guessing(table)


def test_favouring_the_commonest_class_seldom_passes_for_skill():
    rng = np.random.default_rng(0)
    guesses = (rng.choice(["a", "b"], 100, p=[p, 1 - p]) for p in [0.5, 0.9, 0.99] * 20)
    assert sum(p_of_guessing(rows("a" * 90 + "b" * 10, guess)) < 0.05 for guess in guesses) <= 4
