"""Several runs in one folder: a `-m` grid, or the rows of an ablation."""

import logging
from collections.abc import Sequence
from pathlib import Path

from mi_lightning.config.compose import build, revise, shareable
from mi_lightning.config.layering import layer
from mi_lightning.config.overrides import parse
from mi_lightning.config.schema import Config
from mi_lightning.errors import RunError, UserError
from mi_lightning.experiment.launchers import check_launcher
from mi_lightning.experiment.plan import make_plan
from mi_lightning.experiment.resume import check_changes, resume
from mi_lightning.experiment.run import start
from mi_lightning.runs import store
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
    for config in configs:
        check_launcher(config)
    names = [make_plan(config).name for config in configs]
    store.check(configs[0].tracking)
    path = new_folder(run_dir, name)
    folders = [slug(f"{number}_{name}") for number, name in enumerate(names, 1)]
    with locked(path):
        check_free(path)
        return path, _run_rows(path, dict(zip(folders, configs, strict=True)), ())


def resume_grid(path: Path, overrides: Sequence[str]) -> tuple[Path, list[Run]]:
    with locked(path):
        typed, rows = layer(parse(overrides)), {}
        for folder, stored in read_json(path / "grid.json")["runs"].items():
            rows[slug(folder)] = build([layer(stored), typed])
            check_changes(build([layer(stored)]), rows[slug(folder)])
        return path, _run_rows(path, rows, overrides)


def _run_rows(path: Path, rows: dict[str, Config], overrides: Sequence[str]) -> list[Run]:
    write_json({"runs": {folder: shareable(c) for folder, c in rows.items()}}, path / "grid.json")
    runs, failures = [], 0
    for folder, config in rows.items():
        run_dir = (path / folder).absolute()
        try:
            if (run_dir / "run.json").exists():
                runs.append(
                    resume(run_dir, [f"trainer.max_epochs={config.trainer.max_epochs}", *overrides])
                )
            else:
                placed = config.model_copy(update={"run_dir": str(run_dir)})
                runs.append(start(placed, grid=path.name))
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
