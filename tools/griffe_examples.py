"""A griffe extension that makes the API reference show our docstrings' examples as code."""

import re
from typing import Any

import griffe


class ExampleSections(griffe.Extension):
    """Rename each `Example:` section to `Examples:`, the only title whose `>>>` griffe reads."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Change the docstring of a module, class, function or attribute that griffe has read."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
