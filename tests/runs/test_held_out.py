import shutil

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.analysis.audit.report import _reload_trials_and_folds
from mi_lightning.config.compose import compose
from mi_lightning.experiment.run import start_run
from tests.noise import write_noise

pytestmark = pytest.mark.usefixtures("unreported")


def test_a_tuned_fit_s_trials_are_found_again_after_the_data_has_moved():
    data = [*write_noise("noise", sessions=2, runs=2, streaks=6, length=1), "data.tmax=1"]
    search = "sweep.sampler=grid", "sweep.space={data.tmax:[2]}", "launcher.workers=1"
    run = start_run(compose([*data, *search, "model=csp_lda", "protocol=cross_session"]))
    shutil.move("noise", "moved")
    held_out = run.held_out(run.fits[0], "moved")
    x = held_out.trials.x[held_out.rows]
    assert x.shape[-1] == _reload_trials_and_folds(run, "moved").trials.x.shape[-1] == 200
    again = held_out.decoder.decode_cut_trials(x)[:, 0]
    np.testing.assert_allclose(again, run.predictions["p_left"], atol=1e-6)

    write_noise("other", seed=1, sessions=2, runs=2, streaks=6, length=1)
    with pytest.raises(mi.UserError, match="not what this run was trained on"):
        run.held_out(run.fits[0], "other")
