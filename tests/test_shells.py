"""Each command and override that we show, typed into bash and zsh, reaches the program as meant."""

import ast
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from mi_lightning.cli.inspect import _print_command
from mi_lightning.runs.folder import shell_path
from tests.pages import PAGES, ROOT, examples, prose

# Interactive, as only then is # no comment to zsh, and ! special to both.
SHELLS = {"bash": ["--norc", "--noediting", "-i"], "zsh": ["-f", "+Z", "-i"]}
# With no PATH, a line can start nothing but the stub.
STUB = """PATH=; PS1=; PS2=; unset HISTFILE; stub() { printf '%s\\t' "$@"; echo; }"""
PROGRAM = r"(?:mi-lightning|python|pip|make|srun|torchrun|train|sweep|predict|export|stream) "
OVERRIDE = r"""(?<![^\s`(])('[\w.]+=[^']*'|[\w.]+=(?:'[^']*'|\S*[\[{*]\S*))"""


def in_pages():
    for page in PAGES:
        for language, text in examples(page):
            if language in ("sh", "bash") and " -> " not in text:
                lines = text.replace("\\\n", " ").splitlines()
                yield from (re.sub(r" \[([^]]+)\]", r" \1", line) for line in lines if line)
        for span in re.findall(r"`([^`\n]+)`", prose(page)):
            is_python = '"' in span.split()[0][:30] and not span.startswith("'")
            if re.match(PROGRAM + r"|'?[\w.]+=", span) and "=[...]" not in span and not is_python:
                yield span


def strings(node):
    """With a plain word in place of each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(v.value if isinstance(v, ast.Constant) else "x" for v in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    else:
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


def in_messages():
    texts = [
        comment
        for path in [*ROOT.glob("conf/**/*.yaml"), *ROOT.glob("sweeps/*.yaml")]
        for comment in re.findall(r"# .*", path.read_text("utf-8"))
    ]
    for path in ROOT.glob("mi_lightning/**/*.py"):
        texts += strings(ast.parse(path.read_bytes()))
    for text in (text for text in texts if " " in text):
        yield from re.findall(rf"(?m)^ +({PROGRAM}.+)", text)
        for found in re.findall(OVERRIDE, text):
            if "." in found.partition("=")[0] or re.match(r"'?(x|seeds|objective|augment)=", found):
                yield found.rstrip(".,;`")


def printed(capsys):
    odd = "it's [a] {b,c} #1 *! $HOME ~"
    overrides = [f"data.path={odd}", 'data.events={a:"x,!1",b:2}']
    _print_command(overrides, [])
    yield capsys.readouterr().out.splitlines()[-1], ["mi-lightning", "train", *overrides]
    yield shell_path(Path(odd)), [odd]
    yield shell_path(Path("=ls")), ["./=ls"]


@pytest.mark.parametrize("shell", SHELLS)
def test_what_we_show_can_be_pasted(shell, tmp_path, capsys):
    if not shutil.which(shell):
        pytest.skip(f"there is no {shell} on PATH")
    script, meant, lists = [STUB], [], {}
    for line in [*in_pages(), *in_messages()]:
        if assigned := re.fullmatch(r"(\w+)=\((.*)\)", line):
            script.append(line)
            lists[f"${{{assigned[1]}[@]}}"] = shlex.split(assigned[2])
        elif not re.search(r"--\w+ \w+ ?\|", line):  # a synopsis's choice of options
            script.append(f"stub {line}")
            words = [each for word in shlex.split(line) for each in lists.get(word, [word])]
            meant.append([re.sub("^~/", f"{tmp_path}/", word) for word in words])
    for line, words in printed(capsys):
        script.append(f"stub {line}")
        meant.append(words)
    done = subprocess.run(
        [shutil.which(shell), *SHELLS[shell]],
        input="\n".join([*script, ""]),
        env={"HOME": str(tmp_path), "LC_ALL": "C.UTF-8"},
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
        start_new_session=True,  # away from the terminal
    )
    received = [line.split("\t")[:-1] for line in done.stdout.splitlines()]
    assert not [shlex.join(words) for words in meant if words not in received]
    assert len(meant) > 200 and ["data.runs=[4,8,12]"] in received
