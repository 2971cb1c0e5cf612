import platform
import time
from collections.abc import Callable
from typing import Annotated, Any

import typer

from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import RunError, UserError, listing

_TIMED = [("eegnet", 3), ("eegnet", 22), ("cltnet", 22)]


def doctor(
    overrides: Annotated[
        list[str] | None, typer.Argument(metavar="[trainer.accelerator=cpu]", show_default=False)
    ] = None,
) -> None:
    """Check that this machine's device gives the right results, and time it."""
    from mi_lightning.config.catalog import builtins
    from mi_lightning.config.compose import compose
    from mi_lightning.config.overrides import parse_only

    parse_only(overrides or [], "trainer.accelerator", "doctor")
    config = compose(overrides or [])
    import psutil
    import torch

    from mi_lightning.experiment.launchers import check_launcher, devices
    from mi_lightning.experiment.plan import versions
    from mi_lightning.training import doctor
    from mi_lightning.training.fold import using_threads

    check_launcher(config)
    print_table(["Software", "Version"], versions().items(), left=2)
    memory = psutil.virtual_memory().total / 1e9
    print(f"\n{platform.platform()}, {psutil.cpu_count()} cores, {memory:.0f} GB")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    print(f"GPUs: {listing(gpus + ['mps'] * torch.backends.mps.is_available())}")
    print(f"Device for a fit: {devices.device_name(config)}\n", flush=True)
    device, failed = devices.kind_of_device(config.trainer.accelerator), []

    def check(what: str, measure: Callable[[], float], passes: Callable[[float], bool]) -> Any:
        try:
            value = measure()
            row = [what, "ok" if passes(value) else "FAILED", f"{value:.2g}"]
        except (
            RuntimeError,
            FloatingPointError,
            NotImplementedError,
            TypeError,
            UserError,
        ) as error:
            row = [what, "FAILED", str(error).strip().partition("\n")[0][:200]]
        failed.extend([what] * (row[1] != "ok"))
        return row

    with using_threads(config.launcher.threads):
        rows = [
            check(n, lambda n=n: doctor.disagreement(n, device), doctor.TOLERANCE.__gt__)  # type: ignore[misc]
            for n in builtins("network")
        ]
        print_table(["Fast against literal layers", "", "Largest error"], rows, left=3)
        started = time.perf_counter()
        row = check("short fit", lambda: doctor.short_fit(device), doctor.LEAST_ACCURACY.__lt__)
        seconds = time.perf_counter() - started
        print(f"\nA short fit: {row[1]}, {seconds:.0f} s (accuracy: {row[2]})\n", flush=True)
        if failed:
            raise RunError(f"Failed on {device}: {listing(failed)}. Try trainer.accelerator=cpu.")
        timed = {f"{name}, {n} x 1000": doctor.time_step(name, n, device) for name, n in _TIMED}
    rows = [[name, *(f"{1e3 * s:.1f}" for s in timing)] for name, timing in timed.items()]
    print_table(["A step of 32 trials, ms", "layers=fast", "layers=literal"], rows)
    print("\nEvery check passed.")
