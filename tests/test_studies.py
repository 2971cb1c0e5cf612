"""The study's script, with a stand-in for `mi-lightning` that records each command."""

import os
import shutil
import subprocess

import pytest

from mi_lightning.config.compose import compose
from tests.pages import ROOT

SCRIPT = ROOT / "studies/five_networks/run.sh"
RECORDER = """#!/bin/sh
echo "$@" >> commands
for word in "$@"; do
    case $word in run_dir=*) mkdir -p "${word#*=}" && cd "${word#*=}" && touch run.json summary.json;; esac
done
if [ "$1" = audit ]; then mkdir -p "$2/audit" && touch "$2/audit/audit.json"; fi
"""  # noqa: E501


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "mi-lightning").write_text(RECORDER)
    (tmp_path / "mi-lightning").chmod(0o755)

    def run(*arguments):
        (tmp_path / "commands").write_text("")
        subprocess.run([shutil.which("bash"), SCRIPT, *arguments], check=True)
        return [line.split() for line in (tmp_path / "commands").read_text().splitlines()]

    return run


@pytest.mark.parametrize("data", ["copies", "public"])
def test_every_run_has_the_terms_of_imagery_and_is_audited(data, run_script):
    commands = run_script(data, "launcher.workers=3")
    runs = [words for words in commands if words[0] in ("train", "sweep")]
    assert len(runs) == 7 * 4 + 4 * 3
    for words in runs:
        config = compose(["experiment=imagery" if "best.yaml" in w else w for w in words[1:]])
        bandpass, alignment = config.preprocess.steps
        assert (bandpass["low"], bandpass["high"], alignment["name"]) == (8, 30, "align_causal")
        assert config.data.tmin == 0.5 and config.launcher.workers == 3
        assert commands[commands.index(words) + 1] == ["audit", words[-2].removeprefix("run_dir=")]


def test_a_second_start_only_resumes_what_is_unfinished(run_script, tmp_path):
    run_script("copies")
    unfinished = "runs/five_networks/copies/networks/2b_new_session-cltnet"
    (tmp_path / unfinished / "summary.json").unlink()
    commands = [words for words in run_script("copies") if words[0] != "compare"]
    assert commands == [["sweep", "--resume", unfinished]]
