from typing import Annotated

import typer

from mi_lightning.config import presets


def list_choices(
    group: Annotated[str | None, typer.Argument(help="Such as model, data or sweeps.")] = None,
) -> None:
    """Show each choice, with a line about it."""
    for name in [group] if group else [*presets.groups(), "sweeps"]:
        if name == "sweeps":
            paths = sorted(presets.SWEEPS.glob("*.yaml"))
        else:
            paths = [presets.CONF / name / f"{choice}.yaml" for choice in presets.choices(name)]
        print(name)
        width = max((len(path.stem) for path in paths), default=0)
        for path in paths:
            print(f"  {path.stem:{width}}  {presets.description(path)}")
