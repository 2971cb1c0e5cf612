"""A user's code is known as it really runs: in the store, the trial cache, a resume, a decoder."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.config.user_code import code_digests, forget_hashes_of_user_code
from mi_lightning.experiment.resume import resume
from tests.probes import command

pytestmark = pytest.mark.usefixtures("unreported")
LAB = """
import numpy as np
from torch import nn

import mi_lightning as mi
from lab_tools import gains
from lab_tools.units import SCALE

OFFSET = np.sqrt(4)


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        import lab_late

        return self.head(x.var(2) * gains.gain() * SCALE * lab_late.FACTOR + OFFSET)


class Gain(mi.Step):
    def transform(self, x):
        return x * gains.gain() + OFFSET
"""
FILES = {
    "lab.py": LAB,
    "lab_late.py": "FACTOR = 1",
    "lab_tools/__init__.py": "",
    "lab_tools/gains.py": "from . import table\n\ndef gain():\n    return table.GAINS['all']",
    "lab_tools/table.py": "GAINS = {'all': 1}",
    "lab_tools/units.py": "SCALE = 1",
    "lab_unused.py": "UNUSED = 1",
}


def forget():
    """As a new process would."""
    for name in [name for name in sys.modules if name.partition("_")[0] == "lab"]:
        del sys.modules[name]
    importlib.invalidate_caches()


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def digest(name="lab.Net"):
    forget_hashes_of_user_code()
    return code_digests([name]).digest


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch, unreported):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # two edits can come within a second
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    yield
    forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "counts"),
    [
        ("lab.py", "x.var(2)", "x.std(2)", True),
        ("lab.py", "np.sqrt(4)", "np.sqrt(9)", True),
        ("lab_tools/table.py", "1", "2", True),
        ("lab_tools/units.py", "1", "2", True),
        ("lab_unused.py", "1", "2", False),
        ("lab.py", "OFFSET = ", "# A comment.\n\n\nOFFSET  = ", False),
    ],
)
def test_an_edit_counts_both_before_and_after_the_module_is_loaded_again(file, old, new, counts):
    before = digest()
    edit(file, old, new)
    stale = digest()
    forget()
    assert len({before, stale, digest()}) == (3 if counts else 1)


def test_a_module_that_is_imported_late_and_a_value_changed_in_memory_count():
    before = digest()
    edit("lab_late.py", "1", "2")
    edited = digest()
    sys.modules["lab_tools.table"].GAINS["all"] = 5
    assert len({before, edited, digest()}) == 3


def test_the_folder_of_the_code_does_not_count(tmp_path, monkeypatch):
    before = digest()
    forget()
    shutil.copytree(tmp_path, copy := tmp_path.with_name(f"{tmp_path.name}-copy"))
    monkeypatch.syspath_prepend(copy)
    assert digest() == before and sys.modules["lab"].__file__.startswith(str(copy))


def test_an_edited_network_is_trained_again_refused_on_resume_and_noted_in_predict(tiny, capsys):
    overrides = [*tiny, "model=lab.Net"]
    first = mi.run(overrides)
    forget()
    assert mi.run(overrides).summary["fits"]["reused"] == 2
    np.savez(
        "new.npz", X=np.random.default_rng(0).normal(0, 9, (4, 3, 128)), y=[0, 1] * 2, sfreq=128
    )
    predict = "predict", str(first.fits[0].decoder_path), "new.npz", "--trust-code", "--out"
    assert "edited" not in command(capsys, *predict, "before.csv")[2]

    edit("lab_tools/table.py", "1", "3")
    forget()
    edited = mi.run(overrides)
    assert edited.summary["fits"]["reused"] == 0 and not edited.predictions.equals(
        first.predictions
    )
    status, _, err = command(capsys, *predict, "after.csv")
    assert status == 0 and "lab_tools.table has been edited" in err
    assert resume(first.run_dir).metrics  # a finished run is only logged again
    first.fits[1].result_path.unlink()
    with pytest.raises(mi.UserError, match=r"lab\.Net has been edited.*lab_tools\.table"):
        resume(first.run_dir)


def cut_with(step):
    steps = f"preprocess=[{step}]", "data.n_subjects=1", "data.n_trials=2", "data.n_channels=3"
    return mi.EEGDataModule(steps).prepared.train.x


def test_the_trial_cache_follows_the_step_that_really_runs():
    before = cut_with("lab.Gain")
    edit("lab_tools/table.py", "1", "3")
    np.testing.assert_array_equal(cut_with("lab.Gain"), before)  # the old module is still loaded
    forget()
    np.testing.assert_allclose(cut_with("lab.Gain"), (before - 2) * 3 + 2, atol=1e-3)


def test_a_notebook_s_classes_are_never_answered_from_a_cache(tiny, monkeypatch):
    notebook = ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    exec(LAB, vars(notebook))
    before = cut_with("notebook.Gain")
    exec(LAB.replace("x * gains", "-x * gains"), vars(notebook))
    np.testing.assert_allclose(cut_with("notebook.Gain") - 2, 2 - before, atol=1e-3)
    for _ in range(2):
        summary = mi.run([*tiny, "data.subjects=1", "model=notebook.Net"]).summary
    assert summary["fits"]["reused"] == 0 and any("no file" in note for note in summary["notes"])


ORDINARY = """
import dataclasses, enum, functools, logging, threading, types, typing
from pathlib import Path
from random import random

import numpy as np, torch
from numpy.random import default_rng, rand
from torch import nn

import lab_ordinary_tools

log = logging.getLogger(__name__)
LOCK, LOSS = threading.Lock(), nn.CrossEntropyLoss(torch.ones(2))
Mode = enum.Enum("Mode", "A B C", module=__name__)


def act(x):
    return 2 * x


@dataclasses.dataclass
class Settings:
    act: typing.Callable


class Pair(typing.NamedTuple):
    first: int


HELD = Settings(act)
OTHER = types.SimpleNamespace(width=4, act=lambda x: x, channels={"C3", "Cz", "C4"}, modes={*Mode})
FIXED = types.MappingProxyType({"rate": 1})


@functools.cache
def table(n):
    return np.arange(n)


class Net(nn.Module):
    @functools.cached_property
    def size(self):
        return Pair(1)

    @torch.no_grad()
    def forward(self, x):
        import lab_late

        drawn = random, rand, default_rng
        return log, LOCK, LOSS, HELD, OTHER, FIXED, table, drawn, lab_ordinary_tools.USED
"""
TOOLS = "import numpy\nUSED, ROOT, RNG = 1, __file__, numpy.random.default_rng()"


@pytest.fixture
def ordinary():
    Path("lab_ordinary.py").write_text(ORDINARY)
    Path("lab_ordinary_tools.py").write_text(TOOLS)
    importlib.invalidate_caches()
    return "lab_ordinary.Net"


def test_an_ordinary_module_has_the_same_digest_in_another_process_and_after_it_has_run(ordinary):
    before = digest(ordinary)
    assert code_digests([ordinary]).is_code_readable
    sys.modules["lab_ordinary"].Net()(None)
    sys.modules["lab_ordinary"].table(3)
    script = (
        f"from mi_lightning.config.user_code import *; print(code_digests([{ordinary!r}]).digest)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(mi.__file__).parents[1])}
    elsewhere = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert before == digest(ordinary) == elsewhere.strip()


def test_what_an_object_holds_counts_even_if_it_cannot_be_pickled(ordinary):
    digests = [digest(ordinary)]
    sys.modules["lab_ordinary"].OTHER.width = 16
    digests.append(digest(ordinary))
    for old, new in {"2 * x": "300 * x", '"rate": 1': '"rate": 2'}.items():
        forget()
        digest(ordinary)
        edit("lab_ordinary.py", old, new)
        digests.append(digest(ordinary))
        forget()
        digests.append(digest(ordinary))
    assert len(set(digests)) == len(digests)
