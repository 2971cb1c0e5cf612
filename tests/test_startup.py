"""What the command does to its own process, and what `mi.run` leaves alone in a caller's."""

import ctypes
import os
import signal
import time
from pathlib import Path

import pytest

import mi_lightning as mi
from mi_lightning.experiment import run_fold
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")


class Finaliser:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)  # the handler runs in here


def test_a_sigterm_that_arrives_in_a_finaliser_stops_the_run(tiny, capsys, monkeypatch):
    fit_and_test = run_fold.fit_and_test

    def fit_and_finalise(*arguments):
        fit_and_test(*arguments)
        Finaliser()

    monkeypatch.setattr(run_fold, "fit_and_test", fit_and_finalise)
    status, _, err = command(capsys, "train", *tiny, "launcher.workers=1", "run_dir=run")
    assert status == 130 and "Interrupted" in err
    assert not Path("run/summary.json").exists()


def test_only_the_command_tunes_the_allocator(tiny, capsys, monkeypatch):
    calls = []

    class Libc:
        def mallopt(self, *arguments):
            calls.append(arguments)

    load = ctypes.CDLL
    monkeypatch.setattr("platform.libc_ver", lambda: ("glibc", "2"))
    monkeypatch.setattr(
        ctypes, "CDLL", lambda name, *a, **k: load(name, *a, **k) if name else Libc()
    )
    mi.run([*tiny, "model=csp_lda"])
    assert not calls
    command(capsys, "list", "adapt")
    assert calls
