"""What audit says of noise whose classes come in blocks, and what a decoder gains from drift there.

python benchmarks/audit_blocks.py [N_SEEDS]
"""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score

from mi_lightning.analysis.audit.checks import load_trials_and_folds, run_checks
from mi_lightning.analysis.audit.design import TrialsAndFolds
from mi_lightning.config.compose import compose

CHANNELS = ["Fp1", "T7", "C3", "C4"]
WITHIN, ACROSS = "protocol=within_session", "protocol=cross_session"
BY_BLOCK, BY_RUN = f"{WITHIN} protocol.split=by_block", f"{WITHIN} protocol.split=by_run"
# Each word is a run, and each letter a block of so many trials. Every session is the same.
DESIGNS = [
    ("AB AB AB AB", 12, [WITHIN, BY_BLOCK, BY_RUN, ACROSS, "protocol=loso"]),
    ("AB AB", 12, [BY_BLOCK]),
    ("ABC ABC ABC", 8, [WITHIN, BY_BLOCK, ACROSS]),
    ("ABAB ABAB ABAB", 6, [WITHIN, BY_BLOCK, ACROSS]),
    ("ABBA ABBA ABBA", 6, [WITHIN, BY_BLOCK, ACROSS]),
    ("ABABAB ABABAB ABABAB", 4, [BY_BLOCK, ACROSS]),
    ("AB BA AB BA", 12, [WITHIN, BY_BLOCK, ACROSS]),
    ("AB", 36, [WITHIN, ACROSS]),
    ("ABABAB", 12, [WITHIN, BY_BLOCK, ACROSS]),
    ("A B A B", 18, [WITHIN, BY_BLOCK, ACROSS]),
    ("A B B A", 18, [WITHIN, BY_BLOCK, ACROSS]),
    ("A A B B", 18, [WITHIN, BY_RUN, ACROSS]),
]


def write(path: Path, blocks: str, size: int, drift: str, seed: int) -> None:
    """Two subjects with two sessions. The gain of C3 rises within each run, each session or not."""
    rows = [
        (subject, session, run, label)
        for subject in (1, 2)
        for session in (1, 2)
        for run, letters in enumerate(blocks.split(), 1)
        for label in np.repeat(list(letters), size)
    ]
    subject, session, run, y = zip(*rows, strict=True)
    x = np.random.default_rng(seed).normal(0, 10, (len(y), len(CHANNELS), 384))
    if drift != "none":
        period = len(y) // 4 if drift == "session" else len(y) // 4 // len(blocks.split())
        x[:, 2] *= 1 + (np.arange(len(y)) % period / period)[:, None]
    names = {"subject": subject, "session": session, "run": run, "ch_names": CHANNELS}
    np.savez(path, X=x, y=y, sfreq=128, unit="uV", tmin=-1.5, **names)


def decoder_score(design: TrialsAndFolds) -> float:
    """The balanced accuracy of a linear discriminant on the channels' log variances."""
    features, y = np.log(design.trials.x.var(2)), design.trials.y
    true, predicted = [], []
    for fold in design.folds:
        n_classes = len(design.trials.classes)
        model = LinearDiscriminantAnalysis(priors=np.full(n_classes, 1 / n_classes))
        predicted += list(
            model.fit(features[fold.train], y[fold.train]).predict(features[fold.test])
        )
        true += list(y[fold.test])
    return 100 * balanced_accuracy_score(true, predicted)


def report(blocks: str, size: int, protocol: str, n_seeds: int) -> str:
    verdicts, blamed, scores, cured = Counter(), Counter(), {}, []
    for drift in ("none", "run", "session"):
        for seed in range(n_seeds):
            with tempfile.TemporaryDirectory() as os.environ["MI_LIGHTNING_CACHE"]:
                path = Path(os.environ["MI_LIGHTNING_CACHE"], "noise.npz")
                write(path, blocks, size, drift, seed)
                overrides = ["data=files", f"data.path={path}", "data.tmin=0", *protocol.split()]
                design = load_trials_and_folds(compose(overrides))
                findings = run_checks(design).findings
                order = findings.pop("order")
                verdicts[" ".join([order.verdict, *order.overrides])] += 1
                blamed.update(name for name, finding in findings.items() if finding.flagged)
                scores.setdefault(drift, []).append(decoder_score(design))
                if order.overrides and drift != "none":
                    cured.append(
                        decoder_score(load_trials_and_folds(compose(overrides + order.overrides)))
                    )
    decoded = ", ".join(f"{drift} {np.mean(own):.0f}" for drift, own in scores.items())
    after = f"; at most {max(cured):.0f} after the cure" if cured else ""
    return f"{dict(verdicts)}; also flagged {dict(blamed)}; score by drift: {decoded}{after}"


def main(n_seeds: int) -> None:
    for blocks, size, protocols in DESIGNS:
        for protocol in protocols:
            found = report(blocks, size, protocol, n_seeds)
            print(f"{blocks}, {protocol.rpartition('=')[2]}: {found}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
