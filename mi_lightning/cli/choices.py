from typing import Annotated

import typer

from mi_lightning.config import presets


def list_choices(
    group: Annotated[str | None, typer.Argument(help="Such as model, data or sweeps.")] = None,
) -> None:
    """Show each choice, with a line about it."""
    for name in [group] if group else [*presets.groups(), "sweeps"]:
        is_sweep = name == "sweeps"
        found = (
            {p.stem: p for p in sorted(presets.SWEEPS.glob("*.yaml"))}
            if is_sweep
            else presets.choices(name)
        )
        print(name)
        width = max(map(len, found), default=0)
        for choice, source in found.items():
            own = "" if is_sweep or choice in presets.shipped(name) else f" ({source})"
            print(f"  {choice:{width}}  {presets.description(source)}{own}")
