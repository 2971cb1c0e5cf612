"""Ways to watch a run from a test, and a network that reports on its training or disturbs it."""

import os
import signal
import time
from pathlib import Path

import pytest
import torch
from torch import nn

import mi_lightning as mi
from mi_lightning.cli import main
from mi_lightning.runs import store


class Probe(nn.Module):
    """Files in `folder` steer it, so that a config stays the same across a resume.

    `crash`: the first process to take the file dies. `pause`: wait while it exists.
    `interrupt`: Ctrl-C. Each acts once this network has made `after` training steps.
    """

    def __init__(self, n_chans, n_outputs, folder=None, after=0, record=False):
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv1d(n_chans, 4, 9), nn.BatchNorm1d(4), nn.ELU(), nn.Dropout(0.2),
            nn.AdaptiveAvgPool1d(4), nn.Flatten(),
        )  # fmt: skip
        self.head = nn.Linear(16, n_outputs)
        self.folder, self.after, self.record, self.steps = folder and Path(folder), after, record, 0

    def forward(self, x):
        if self.training and self.folder:
            self.steps += 1
            if self.record:
                self._record(x)
            if self.steps > self.after:
                self._disturb()
        return self.head(self.body(x))

    def _record(self, x):
        state = torch.cat([value.flatten().double() for value in self.state_dict().values()])
        with (self.folder / f"rank-{os.environ.get('RANK', 0)}").open("a") as file:
            print(state.square().sum().item(), x.abs().max().item(), file=file)

    def _disturb(self):
        for name, number in {"crash": signal.SIGKILL, "interrupt": signal.SIGINT}.items():
            try:
                (self.folder / name).unlink()
            except FileNotFoundError:
                continue
            signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
            os.kill(os.getpid(), number)
        while (self.folder / "pause").exists():
            (self.folder / f"paused-{os.getpid()}").touch()
            time.sleep(0.05)


def probe(folder, **arguments):
    settings = {"folder": f"'{folder}'", **arguments}
    return ["model=tests.probes.Probe", *(f"model.{k}={v}" for k, v in settings.items())]


def command(capsys, *arguments):
    """Run the command line in this process: its status, output and errors."""
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    return stop.value.code, *capsys.readouterr()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def mlflow_runs(run):
    """A run folder's parent run and its children, found in the store itself."""
    client = store.connect(store.tracking_uri(run.config.tracking.uri))
    ids = [client.get_experiment_by_name(run.config.tracking.experiment).experiment_id]
    (parent,) = [
        r for r in client.search_runs(ids) if r.data.tags.get("run_dir") == str(run.run_dir)
    ]
    return (
        client,
        parent,
        client.search_runs(ids, f"tags.mlflow.parentRunId = '{parent.info.run_id}'"),
    )


def assert_all_reused(overrides, reference):
    """Whichever processes trained the `reference` run, this one finds their fits in the store."""
    run = mi.run(overrides)
    assert run.summary["fits"] == {"trained": 0, "reused": len(run.fits)}
    assert run.predictions.equals(reference.predictions)
    return run
