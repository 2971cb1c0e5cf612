"""What Windows and consoles in other code pages need, as far as Linux can show it."""

import ast
import io
import sys
from pathlib import Path

import numpy as np
import pytest

from mi_lightning.cli import main

SOURCES = sorted((Path(__file__).parents[1] / "mi_lightning").rglob("*.py"))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("ascii", r"F\xfc\xdfe\u811a"), ("cp932", r"F\xfc\xdfe脚"), ("gbk", r"Fü\xdfe脚")],
)
def test_a_console_gets_what_it_can_show(encoding, name, tiny, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    x = np.random.default_rng(0).normal(0, 10, (8, 2, 128))
    np.savez("a.npz", X=x, y=[1, 2] * 4, sfreq=128, ch_names=["Füße脚", "C4"])
    with pytest.raises(SystemExit) as stop:
        main(["inspect", "a.npz", "data.unit=uV"])
    shown = console.buffer.getvalue().decode(encoding)
    assert stop.value.code == 0 and name in shown and " uV" in shown


def test_nothing_forks_or_takes_its_encoding_from_the_locale():
    calls = [
        (path.name, ast.unparse(node.func), ast.unparse(node))
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call)
    ]
    assert not [call for call in calls if call[1].startswith(("os.exec", "os.fork"))]
    for file, function, call in calls:
        opens = function.rpartition(".")[2] in ("open", "read_text", "write_text")
        # The first opens bytes, and the second reads the encoding that Python source declares.
        if (opens and function not in ("os.open", "tokenize.open")) or "text=True" in call:
            assert any(sign in call for sign in ("b'", "'utf-8", "'cp1252", "encoding")), (
                file,
                call,
            )


def test_paths_are_spelt_as_windows_needs_them(monkeypatch):
    from mi_lightning.runs.folder import shell_path
    from mi_lightning.runs.store import tracking_uri

    monkeypatch.setattr(sys, "platform", "win32")
    assert [shell_path(Path(text)) for text in (r"runs\a", "my runs")] == [r"runs\a", '"my runs"']
    # Here a drive is an ordinary folder, but the slash before it must go all the same.
    assert tracking_uri("file:///C:/runs") == tracking_uri("C:/runs")
