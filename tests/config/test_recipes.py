"""Every shipped recipe and ablation row trains, and every search is sound."""

from dataclasses import replace

import numpy as np
import pytest

from mi_lightning.config import presets
from mi_lightning.config.compose import compose
from mi_lightning.experiment.grid import ablation_rows
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.search.design import design_search
from mi_lightning.training.fit import fit_decoder

SMALL = (
    "data=simulated data.n_subjects=4 data.n_trials=8 data.n_channels=4 data.tmax=2 "
    "trainer.max_epochs=1"
)


@pytest.mark.parametrize("recipe", presets.choices("experiment"))
def test_a_recipe_trains(recipe):
    overrides = [
        f"experiment={recipe}",
        *SMALL.split(),
        "trainer.limit_train_batches=1",
        "optim.batch_size=4",
    ]
    plan = make_plan(compose(overrides + ["pretrain.epochs=1"] * bool(compose(overrides).pretrain)))
    fold = plan.folds[0]
    decoder = fit_decoder(plan.config, plan.trials, replace(fold.blind(), val=fold.val[:4]), 0)
    np.testing.assert_allclose(decoder.decode_cut(plan.trials.x[fold.test[:4]]).sum(1), 1)


@pytest.mark.parametrize("path", sorted(presets.SWEEPS.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_sweep_is_sound(path):
    config = compose([str(path), *SMALL.split()])
    if config.sweep.space:
        assert design_search(make_plan(config)).n_tasks >= (config.sweep.n_trials or 2)
    else:
        rows = [
            make_plan(row).config.model_copy(update={"name": None}) for row in ablation_rows(config)
        ]
        assert len({row.model_dump_json() for row in rows}) == len(config.sweep.rows)
