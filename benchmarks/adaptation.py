"""What adapting gains or costs as the test trials' order and balance change.

python benchmarks/adaptation.py RUN_DIR [stored]

The run is a finished one of two classes, trained with adapt=causal, align_causal or both. Every
column has the run's own weights. Labels only arrange the trials; `stored` leaves them as they are.
"""

import sys
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from mi_lightning.analysis.statistics import t_interval
from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.running_reference import whitening_matrices
from mi_lightning.data.preprocessing.step import Step
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.runs.folder import Run

WITHOUT, AS_TRAINED = "Without adapting", "As trained"


class Frozen(Step):
    """`align_causal` with the training sessions' reference, whatever the new session holds."""

    def __init__(self, step: AlignCausal) -> None:
        self.step, self.matrices = step, whitening_matrices(step.learnt["usual"], step.floor)

    def transform(self, x: np.ndarray) -> np.ndarray:
        return (self.matrices @ self.step.split_bands(x)).sum(axis=1)


def variants(decoder: Decoder, are_all_wanted: bool) -> dict[str, Decoder]:
    def with_alignment(change) -> Decoder:
        steps = [change(s) if isinstance(s, AlignCausal) else s for s in decoder.steps]
        return replace(decoder, steps=steps, adapt=None)

    def changed(step: AlignCausal, **attributes) -> AlignCausal:
        other = copy(step)
        vars(other).update(attributes)
        return other

    def plain(step: AlignCausal) -> AlignCausal:
        return changed(step, learnt=step.learnt | {"effects": 0 * step.learnt["effects"]})

    found = {WITHOUT: with_alignment(Frozen)}
    if decoder.aligns_to_earlier_trials and are_all_wanted:
        found["Aligned by a plain mean"] = with_alignment(plain)
        found["Aligned, prior=20"] = with_alignment(lambda step: changed(step, prior=20))
    if decoder.aligns_to_earlier_trials:
        found["Aligned"] = replace(decoder, adapt=None)
    return found | {AS_TRAINED: decoder}


def arrangements(y: np.ndarray, major: int) -> dict[str, np.ndarray]:
    many, few = np.flatnonzero(y == major), np.flatnonzero(y != major)

    def thinned(share: float) -> np.ndarray:
        kept = np.random.default_rng(0).permutation(few)[: round(len(many) * (1 - share) / share)]
        return np.union1d(many, kept)

    return {
        "One class, then the other": np.concatenate([many, few]),
        "75% of one class": thinned(0.75),
        "90% of one class": thinned(0.9),
        "Only one class": many,
    }


def main(run: Run, rearranges: bool) -> None:
    scores = []
    for fit in run.fits:
        held_out = run.held_out(fit)
        rows = np.sort(held_out.rows)
        x, y = held_out.trials.x[rows], held_out.trials.y[rows]
        orders = [("As stored", np.arange(len(y)))]
        if rearranges:
            orders += [*arrangements(y, 0).items(), *arrangements(y, 1).items()]
        for name, at in orders:
            right = {
                title: 100 * (decoder.decode_cut_trials(x[at]).argmax(1) == y[at]).mean()
                for title, decoder in variants(held_out.decoder, rearranges).items()
            }
            scores.append({"trials": name, "fold": fit.fold, **right})
    table = pd.DataFrame(scores)
    titles = list(table.columns[2:])
    print(f"| Test trials | {' | '.join(titles)} | Gain |\n|---|{'--:|' * (len(titles) + 1)}")
    for name, part in table.groupby("trials", sort=False):
        means = part.groupby("fold")[titles].mean()
        gains = (means[AS_TRAINED] - means[WITHOUT]).to_numpy()
        low, high = t_interval(gains, -100, 100)
        cells = " | ".join(f"{mean:.1f}" for mean in means.mean())
        print(f"| {name} | {cells} | {gains.mean():+.1f} ({low:.1f} to {high:.1f}) |")


if __name__ == "__main__":
    main(Run(sys.argv[1]), sys.argv[2:] != ["stored"]) if sys.argv[1:] else sys.exit(__doc__)
