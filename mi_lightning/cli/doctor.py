"""This module is the `doctor` command, which checks and times this machine's GPU or CPU."""

import platform
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import RunError, UserError, format_list

_TIMED = [("eegnet", 3), ("eegnet", 22), ("cltnet", 22)]  # networks, and their numbers of channels
_DEVICE_ERRORS = (RuntimeError, FloatingPointError, NotImplementedError, TypeError, UserError)


def doctor(
    overrides: Annotated[
        list[str] | None,
        typer.Argument(metavar="[trainer.accelerator=cpu] [compile=false]", show_default=False),
    ] = None,
) -> None:
    """Check and time this machine's GPU or CPU.

    The timing includes compiled networks, and compiling takes a few minutes. To skip the compiled
    networks, add compile=false.
    """
    from mi_lightning.config.compose import compose
    from mi_lightning.config.overrides import parse_only

    overrides = overrides or []
    compile_overrides = [text for text in overrides if text.startswith("compile=")]
    others = [text for text in overrides if text not in compile_overrides]
    parse_only(others, "trainer.accelerator", "doctor")
    config = compose(["compile=true", *overrides] if not compile_overrides else overrides)

    from mi_lightning.experiment.launchers import check_launcher, devices
    from mi_lightning.training.fold import using_threads

    check_launcher(config)
    _print_machine(devices.device_name(config))
    device = devices.kind_of_device(config.trainer.accelerator)
    with using_threads(config.launcher.threads):
        failed = _check_results(device)
        if failed:
            if device == "cpu":
                advice = "The installation may be faulty, so try reinstalling PyTorch."
            else:
                advice = "To train on the CPU instead, set trainer.accelerator=cpu."
            raise RunError(f"These checks failed on {device}: {format_list(failed)}. {advice}")
        _print_timings(device, config.compile)
    print("\nEvery check passed.")


def _print_machine(device_name: str) -> None:
    """Print the software versions, the hardware, and the device that training would use."""
    import psutil
    import torch

    from mi_lightning.experiment.plan import versions

    software = versions()
    if torch.version.cuda:
        software |= {"CUDA": torch.version.cuda, "cuDNN": str(torch.backends.cudnn.version())}
    print_table(["Software", "Version"], software.items(), left=2)
    memory = psutil.virtual_memory().total / 1e9
    print(f"\n{platform.platform()}, {psutil.cpu_count()} cores, {memory:.0f} GB")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    if torch.backends.mps.is_available():
        gpus.append("mps")
    print(f"GPUs: {format_list(gpus)}")
    print(f"Device for training: {device_name}\n", flush=True)


def _check_results(device: str) -> list[str]:
    """Check that `device` computes correctly, and return the names of the failed checks.

    For each built-in network, mi-lightning's faster layers (`layers=fast`) are compared with
    torch's standard layers (`layers=literal`). Then a short training must reach a minimum accuracy.
    Every result is printed.
    """
    from mi_lightning.config.catalog import builtin_classes
    from mi_lightning.training.doctor import (
        LEAST_ACCURACY,
        TOLERANCE,
        error_of_fast_layers,
        short_fit,
    )

    # Each row is [network, verdict, largest error]. `_check` gives the verdict, "ok" or "FAILED",
    # and the measured value as text.
    rows = [
        [
            name,
            *_check(partial(error_of_fast_layers, name, device), lambda error: error < TOLERANCE),
        ]
        for name in builtin_classes("network")
    ]
    print_table(["layers=fast compared with layers=literal", "", "Largest error"], rows, left=3)
    started = time.perf_counter()
    verdict, accuracy = _check(partial(short_fit, device), lambda score: score > LEAST_ACCURACY)
    seconds = time.perf_counter() - started
    print(f"\nA short training: {verdict}, {seconds:.0f} s (accuracy: {accuracy})\n", flush=True)
    rows.append(["short training", verdict, accuracy])
    return [name for name, verdict, _ in rows if verdict != "ok"]


def _check(measure: Callable[[], float], passes: Callable[[float], bool]) -> tuple[str, str]:
    """Call `measure`, and return a verdict with the measured value as text.

    The verdict is "ok" if `passes(value)` is true, and otherwise "FAILED". If `measure` raises a
    device error, the verdict is "FAILED" and the error's first line replaces the value.
    """
    try:
        value = measure()
    except _DEVICE_ERRORS as error:
        return "FAILED", _first_line(error)
    return "ok" if passes(value) else "FAILED", f"{value:.2g}"


def _print_timings(device: str, with_compile: bool) -> None:
    """Print how long it takes to train on one batch, with each implementation of the layers.

    `layers=fast` is mi-lightning's faster code, and `layers=literal` is torch's standard layers. If
    `with_compile` is true, `compile=true` is timed too.
    """
    from mi_lightning.training.doctor import measure_step_seconds

    def milliseconds(way: str) -> list[str]:
        return [
            f"{1e3 * measure_step_seconds(name, n_chans, device, way):.1f}"
            for name, n_chans in _TIMED
        ]

    columns = {
        "ms to train on 32 trials (channels x samples)": [
            f"{name}, {n_chans} x 1000" for name, n_chans in _TIMED
        ],
        "layers=fast": milliseconds("fast"),
        "layers=literal": milliseconds("literal"),
    }
    if with_compile:
        try:
            columns["compile=true"] = milliseconds("compiled")
        except _DEVICE_ERRORS as error:  # everything else still works on such a machine
            print(
                "compile=true does not work on this machine, so train without it. The error was: "
                f"{_first_line(error)}\n"
            )
    print_table(list(columns), zip(*columns.values(), strict=True))


def _first_line(error: Exception) -> str:
    """Return the first line of an error's message, cut to 300 characters."""
    return str(error).strip().partition("\n")[0][:300]
