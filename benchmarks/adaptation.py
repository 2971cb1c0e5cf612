"""What adapting gains or costs as the test trials' order and balance change.

python benchmarks/adaptation.py RUN_DIR

The run is a finished one of two classes, trained with adapt=causal. Labels only arrange the trials.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from mi_lightning.analysis.statistics import t_interval
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.experiment.plan import make_plan
from mi_lightning.runs.folder import Run


def arrangements(y: np.ndarray, major: int) -> dict[str, np.ndarray]:
    many, few = np.flatnonzero(y == major), np.flatnonzero(y != major)

    def thinned(share: float) -> np.ndarray:
        kept = np.random.default_rng(0).permutation(few)[: round(len(many) * (1 - share) / share)]
        return np.union1d(many, kept)

    return {
        "As stored": np.arange(len(y)),
        "One class, then the other": np.concatenate([many, few]),
        "75% of one class": thinned(0.75),
        "90% of one class": thinned(0.9),
        "Only one class": many,
    }


def main(run: Run) -> None:
    plan, scores = make_plan(run.config), []
    tests = {fold.name: fold.test for fold in plan.folds}
    for fit in run.fits:
        decoder, rows = Decoder.load(fit.decoder_path), tests[fit.fold]
        x, y = plan.trials.x[rows], plan.trials.y[rows]
        sides = replace(decoder, adapt=None), decoder
        for name, at in [*arrangements(y, 0).items(), *arrangements(y, 1).items()]:
            right = [100 * (side.decode_cut(x[at]).argmax(1) == y[at]).mean() for side in sides]
            scores.append([name, fit.fold, *right])
    table = pd.DataFrame(scores, columns=["trials", "fold", "without", "adapting"])
    print("| Test trials | Without | Adapting | Gain |\n|---|--:|--:|--:|")
    for name, part in table.groupby("trials", sort=False):
        means = part.groupby("fold")[["without", "adapting"]].mean()
        low, high = t_interval((means["adapting"] - means["without"]).to_numpy(), -100, 100)
        without, adapting = means.mean()
        gain = f"{adapting - without:+.1f} ({low:.1f} to {high:.1f})"
        print(f"| {name} | {without:.1f} | {adapting:.1f} | {gain} |")


if __name__ == "__main__":
    main(Run(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__))
