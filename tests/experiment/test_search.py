from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.fits import obtain
from mi_lightning.experiment.launchers.task import InlineLauncher
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start_run
from mi_lightning.experiment.search import scoring
from mi_lightning.runs.folder import Run
from tests.probes import command, mlflow_runs, probe

RATES = "sweep.space={optim.lr:{low:1e-4,high:0.1,log:true}}"


def sweep(*overrides):
    return start_run(compose(["launcher.workers=1", *overrides]))


def trials_of(run):
    return pd.read_csv(run.run_dir / "trials.csv")


def test_a_search_from_file_to_winner(tiny, capsys):
    Path("mine.yaml").write_text(
        "sweep:\n  n_trials: 9\n  space:\n    optim.lr: {low: 1e-3, high: 0.1, log: true}\n"
        "    model.filters: {low: 2, high: 4}\n    augment: [[], [sr]]\n"
        "    optim.batch_size: [64]\n"
    )
    status, out, err = command(
        capsys, "sweep", "mine.yaml", *tiny, "sweep.n_trials=4", "launcher.workers=1", "run_dir=run"
    )
    assert status == 0 and "up to 10 fits" in err and "shared search" in out
    run = Run("run")
    table = trials_of(run)
    assert (
        "because you have set them: optim.batch_size" in err
        and "params_optim.batch_size" not in table
    )
    assert table["state"].isin(["COMPLETE", "PRUNED"]).sum() == len(table) == 4
    winner = table.loc[table["value"].where(table["state"] == "COMPLETE").idxmax()]
    again = mi.run(["run/best.yaml"])
    assert again.config.optim.lr == pytest.approx(winner["params_optim.lr"])
    assert again.predictions.equals(run.predictions)
    assert Path("run/history.png").exists() and Path("run/importance.png").exists()
    children = [child for child in mlflow_runs(run)[2] if child.data.tags["kind"] == "trial"]
    rates = sorted(float(child.data.params["optim.lr"]) for child in children)
    assert rates == pytest.approx(sorted(table["params_optim.lr"]))


def test_a_nested_search_ignores_each_folds_test_subject(tiny, tracking_uri):
    def search(flip):
        for subject in (1, 2, 3):
            rng, labels = np.random.default_rng(subject), np.arange(16) % 2
            x = 10 * rng.standard_normal((250, 3, 16))
            x[:, 0] *= 1 + 0.2 * labels
            savemat(
                f"B0{subject}T.mat", {"data": x, "label": 1 + (labels ^ (flip and subject == 1))}
            )
        space = [
            "sweep.space={model.shrinkage:{low:0.0,high:0.9}}",
            "sweep.n_trials=3",
            "sweep.metric=loss",
        ]
        data = [
            "data=bci2b_mat",
            "data.path=.",
            "protocol=loso",
            "model=csp_lda",
            "sweep.inner_splits=2",
        ]
        return sweep(*space, *data, f"tracking.uri={tracking_uri}")

    runs = [search(flip) for flip in (False, True)]
    assert runs[0].summary["selection"]["settings"] == "nested search"
    first, second = (trials_of(run).set_index("fold")["value"] for run in runs)
    assert len(first) == 9 and first["subject-1"].equals(second["subject-1"])
    assert not first["subject-2"].equals(second["subject-2"])
    assert runs[0].fold_config("subject-1") == runs[1].fold_config("subject-1")
    chances = [run.predictions.query("subject == '1'")["p_left_hand"] for run in runs]
    assert chances[0].equals(chances[1])


@pytest.mark.parametrize("sampler", ["tpe", "gp", "random", "grid"])
def test_an_interrupted_search_goes_on_with_new_settings_to_its_exact_budget(
    tiny, tmp_path, sampler
):
    space = (
        "sweep.space={optim.lr:[0.1,0.01],optim.batch_size:[4,8]}" if sampler == "grid" else RATES
    )
    (tmp_path / "interrupt").touch()
    overrides = [f"sweep.sampler={sampler}", "sweep.n_trials=4", "data.subjects=1", "run_dir=run"]
    with pytest.raises(KeyboardInterrupt):
        sweep(*tiny, *probe(tmp_path), space, *overrides)
    with Path("run/study.log").open("a") as journal:
        journal.write('{"op_code":')  # as a full disk leaves it
    table = trials_of(resume(Path("run")))
    assert (
        table["state"][0] == "FAIL" and table["state"][1:].isin(["COMPLETE", "PRUNED"]).sum() == 4
    )
    assert table["duration"].isna().tolist() == [True] + [False] * 4  # nobody saw the first end
    settings = table.filter(like="params_")[1 if sampler == "grid" else 0 :]  # a grid retries
    assert not settings.duplicated().any()


def requeueing(self, tasks):
    """As an element of a Slurm array does: once it is stopped, all its tasks start again."""
    with suppress(KeyboardInterrupt):
        for task in tasks:
            task()
    for task in tasks:
        task()
        yield task, None


@pytest.mark.parametrize(
    ("stop", "sampler", "n_subjects"), [("requeue", "grid", 2), ("resume", "tpe", 1)]
)
def test_a_stopped_trial_goes_on_from_its_checkpoint(
    tiny, tmp_path, monkeypatch, stop, sampler, n_subjects
):
    monkeypatch.setattr("mi_lightning.runs.tracking.Tracker._log_model", lambda *_: None)
    space = "sweep.space={optim.lr:[0.1,0.01,0.001]}" if sampler == "grid" else RATES
    overrides = [*tiny, space, f"sweep.sampler={sampler}", "sweep.n_trials=3", "sweep.metric=loss"]
    overrides += [f"data.n_subjects={n_subjects}", "optim.batch_size=64"]  # a step an epoch
    overrides += probe(tmp_path, after=1, record=True)
    unbroken = trials_of(sweep(*overrides))
    steps = Path("rank-0").read_text().splitlines()
    Path("rank-0").unlink()

    # Stop in the second epoch of the second trial's last fit.
    scored, predict_rows = [], scoring.predict_rows

    def count_fits(*arguments):
        scored.append(None)
        if len(scored) == 2 * n_subjects - 1:
            Path("interrupt").touch()
        return predict_rows(*arguments)

    monkeypatch.setattr(scoring, "predict_rows", count_fits)
    if stop == "requeue":
        monkeypatch.setattr(InlineLauncher, "run", requeueing)
        run = sweep(*overrides, "run_dir=run", "sweep.storage=sqlite:///study.db")
    else:
        with pytest.raises(KeyboardInterrupt):
            sweep(*overrides, "run_dir=run")
        assert trials_of(Run("run"))["state"].tolist() == ["COMPLETE", "RUNNING"]
        assert len(list(Path("run").rglob("checkpoint.pt"))) == 1  # none of the finished trial
        run = resume(Path("run"))
    columns = ["number", "state", "params_optim.lr", "value"]
    pd.testing.assert_frame_equal(trials_of(run)[columns], unbroken[columns], check_exact=True)
    assert len(Path("rank-0").read_text().splitlines()) == len(steps) + 1  # the one cut short
    assert not list(Path("run/fits").iterdir())


def test_a_search_s_cost_holds_the_work_before_a_stop_but_not_the_wait(tiny, monkeypatch):
    clock, fits, fit_decoder = [0], [], obtain.fit_decoder

    def an_hour_long(*arguments, **options):
        fits.append(None)
        if len(fits) == 2:
            raise KeyboardInterrupt
        clock[0] += 3600
        return fit_decoder(*arguments, **options)

    monkeypatch.setattr(obtain, "fit_decoder", an_hour_long)
    monkeypatch.setattr(obtain, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    search = "model=csp_lda", "sweep.sampler=grid", "sweep.space={model.pairs:[1]}"
    with pytest.raises(KeyboardInterrupt):
        sweep(*tiny, *search, "data.n_subjects=2", "run_dir=run")
    clock[0] += 86400
    assert resume(Path("run")).summary["cost"]["search_seconds"] == 2 * 3600


@pytest.mark.slow
def test_a_killed_worker_costs_no_budget(tiny, tmp_path):
    (tmp_path / "crash").touch()
    options = ["sweep.n_trials=3", "launcher.workers=2", "sweep.storage=sqlite:///study.db"]
    table = trials_of(sweep(*tiny, *probe(tmp_path), RATES, *options))
    assert sorted(table["state"]) == ["COMPLETE"] * 3 + ["FAIL"]


@pytest.mark.slow
def test_two_ranks_stop_together_when_a_trial_is_pruned(tiny, tmp_path):
    # The last rates cannot learn, so they fall behind the median of the first three.
    space = [
        "sweep.space={optim.lr:[0.02,0.021,0.022,1e-9,2e-9]}",
        "sweep.sampler=grid",
        "sweep.metric=loss",
    ]
    learnable = [
        "data.subjects=1",
        "data.n_trials=30",
        "data.erd=1",
        "data.tmax=3",
        "trainer.max_epochs=9",
    ]
    table = trials_of(
        sweep("trainer=ddp", *tiny, *space, *learnable, "model=shallow", "model.filters=4")
    )
    assert table["state"].tolist() == ["COMPLETE"] * 3 + ["PRUNED"] * 2


def test_settings_that_do_not_go_together_are_pruned_with_their_reason(tiny):
    space = "sweep.space={optim.lr:[1e-2,1e-4],optim.min_lr:[1e-3]}"
    table = trials_of(sweep(*tiny, space, "sweep.sampler=grid", "data.subjects=1"))
    assert table["state"].tolist() == ["COMPLETE", "PRUNED"]
    assert "min_lr must not be above" in table["user_attrs_reason"][1]


def test_an_ablation_is_a_run_for_each_row(tiny, capsys):
    status, out, _ = command(
        capsys,
        "sweep",
        "cltnet_ablation",
        "data=simulated",
        *tiny,
        "sweep.n_trials=2",
        "launcher.workers=1",
    )
    assert status == 0 and "no Transformer [simulated]" in out
    assert [Run(path).config.model["depth"] for path in sorted(Path().glob("runs/2*/[12]_*"))] == [
        6,
        0,
    ]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("sweep.space={optim.lrr:[1]}", "Did you mean 'lr'"),
        ("sweep.space={model.dropout:{low:0,high:2}}", "below 1"),
        ("sweep.space={protocol.seed:[1,2]}", "cannot vary protocol.seed"),
        (f"{RATES} sweep.sampler=grid", "needs a list or a step"),
        (f"{RATES} launcher=slurm sweep.storage=sqlite:///x.db", "log file.*PostgreSQL"),
    ],
)
def test_a_bad_search_is_refused_before_it_starts(tiny, overrides, message):
    with pytest.raises(mi.UserError, match=message):
        sweep(*tiny, "sweep.n_trials=2", *overrides.split())
    assert not Path("runs").exists()
