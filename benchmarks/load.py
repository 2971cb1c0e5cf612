"""Time and peak memory of loading EDF files of BCI IV 2a's size, and of ten times that.

python benchmarks/load.py [MULTIPLE ...]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SESSIONS, TRIALS, SECONDS, SFREQ, CHANNELS = 18, 288, 8, 250, 22


def write_session(path: Path) -> None:
    import edfio
    import numpy as np

    noise = np.random.default_rng(0).normal(0, 20, (CHANNELS, TRIALS * SECONDS * SFREQ))
    signals = [
        edfio.EdfSignal(row, SFREQ, label=f"E{number}", physical_dimension="uV")
        for number, row in enumerate(noise, 1)
    ]
    cues = [edfio.EdfAnnotation(SECONDS * i + 2, None, str(i % 4 + 1)) for i in range(TRIALS)]
    edfio.Edf(signals, annotations=cues).write(path)


def measure(folder: str) -> dict[str, float]:
    from mi_lightning.config.compose import compose
    from mi_lightning.data.load import load

    config = compose(["data=files", f"data.path={folder}"])
    result = {}
    for name in ("first", "cached"):
        wall, cpu = time.perf_counter(), time.process_time()
        trials = load(config.data, config.preprocess.steps_before_cutting)
        result[f"{name}_s"] = time.perf_counter() - wall
        result[f"{name}_cpu_s"] = time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else kilobytes
    result["peak_mb"] = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return {"trials": len(trials.y), "trials_mb": trials.x.nbytes / 1e6} | result


def main(multiples: list[int]) -> None:
    for multiple in multiples:
        with tempfile.TemporaryDirectory() as scratch:
            session, folder = Path(scratch, "session.edf"), Path(scratch, "data")
            folder.mkdir()
            # In a process of its own, since a child starts with its parent's peak memory.
            subprocess.run([sys.executable, __file__, "--write", session], check=True)
            for number in range(SESSIONS * multiple):  # links, so only the cache needs disk space
                os.link(session, folder / f"sub-{number // 2}_ses-{number % 2}.edf")
            environment = os.environ | {"MI_LIGHTNING_CACHE": str(Path(scratch, "cache"))}
            subprocess.run([sys.executable, __file__, "--in", folder], env=environment, check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--in"]:
        print(json.dumps({key: round(value, 2) for key, value in measure(sys.argv[2]).items()}))
    elif sys.argv[1:2] == ["--write"]:
        write_session(Path(sys.argv[2]))
    else:
        main([int(text) for text in sys.argv[1:]] or [1, 10])
