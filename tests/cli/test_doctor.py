import re
from functools import partial
from importlib import import_module

from mi_lightning.models.fast import stem
from mi_lightning.training.compiling import CompiledPass
from tests.probes import command


def test_a_sound_machine_passes(capsys, monkeypatch):
    monkeypatch.setattr(import_module("mi_lightning.cli.doctor"), "_TIMED", [("eegnet", 3)])
    traced_only = partial(CompiledPass, "eager")  # a real compiler would take a minute
    monkeypatch.setattr("mi_lightning.training.doctor.CompiledPass", traced_only)
    status, out, _ = command(capsys, "doctor")
    assert status == 0 and "FAILED" not in out
    assert re.search(r"compile=true\n.*\neegnet, 3 x 1000( +[\d.]+){3}\n", out)
    assert all(text in out for text in ("torch", "Device for training: cpu", "eegnet, 3 x 1000"))


def test_a_wrong_kernel_and_a_fit_that_learns_nothing_are_found(capsys, monkeypatch):
    right = stem._by_fft
    monkeypatch.setattr(stem, "_by_fft", lambda *arguments: right(*arguments).roll(1, 2))
    monkeypatch.setattr("mi_lightning.training.doctor.short_fit", lambda device: 0.5)
    status, _, err = command(capsys, "doctor")
    assert status == 1 and "eegnet" in err and "short training" in err and "shallow" not in err
