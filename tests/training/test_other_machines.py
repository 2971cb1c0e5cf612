"""What a first run on a GPU machine or a pretrained network needs, as far as a CPU shows it."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.resume import resume
from mi_lightning.training.optimizers import make_optimizers

ROOT = Path(__file__).parents[2]


class Wrapper(mi.Network):
    """Its body arrives in eval mode, as `from_pretrained` gives one."""

    def __init__(self, n_chans, n_outputs, stays_frozen=False):
        super().__init__()
        self.body, self.stays_frozen = nn.BatchNorm1d(n_chans).eval(), stays_frozen
        self.n_features, self.head = n_chans, nn.Linear(n_chans, n_outputs)

    def features(self, x):
        return self.body(x).square().mean(2)

    def train(self, mode=True):
        super().train(mode)
        self.body.train(mode and not self.stays_frozen)
        return self


def test_a_body_that_arrives_in_eval_mode_trains_and_one_that_stays_so_is_reported(
    tiny, unreported
):
    def n_batches(*overrides):
        run = mi.run([*tiny, "data.subjects=1", f"model={__name__}.Wrapper", *overrides])
        network = mi.Decoder.load(run.run_dir, trust_code=True).model.network
        return next(v for k, v in network.state_dict().items() if k.endswith("num_batches_tracked"))

    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="lightning")
        assert n_batches() > 0 and n_batches("protocol.val_fraction=0.3") > 0
    with pytest.warns(match="in eval mode"):
        assert n_batches("model.stays_frozen=true") == 0


@pytest.mark.parametrize(
    ("precision", "clips", "fused"),
    [("32-true", True, True), ("16-mixed", False, True), ("bf16-mixed", True, None)],
)
def test_adam_is_fused_unless_mixed_gradients_are_clipped(precision, clips, fused):
    optimizer = make_optimizers(compose([]).optim, [nn.Parameter(torch.ones(1))], precision, clips)
    assert optimizer.defaults["fused"] is fused


def test_a_run_resumes_on_another_device_with_a_note(tiny, unreported):
    run = mi.run([*tiny, "data.subjects=1"])
    shutil.rmtree(run.fits[0].path)
    notes = resume(run.run_dir, ["trainer.accelerator=cpu"]).summary["notes"]
    assert any("trainer.accelerator=cpu in place of auto" in note for note in notes)


HANGING_RANK = """
import os, sys, time, torch
from mi_lightning.training import ranks
ranks.join_process_group(sys.argv[1])
if ranks.rank() == 0:
    time.sleep(7)  # as if it were cutting the data
print(ranks.broadcast_from_rank_zero("waited"), flush=True)
time.sleep(60) if ranks.rank() == 0 else ranks.sum_over_ranks(torch.ones(1))
"""


@pytest.mark.slow
def test_a_rank_waits_long_for_the_first_but_not_in_a_step(tmp_path):
    shared = {"WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo", "MI_LIGHTNING_RANK_MINUTES": "0.09"}
    command = [sys.executable, "-c", HANGING_RANK, (tmp_path / "meeting").as_uri()]
    first, second = (
        subprocess.Popen(
            command,
            env=os.environ | shared | {"RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in "01"
    )
    said = second.communicate(timeout=55)[0]
    first.kill()
    first.communicate()
    assert second.returncode and "waited" in said and "Timed out" in said


def test_make_names_an_old_python_and_does_not_keep_its_environment(tmp_path):
    (tmp_path / "benchmarks").mkdir()
    for name in ("requirements.txt", "pyproject.toml", "benchmarks/bench.mk"):
        (tmp_path / name).touch()
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/python").symlink_to(shutil.which("false"))
    stand_in = tmp_path / "new-python"  # its environment's Python succeeds at anything
    true = shutil.which("true")
    stand_in.write_text(f'#!/bin/sh\n[ "$1" = -c ] || ln -sf {true} .venv/bin/python\n')
    stand_in.chmod(0o755)

    def make(python):
        command = ["make", "setup", f"PYTHON={python}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "false is not Python 3.11 or later" in make("false").stderr
    assert make(stand_in).returncode == 0 and (tmp_path / ".venv/.ready").exists()
