"""The public names: their docstrings' examples run, and type checkers know them."""

import doctest
import inspect
import re
import subprocess
import sys
from importlib import import_module

import pytest

import mi_lightning as mi
from tests.pages import ROOT

WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.glob("mi_lightning/**/*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)
PUBLIC = [getattr(mi, name) for name in mi.__all__ if name != "models"] + [mi.models.create]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module, unreported):
    failed, attempted = doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS)[:2]
    assert attempted and not failed


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_public_name_has_an_example_and_documents_its_arguments(public):
    assert ">>>" in public.__doc__
    function = vars(public).get("__init__") if inspect.isclass(public) else public
    if function is not None:
        text = f"{public.__doc__}{function.__doc__}"
        for name in set(inspect.signature(function).parameters) - {"self"}:
            assert re.search(rf"\b{name}: ", text), name


@pytest.mark.slow
def test_mypy_knows_the_lazy_names(tmp_path):
    reveals = "".join(f"reveal_type(mi.{name})\n" for name in mi.__all__)
    program = tmp_path / "program.py"
    program.write_text(f"import mi_lightning as mi\n{reveals}mi.nonsense\n")
    command = [sys.executable, "-m", "mypy"]  # with the options of `make lint`, to use its cache
    output = subprocess.run([*command, program], cwd=ROOT, capture_output=True, text=True).stdout
    assert output.count("Revealed type") == len(mi.__all__) and 'type is "Any"' not in output
    assert 'has no attribute "nonsense"' in output


def test_no_test_module_imports_another():
    for path in ROOT.glob("tests/**/*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(?m)^\s*(from|import) tests\b.*[. ]test_", text), path
