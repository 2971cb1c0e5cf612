"""Runs each page's examples in order, at tiny size, and follows its links.

Stand-in files take the place of the reader's recordings, and simulated data that of downloads.
Inline commands in the tables of papers.md and methods.md are in config/test_methods_page.py.
"""

import logging
import re
import shlex
import shutil
import signal
import sys
from copy import deepcopy
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import savemat

from mi_lightning.config import presets
from mi_lightning.config.compose import compose_grid
from tests.data.formats.writers import xdf
from tests.pages import PAGES, examples, prose
from tests.probes import command

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# A command that holds one of these is not run, though its config is still checked.
LEFT_OUT = {
    r"^(sudo \S+ )?make |^pip ": "they set up and start this suite, or are benchmarks",
    r"^python benchmarks/": "timed, and minutes long",
    r"^studies/": "hours long; test_studies.py checks its commands",
    r"^torchrun|trainer=ddp": "run by experiment/test_processes.py",
    r"launcher=slurm": "run by experiment/test_cluster.py, beside a Slurm",
    r"launcher\.gpus": "needs GPUs",
    r"^mi-lightning doctor": "run by cli/test_doctor.py",
    r"^mi-lightning ui": "run by analysis/test_mlflow_ui.py",
    r"--lsl": "run by decoding/test_lsl.py, in a network of its own",
    r"braindecode": "optional, and its weights need a download; see models/test_pretrained.py",
}
ONLY_CHECKED = ("results.md", "papers.md", "methods.md")  # config/test_recipes.py trains these
SIMULATED = "data=simulated data.n_subjects=1 data.n_trials=5 data.n_channels=3 data.tmax=2"
MY_NETS = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs, width=4):
        layers = nn.Conv1d(n_chans, width, 1), nn.Flatten(), nn.Linear(width * n_times, n_outputs)
        super().__init__(*layers)
"""


def commands(page):
    """Each example in Python or YAML, and each line of shell with its variables filled in."""
    variables = {}
    for language, text in examples(page):
        if language in ("python", "yaml"):
            yield language, text
        elif language in ("sh", "bash") and " -> " not in text:  # that one is a diagram
            for line in re.findall(r"(?m)^[^#\s].*", text.replace("\\\n", " ")):
                if assigned := re.fullmatch(r"(\w+)=\((.*)\)", line):
                    variables[assigned[1]] = assigned[2]
                else:
                    yield "sh", re.sub(r'"\$\{(\w+)\[@]}"', lambda name: variables[name[1]], line)


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(0, 20, shape)


def recording(seed, markers):
    info = mne.create_info(["C3", "Cz", "C4"], 250, "eeg")
    raw = mne.io.RawArray(noise(seed, 3, 5250) * 1e-6, info, verbose="ERROR")
    return raw.set_annotations(mne.Annotations([1, 6, 11, 16], 0, markers * 2))


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    root = tmp_path_factory.mktemp("stand-ins")
    for name in ("eegmmidb", "muse", "xdf", "2b", "calibration", "lab"):
        (root / name).mkdir()
    for run in (3, 7, 11):
        recording(run, ["T1", "T2"]).export(root / f"eegmmidb/S001R{run:02}.edf", verbose="ERROR")
    for run in (4, 8, 12):
        edf = root / f"eegmmidb/S001R{run:02}.edf"
        recording(run, ["T1", "T2"]).export(edf, verbose="ERROR")
        in_lab = recording(run, ["OVTK_GDF_Right", "OVTK_GDF_Tongue"])
        in_lab.export(root / f"lab/sub-02_run-{run}.edf", verbose="ERROR")
        for side in ("Left", "Right"):
            rows, header = noise([run, len(side)], 1024, 2), "TP9,TP10"
            np.savetxt(root / f"muse/{side}.{run}.csv", rows, "%.2f", ",", "\n", header, "", "")
        xdf(root, noise(run, 3, 5000), marker="switch,3,{},2")
        shutil.copy(root / "a.xdf", root / f"xdf/run{run}.xdf")
    (root / "a.xdf").rename(root / "session.xdf")
    recording(0, ["L", "R"]).save(root / "calibration/a_raw.fif", verbose="ERROR")
    for seed, name in enumerate(["2b/B0101T.mat", "2b/B0104E.mat", "new.mat"]):
        savemat(root / name, {"data": noise(seed, 1000, 3, 6), "label": [[1], [2]] * 3})
    for name in ("recordings", "my_recordings"):
        shutil.copytree(root / "calibration", root / name)
    (root / "my_nets.py").write_text(MY_NETS)
    return root


@pytest.fixture
def store(stand_ins, tmp_path, tracking_uri, monkeypatch):
    """Works in a copy of the stand-ins, and undoes what a command or an example leaves set."""
    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "work"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    log = logging.getLogger("mi_lightning")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))
    # Half of the time would go on parsing the same presets, and on writing figures.
    parsed = cache(presets.read_yaml)
    monkeypatch.setattr(presets, "read_yaml", lambda path: deepcopy(parsed(path)))
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    yield tracking_uri
    for name in ("my", "my_nets"):
        sys.modules.pop(name, None)
    if "mlflow" in sys.modules:
        sys.modules["mlflow"].set_tracking_uri(None)


def shrinking(name, arguments):
    """Checks the config as it is written, and gives the overrides that make it quick."""
    if "--resume" in arguments or not (name in ("train", "sweep") or "=" in "".join(arguments)):
        return []
    words = [word for word in arguments if not word.startswith("-")]
    files = [str(presets.sweep_file(w)) if name == "sweep" else w for w in words if "=" not in w]
    config = compose_grid(files + [word for word in words if "=" in word])[0]
    small = SIMULATED.split() * (config.data.source in ("simulated", "moabb"))
    if name != "inspect":
        small += ["trainer.max_epochs=1", "launcher.workers=1"]
        small += ["pretrain.epochs=1"] * hasattr(config.pretrain, "epochs")
        small += ["protocol.n_splits=2"] * (getattr(config.protocol, "split", "") == "stratified")
        small += ["sweep.n_trials=1"] * (name == "sweep")
    return small


def run_line(line, capsys, only_check):
    left_out = any(re.search(pattern, line) for pattern in LEFT_OUT)
    line = re.sub(r"^(python|torchrun \S+) train\.py", "mi-lightning train", line)
    if left_out and not line.startswith("mi-lightning"):
        return
    line = re.sub(r" \[(\S+=\S+)\]", r" \1", line).replace("~/", "")
    program, name, *arguments = shlex.split(line)
    assert program == "mi-lightning", f"Run this, or give it a reason in LEFT_OUT: {line}"
    if name in ("train", "sweep", "inspect"):
        arguments += shrinking(name, arguments)
    if left_out or only_check:
        return
    if "RUN_DIR" in arguments:
        if not Path("runs").exists():
            run_line("mi-lightning train", capsys, False)
        arguments[arguments.index("RUN_DIR")] = str(max(Path("runs").glob("2*")))
    arguments += ["--speed", "inf"] * ("--replay" in arguments)
    status, out, err = command(capsys, name, *arguments)
    assert status == 0 and out, f"{line}\n{err}"


@every_page
@pytest.mark.slow
def test_the_examples_run(page, store, capsys):
    x = noise(0, 8, 3, 1000)
    names = {"x": x, "y": ["left", "right"] * 4, "volts": noise(1, 4, 3, 2000) * 1e-6}
    names["raw"] = recording(2, ["T1", "T2"])
    names["epochs"] = mne.EpochsArray(x * 1e-6, names["raw"].info, verbose="ERROR")
    for language, text in commands(page):
        if language == "python" and (file := re.match(r"# (\w+\.py)\n", text)):
            with Path(file[1]).open("a", encoding="utf-8") as module:
                module.write(text)
            sys.modules.pop(file[1].removesuffix(".py"), None)
        elif language == "yaml" and (file := re.match(r"# (\S+\.yaml)\n", text)):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(text.removeprefix(file[0]), encoding="utf-8")
        elif language == "python":
            text = re.sub(r"max_epochs=\d+", "max_epochs=1", text)
            exec(text.replace("sqlite:///runs/mlflow.db", store), names)
        elif language == "yaml":
            Path("mine.yaml").write_text(text, encoding="utf-8")
            name = "sweep" if "\nsweep:" in text else "train"
            run_line(f"mi-lightning {name} mine.yaml", capsys, page.name in ONLY_CHECKED)
        elif not re.search(r" (DECODER|RECORDING) ", text):
            run_line(text, capsys, page.name in ONLY_CHECKED)
        else:  # a synopsis
            usage = command(capsys, text.split()[1], "--help")[1]
            assert all(option in usage for option in re.findall(r"--[\w-]+", text)), text


@every_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", re.sub(r"`.*?`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", prose(target))
            anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in anchors, link
