"""`protocol.calibration_trials`: only the tested person's first trials train, down to none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.search.design import design_search
from mi_lightning.runs.folder import Run
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")
SIZE = "protocol.calibration_trials="


@pytest.mark.parametrize(
    "options",
    [
        "model=csp_lda pretrain=others",
        "pretrain=others protocol=within_session protocol.n_splits=2",
        "pretrain=pooled protocol.val_fraction=0.3",
        "experiment=recommended_rhythms",
    ],
)
def test_a_fold_reads_only_that_many_of_its_person_s_trials_and_tests_the_same(tiny, options):
    Path("mine.yaml").write_text("\n".join(text.replace("=", ": ") for text in options.split()))
    tests, pools = set(), set()
    for count in (0, 4, 6):
        plan = make_plan(compose(["mine.yaml", *tiny, f"{SIZE}{count}"]))
        subjects = plan.trials.table["subject"].to_numpy()
        for fold in plan.folds:
            read = np.unique(np.concatenate([fold.train, fold.val, fold.pretrain]))
            assert (subjects[read] == subjects[fold.test[0]]).sum() == count
        tests.add(repr([fold.test for fold in plan.folds]))
        pools.add(repr([fold.pretrain for fold in plan.folds]))
    assert len(tests) == 1 and (len(pools) == 1 or "csp_lda" in options)


def test_it_gives_what_the_key_of_pretrain_gives(tiny):
    common = [*tiny, "pretrain=others", "pretrain.epochs=1"]
    released = mi.run([*common, "pretrain.calibration_trials=6"])
    assert mi.run([*common, f"{SIZE}6"]).predictions.equals(released.predictions)


def test_with_no_trials_the_decoder_is_the_pretrained_one_and_the_run_can_be_audited(tiny, capsys):
    run = mi.run([*tiny, "pretrain=others", "pretrain.epochs=2", f"{SIZE}0"])
    held_out, (name,) = run.held_out(run.fits[0]), run.fits[0].result()["pretrainings"]
    x = held_out.trials.x[held_out.rows]
    start = mi.Decoder.load(run.pretraining_and_search_dir / name)
    np.testing.assert_array_equal(held_out.decoder.decode_cut_trials(x), start.decode_cut_trials(x))

    saved = [*tiny, "pretrain=decoder", f"pretrain.path={run.fits[0].decoder_path}", f"{SIZE}0"]
    again = mi.run([*saved, "data.subjects=1", "run_dir=again"])
    assert again.predictions.equals(run.predictions.query("subject == '1'"))
    assert command(capsys, "audit", "again")[0] == 0
    with pytest.raises(mi.UserError, match="which this run would test"):
        mi.run([*saved, "data.subjects=2", "protocol.test_sessions=1"])
    with pytest.raises(mi.UserError, match="preprocess must be the same as in its"):
        mi.run([*saved, "data.subjects=1", "preprocess=zscore"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{SIZE}0", "must learn from other data"),
        (f"{SIZE}0 pretrain=pooled data.subjects=1", "more than one subject"),
        (f"{SIZE}4 protocol=loso", "trains on none of the tested person's trials"),
        (f"{SIZE}4 pretrain=others pretrain.calibration_trials=4", "not both"),
        (f"{SIZE}13 model=csp_lda", "protocol.calibration_trials=13, but subject-1 has only 12"),
    ],
)
def test_a_size_that_cannot_be_had_is_refused(tiny, overrides, message):
    with pytest.raises(mi.UserError, match=message):
        mi.run([*tiny, *overrides.split()])


def test_sweep_m_gives_every_combination_the_same_search(tiny, capsys):
    axes = "model=csp_lda,tangent_space", f"{SIZE}8,12"
    options = [*tiny, "data.subjects=1", "launcher.workers=1", "run_dir=study"]
    status, out, err = command(capsys, "sweep", "-m", "shrinkage", *axes, *options)
    assert status == 0 and "Search 4 of 4" in err and out.count("Chosen for") == 4
    runs = [Run(path.parent) for path in sorted(Path("study").glob("*/best.yaml"))]
    tried = {tuple(pd.read_csv(r.run_dir / "trials.csv")["params_model.shrinkage"]) for r in runs}
    assert len(runs) == 4 and [len(values) for values in tried] == [3]
    assert [run.fits[0].result()["trials"]["train"] for run in runs] == [8, 12, 8, 12]

    expected = runs[3].predictions
    runs[3].fits[0].result_path.unlink()
    assert command(capsys, "sweep", "--resume", "study")[0] == 0
    assert Run(runs[3].run_dir).predictions.equals(expected)


def test_a_search_never_reads_the_trials_that_calibration_withholds(tiny):
    options = "data.n_subjects=3", "pretrain=pooled", "protocol=within_session", f"{SIZE}0"
    single = "protocol.n_splits=1", "protocol.test_fraction=0.5"
    plan = make_plan(
        compose([*tiny, *options, *single, "sweep.space={optim.lr:[1]}", "sweep.n_trials=1"])
    )
    search, subjects = design_search(plan), plan.trials.table["subject"].to_numpy()
    for name, (fold,) in search.folds_by_study.items():
        (inner,) = search.validation_folds_for(name)
        assert len(inner.pretrain) and not set(inner.pretrain) & set(inner.val)
        assert subjects[fold.test[0]] not in subjects[[*inner.train, *inner.val, *inner.pretrain]]
