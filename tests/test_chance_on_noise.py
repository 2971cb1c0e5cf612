"""On pure noise, every valid combination of options scores at chance, or says why it does not.

MI_TEST_NOISE_CASES sets how many seeded combinations are tried. Add `-s` to see each outcome.
"""

import os
import random

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.run import start_run
from mi_lightning.runs.folder import caution_marks
from tests.noise import MEMORISER, write_noise

pytestmark = pytest.mark.usefixtures("unreported")
N_CASES = int(os.environ.get("MI_TEST_NOISE_CASES", 4))
MOST_STANDARD_ERRORS = 4
TRAINING = ["trainer.max_epochs=4", "optim.lr=0.01", "optim.batch_size=32", "launcher.workers=1"]
PROTOCOLS = [
    "protocol=cross_session",
    "protocol=within_session protocol.n_splits=2",
    "protocol=within_session protocol.split=by_run",
    "protocol=within_session protocol.split=chronological protocol.test_fraction=0.4",
    "protocol=within_session protocol.n_splits=1 protocol.test_fraction=0.4",
    "protocol=loso",
    "protocol=l2so protocol.val_fraction=0",
    "protocol=subject_split",
]
WINDOWS = [
    "data.tmax=1",
    "data.tmax=6",
    "data.tmax=4 data.window=2 data.stride=0.5",
    "data.tmax=3 data.window=1",
    "data.tmax=1 data.rest=rest",
]
PRETRAININGS = [
    "pretrain=none",
    "pretrain=pooled pretrain.epochs=4",
    "pretrain=others pretrain.epochs=4",
    "pretrain=others pretrain.epochs=4 pretrain.calibration_trials=8",
    "pretrain=pooled pretrain.epochs=4 protocol.calibration_trials=0",
    "pretrain=decoder pretrain.path=start",
    "pretrain=datasets pretrain.epochs=4 pretrain.data=[{path:other}]",
]
ALIGNMENTS = ["", ",align_transductive", ",align_causal"]
REFUSALS = (
    *("would test", "too few", "already trains on the other subjects", "has only"),
    *("would have no training trial", "is used as it is", "No gap between"),
)
SPACES = [None, None, "data.tmax:[4,6]", f"model:[tangent_space,{MEMORISER}]", "data.tmin:[0,0.5]"]


def draw_overrides(rng):
    """Options that the schema accepts together. The data may still make `train` refuse them."""
    while True:
        options = [rng.choice(PROTOCOLS), rng.choice(WINDOWS), rng.choice(PRETRAININGS)]
        options += [
            rng.choice(["model=csp_lda", "model=tangent_space", *[f"model={MEMORISER}"] * 2]),
            rng.choice(["adapt=none", "adapt=causal"]),
            rng.choice([f"preprocess=[standard{step}]" for step in ALIGNMENTS]),
            rng.choice(["", "", "protocol.val_fraction=0.25"]),
        ]
        if space := rng.choice(SPACES):
            nested = rng.choice(["null", "null", "false"])
            options += [f"sweep.space={{{space}}} sweep.sampler=grid sweep.nested={nested}"]
        overrides = [*" ".join(options).split(), *TRAINING]
        try:
            compose(overrides)
        except mi.UserError:
            continue
        return overrides


@pytest.mark.parametrize("seed", range(N_CASES))
def test_noise_scores_at_chance_or_the_run_says_why(seed):
    rng = random.Random(seed)
    length, gap = rng.choice([1, 3]), rng.choice([2.0, 7.0])
    layout = {"subjects": 3, "sessions": 2, "runs": 2, "streaks": 12, "length": length, "gap": gap}
    data, overrides = write_noise("noise", seed, **layout), draw_overrides(rng)
    if "pretrain=datasets" in overrides:  # a copy of the tested trials, or someone else's
        write_noise("other", rng.choice([seed, seed + 10**6]), **layout)
    if "pretrain=decoder" in overrides:
        # It has learnt either the very trials that will be tested, or someone else's.
        learnt = rng.choice([data, write_noise("other", seed + 10**6, **layout)])
        window = [text for text in overrides if text.startswith("data.")]
        first = [f"model={MEMORISER}", "protocol=final", "run_dir=start"]
        mi.run([*learnt, *window, *TRAINING, *first])
    try:
        run = start_run(compose([*data, *overrides]))
    except mi.UserError as error:
        print(f"\nrefused: {error}")
        assert any(cause in str(error) for cause in REFUSALS)
        return
    rows = run.predictions.drop_duplicates(["subject", "session", "trial"])
    rows_per_streak = run.about["data"]["n_trials"] / (3 * 2 * 2 * 12)
    standard_error = 0.5 / np.sqrt(len(rows) / rows_per_streak)
    accuracy = run.metrics["balanced_accuracy"]["mean"]
    excuses = [*run.summary["confounds"], *({"optimistic"} & set(caution_marks(run.summary)))]
    print(f"\n{'excused' if excuses else 'scored'}: {accuracy:.3f} {standard_error:.3f}")
    assert (
        excuses
        or accuracy < 1 / len(run.about["data"]["classes"]) + MOST_STANDARD_ERRORS * standard_error
    ), overrides
