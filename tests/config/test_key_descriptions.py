"""Every config section and key has a docstring, from which the reference is generated."""

import ast
import inspect
from itertools import pairwise

import pytest

from mi_lightning.config.schema import Section
from tests.sections import sections_below


def is_docstring(node):
    is_constant = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_constant and isinstance(node.value.value, str)


@pytest.mark.parametrize("section", list(sections_below(Section)), ids=lambda cls: cls.__name__)
def test_a_section_and_its_keys_have_docstrings(section):
    (class_node,) = ast.parse(inspect.getsource(section)).body
    assert ast.get_docstring(class_node)
    for node, following in pairwise([*class_node.body, None]):
        if isinstance(node, ast.AnnAssign) and node.target.id in section.model_fields:
            assert is_docstring(following), f"{node.target.id} has no docstring"
