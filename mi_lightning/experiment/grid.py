"""Several runs in one folder: a `-m` grid, or the rows of an ablation."""

import logging
from collections.abc import Sequence
from pathlib import Path

from mi_lightning.config.compose import build, revise, shareable
from mi_lightning.config.layers import layer
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.errors import RunError, UserError
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.resume import resume
from mi_lightning.experiment.run import start
from mi_lightning.runs.folder import Run, check_free, locked, new_folder, shell_path, slug
from mi_lightning.runs.tables import read_json, write_json

log = logging.getLogger(__name__)


def ablation_rows(config: Config) -> list[Config]:
    assert config.sweep
    base = config.model_copy(update={"sweep": None, "paper": None})
    rows = list(config.sweep.rows.items())[: config.sweep.n_trials]
    return [revise(base, settings | {"name": name}) for name, settings in rows]


def start_grid(configs: Sequence[Config], name: str) -> tuple[Path, list[Run]]:
    run_dir = configs[0].run_dir
    if any(config.run_dir != run_dir for config in configs):
        raise UserError("A grid has one run_dir, with its runs inside.")
    if run_dir:
        check_free(Path(run_dir))
    # A mistake in the last row is found before the first is trained.
    names = [make_plan(config).name for config in configs]
    path = new_folder(run_dir, name)
    folders = [f"{number}_{slug(name)}" for number, name in enumerate(names, 1)]
    with locked(path):
        check_free(path)
        rows = dict(zip(folders, configs, strict=True))
        write_json(
            {"runs": {folder: shareable(c) for folder, c in rows.items()}}, path / "grid.json"
        )
        return path, _run_rows(path, rows, ())


def resume_grid(path: Path, overrides: Sequence[str]) -> tuple[Path, list[Run]]:
    with locked(path):
        stored = read_json(path / "grid.json")["runs"]
        typed = layer(parse(overrides))
        return path, _run_rows(
            path, {slug(f): build([layer(c), typed]) for f, c in stored.items()}, overrides
        )


def _run_rows(path: Path, rows: dict[str, Config], overrides: Sequence[str]) -> list[Run]:
    runs, failures = [], 0
    for folder, config in rows.items():
        run_dir = (path / folder).absolute()
        try:
            if (run_dir / "run.json").exists():
                runs.append(resume(run_dir, overrides))
            else:
                runs.append(
                    start(config.model_copy(update={"run_dir": str(run_dir)}), {"grid": path.name})
                )
        except RunError as error:
            log.error(error)
            failures += 1
        except KeyboardInterrupt:
            log.error(f"For the whole grid: mi-lightning train --resume {shell_path(path)}")
            raise
    if failures:
        raise RunError(
            f"{failures} of the grid's {len(rows)} runs failed. To go on:\n"
            f"  mi-lightning train --resume {shell_path(path)}"
        )
    return runs
