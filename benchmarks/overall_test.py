"""How often the overall test of `compare` finds a difference, beside MOABB's meta-analysis.

python benchmarks/overall_test.py [STUDIES]

Each study has three data sets, of 9, 5 and 3 subjects. A subject's score is the share of test
trials that are right, given an ability that both methods share and a part that is each one's own.
"""

import sys

import numpy as np
import pandas as pd
from moabb.analysis.meta_analysis import combine_pvalues, compute_pvals_perm

from mi_lightning.analysis import statistics as st

SETS = [(9, 288), (5, 120), (3, 40)]  # the numbers of subjects and of test trials
N_PEOPLE = sum(n_subjects for n_subjects, _ in SETS)
MOST_FOR_MOABB = 1000  # studies, since it is slow
# The true gain, how far the gain varies between sets, and the number of tasks of the first set.
CASES = {
    "No difference": (0, 0, 1),
    "No difference; the first set in two tasks": (0, 0, 2),
    "No difference on average; sets differ by 2 points (SD)": (0, 0.02, 1),
    "A gain of 3 points": (0.03, 0, 1),
}


def simulate(rng: np.random.Generator, gain: float, spread: float, n_tasks: int) -> np.ndarray:
    """(task, person): one method's accuracy minus the other's, or NaN."""
    rows, first = [], 0
    for number, (n_subjects, n_trials) in enumerate(SETS):
        chances = rng.uniform(0.55, 0.85, n_subjects) + rng.normal(0, 0.03, (2, n_subjects))
        chances[0] += rng.normal(gain, spread)
        for _ in range(n_tasks if number == 0 else 1):
            a, b = rng.binomial(n_trials, chances.clip(0, 1)) / n_trials
            rows.append(np.full(N_PEOPLE, np.nan))
            rows[-1][first : first + n_subjects] = a - b
        first += n_subjects
    return np.array(rows)


def p_of_moabb(gaps: np.ndarray) -> float:
    """Its one-sided tests of each task, joined by Stouffer's method. The smaller is doubled."""
    tasks = [row[np.isfinite(row)] for row in gaps]
    p = np.array([compute_pvals_perm(pd.DataFrame({"a": gap, "b": 0.0})) for gap in tasks])
    sizes = np.array([len(gap) for gap in tasks])
    return 2 * min(combine_pvalues(p[:, 0, 1], sizes), combine_pvalues(p[:, 1, 0], sizes))


def main(n_studies: int) -> None:
    for seed, (name, case) in enumerate(CASES.items()):
        rng = np.random.default_rng(seed)
        studies = [simulate(rng, *case) for _ in range(n_studies)]
        ours = np.array([st.wilcoxon(st.mean_by_person(gaps)).p for gaps in studies]) < st.ALPHA
        theirs = np.array([p_of_moabb(gaps) for gaps in studies[:MOST_FOR_MOABB]]) < st.ALPHA
        agreement = np.mean(ours[: len(theirs)] == theirs)
        print(
            f"{name}: compare {ours.mean():.1%}, MOABB {theirs.mean():.1%}, "
            f"the same decision in {agreement:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 4000)
