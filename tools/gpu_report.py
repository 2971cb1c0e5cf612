"""Run `doctor` and the GPU tests, and write a report that can be pasted into a bug report.

`make test-gpu` calls this. It ends with status 1 if anything failed, or if there is no GPU.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

REPORT = Path("gpu-report.txt")
DEVICE = os.environ.get("MI_TEST_DEVICE", "cuda")
DOCTOR = [sys.executable, "-c", "from mi_lightning.cli import main; main()", "doctor"]
PYTEST = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-rfEs", "--disable-warnings"]
DRIVER = ["nvidia-smi", "--query-gpu=name,driver_version,memory.free", "--format=csv"]


def run_step(title: str, command: list[str]) -> bool:
    """Run a command, add its output to the screen and the report, and say whether it succeeded."""
    print(f"== {title}", flush=True)
    started = time.monotonic()
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        output, succeeded = done.stdout, done.returncode == 0
    except OSError as error:
        output, succeeded = f"{error}\n", False
    for folder, short in ((Path.cwd(), "."), (Path.home(), "~")):  # paths often hold a user's name
        output = output.replace(f"{folder}{os.sep}", f"{short}{os.sep}")
    output += f"{title}: {'ok' if succeeded else 'FAILED'}, {time.monotonic() - started:.0f} s\n\n"
    print(output, end="", flush=True)
    with REPORT.open("a", encoding="utf-8") as report:
        report.write(f"== {title}\n{output}")
    return succeeded


def main() -> None:
    REPORT.unlink(missing_ok=True)
    if DEVICE == "cuda":
        run_step("Driver", DRIVER)
    # Without a working GPU the tests would all skip, which must not pass for a success.
    succeeded = run_step("doctor", [*DOCTOR, f"trainer.accelerator={DEVICE}"])
    succeeded &= run_step("GPU tests", [*PYTEST, "-m", "gpu", "-n", "2", "tests/test_gpu.py"])
    print(f"{'Everything passed' if succeeded else 'Something failed'}. The report is {REPORT}.")
    sys.exit(0 if succeeded else 1)


if __name__ == "__main__":
    main()
