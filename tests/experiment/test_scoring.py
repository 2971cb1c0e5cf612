"""The stored predictions are those of the right decoder, used as its user would."""

import numpy as np

import mi_lightning as mi
from mi_lightning.data.load import load

CHANCES = ["p_left_hand", "p_right_hand"]


def test_each_seed_has_its_own_decoder_which_aligns_each_test_session_apart(tiny):
    options = "data.subjects=1 data.n_sessions=3 protocol.test_sessions=[2,3] seeds=[0,1]"
    run = mi.run([*tiny, *options.split(), "preprocess=align_transductive"])
    trials, table = (
        load(run.config.data, run.config.preprocess.steps_before_cutting),
        run.predictions,
    )
    for fit in run.fits:
        decoder = mi.Decoder.load(fit.decoder_path)
        for session in "23":
            rows = table[(table["seed"] == fit.seed) & (table["session"] == session)]
            expected = decoder.decode_cut_trials(trials.x[trials.table["session"] == session])
            np.testing.assert_allclose(rows[CHANCES], expected, atol=1e-6)
    assert list("p_" + table["predicted"]) == list(table[CHANCES].idxmax(axis=1))
    assert not np.allclose(*(rows[CHANCES] for _, rows in table.groupby("seed")))
