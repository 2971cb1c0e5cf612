import json

import numpy as np
import pandas as pd
import pytest
import torch

import mi_lightning as mi
from mi_lightning.data.load import load
from mi_lightning.runs.folder import Run
from tests.probes import command


def test_a_run_folder_holds_what_the_interface_promises(tiny, tmp_path):
    run = mi.run([*tiny, "seeds=[0,1]", "run_dir=my runs/é"])
    folder = tmp_path / "my runs/é"
    table = pd.read_csv(folder / "predictions.csv")
    assert (
        " ".join(table)
        == "subject session trial fold seed label predicted p_left_hand p_right_hand"
    )
    assert table["trial"].tolist() == list(range(12)) * 4 and set(table["session"]) == {2}
    accuracy = (table["label"] == table["predicted"]).groupby(table["subject"]).mean()
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["metrics"]["accuracy"] == pytest.approx(
        {"mean": accuracy.mean(), "std": accuracy.std()}
    )
    assert (summary["format_version"], summary["simulated"], summary["transductive"]) == (
        1,
        True,
        False,
    )
    assert summary["selection"] == {"settings": "fixed", "epoch": "last"}
    saved = list(folder.rglob("*.pt"))
    versions = [
        (file.name, torch.load(file, weights_only=True)["format_version"]) for file in saved
    ]
    assert sorted(versions) == [("checkpoint.pt", 2)] * 4 + [("decoder.pt", 3)] * 4
    trials = load(run.config.data, run.config.preprocess.steps_before_cutting)
    decoder = mi.Decoder.load(folder / "folds/subject-1/seed-0/decoder.pt")
    np.testing.assert_allclose(
        decoder.decode_cut_trials(trials.x[12:24]), table.iloc[:12, -2:], atol=1e-6
    )
    again = mi.run([str(folder / "config.yaml")])
    assert again.run_dir.parent == tmp_path / "runs" and again.predictions.equals(run.predictions)
    with pytest.raises(mi.UserError, match="already holds a run"):
        mi.run([*tiny, "run_dir=my runs/é"])


def test_a_network_that_learns_nothing_is_named(tiny):
    def notes(lr):
        run = mi.run([*tiny, "trainer.max_epochs=10", f"optim.lr={lr}"])
        return [note.partition(":")[0] for note in run.summary["notes"] if "did not learn" in note]

    assert notes(1e-9) == ["subject-1 seed 0", "subject-2 seed 0"]
    assert notes(1e-2) == []


def test_a_grid_ends_in_one_table_and_resumes(tiny, capsys, tmp_path):
    status, out, err = command(
        capsys, "train", "-m", "model=eegnet,csp_lda", *tiny, "launcher.workers=1", "run_dir=grid"
    )
    assert status == 0 and "csp_lda is not a network" in err
    assert "eegnet [simulated]" in out and "csp_lda [simulated]" in out
    (tmp_path / "grid/2_csp_lda").rename(tmp_path / "elsewhere")
    assert command(capsys, "train", "--resume", "grid")[:2] == (0, out)


def test_a_final_decoder_has_all_the_data_and_no_score(tiny, capsys):
    status, out, _ = command(capsys, "train", *tiny, "protocol=final", "run_dir=final")
    assert status == 0 and "no test score" in out
    run = Run("final")
    assert run.metrics == {} and not (run.run_dir / "predictions.csv").exists()
    assert run.fits[0].result()["trials"] == {"train": 48, "val": 0, "test": 0, "pretrain": 0}


def test_pooled_pretraining_is_done_once_and_transduction_is_marked(tiny):
    run = mi.run([*tiny, "pretrain=pooled", "pretrain.epochs=1", "preprocess=align_transductive"])
    assert len(list(run.run_dir.glob("fits/*/decoder.pt"))) == 1
    assert run.summary["transductive"] and run.fits[0].result()["trials"]["pretrain"] == 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.tmax=0.1"], "at least 32 samples"),
        (["data.subjects=[7]"], "Choose from: 1, 2"),
        (["launcher.gpus=99"], "the GPUs here are"),
        (["sweep.n_trials=3", "sweep.space={optim.lr:[0.1]}"], "mi-lightning sweep"),
        (["--resume", "nowhere"], "not a run folder"),
    ],
)
def test_a_mistake_ends_in_status_2_and_leaves_no_folder(
    tiny, capsys, tmp_path, arguments, message
):
    status, out, err = command(capsys, "train", *tiny, *arguments)
    assert (status, out) == (2, "") and message in err and "Traceback" not in err
    assert not (tmp_path / "runs").exists()


def test_the_papers_figure_is_shown_only_for_its_set_up(real_data, tiny, tracking_uri):
    overrides = [
        "experiment=cltnet_2b",
        "data=bci2b_mat",
        f"data.path={real_data}/bci2b",
        "data.subjects=4",
    ]
    overrides += [
        "trainer.max_epochs=1",
        "trainer.limit_train_batches=1",
        f"tracking.uri={tracking_uri}",
    ]
    assert mi.run([*overrides, "model=eegnet_pool8"]).summary["paper"]["accuracy"] == pytest.approx(
        0.8617
    )
    classical = mi.run([*overrides, "model=csp_lda"])
    assert classical.summary["paper"] is None and classical.metrics["accuracy"]["mean"] > 0.85
