"""What the store of fits saves, in CPU seconds, with tracking on and all outputs.

python benchmarks/reuse.py again DIR_OF_2B_MAT_FILES
python benchmarks/reuse.py calibration EARLIER_CHECKOUT DIR_OF_2B_MAT_FILES

Run on a quiet machine. Each job starts in an empty folder, with no cache and no store.
"""

import sys
import tempfile
from pathlib import Path

import race


def again(data: str) -> None:
    """EEGNet for 30 epochs on the nine subjects of 2b, and then the same command again."""
    folder, job = race._folder(), [*race._on_2b(data), "trainer.max_epochs=30"]
    first, second = (race._train(race.ROOT, folder, *job) for _ in range(2))
    _compare("The first run", first, "The same command again", second)


def calibration(earlier: str, data: str) -> None:
    """Four calibration sizes on four subjects, each pre-trained on the three others."""
    job = ["-m", *race._on_2b(data), "data.subjects=[1,2,3,4]", "pretrain=others"]
    job += [
        "pretrain.epochs=10",
        "trainer.max_epochs=20",
        "pretrain.calibration_trials=10,20,40,80",
    ]
    then, now = (race._train(side, race._folder(), *job) for side in (Path(earlier), race.ROOT))
    _compare("Earlier", then, "Now", now)


def _compare(slow_name: str, slow: race.Cost, quick_name: str, quick: race.Cost) -> None:
    race._row("Job", "CPU s", "Seconds", "Accuracy", "Ratio")
    for name, cost in {slow_name: slow, quick_name: quick}.items():
        times = f"{cost.cpu:.1f}", f"{cost.wall:.1f}"
        race._row(name, *times, cost.accuracy, f"{slow.cpu / cost.cpu:.1f}x")


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or [sys.exit(__doc__)]
    race.SCRATCH = tempfile.TemporaryDirectory()
    {job.__name__: job for job in (again, calibration)}[name](
        *(str(Path(a).absolute()) for a in arguments)
    )
