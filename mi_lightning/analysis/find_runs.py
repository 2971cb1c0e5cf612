"""Turns folders, and MLflow ids and names, into finished runs."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mi_lightning.errors import UserError, suggestion, without_password
from mi_lightning.runs import store
from mi_lightning.runs.folder import Run, slug
from mi_lightning.runs.tables import read_json


def find_runs(
    sources: Sequence[str], uri: str | None, downloads: Path
) -> tuple[list[Run], list[str]]:
    """The runs, each once, and a note on each one of a collection that has no scores."""
    tracked = _Store(store.tracking_uri(uri), downloads)
    runs: dict[Path, Run] = {}
    notes = []
    for source in sources:
        path = Path(source).expanduser()
        found = list(run_folders(path) if _is_folder(path) else tracked.folders(source))
        if not found:
            raise UserError(f"{source} holds no run. Name a run's folder, or a grid's.")
        for folder in found:
            if lack := _lack(folder):
                if len(found) == 1:
                    raise UserError(lack)
                notes.append(f"Left out: {lack}")
            else:
                runs.setdefault(folder.resolve(), Run(folder))
    if not runs:
        raise UserError("\n".join(["No run has test scores.", *notes]))
    return list(runs.values()), notes


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:  # a run's name may be too long for a path
        return False


def run_folders(path: Path, depth: int = 1) -> Iterator[Path]:
    """The run at `path`, or the runs of the grid there, or those of the folders within it."""
    if (path / "run.json").exists():
        yield path
    elif (path / "grid.json").exists():
        yield from (path / slug(name) for name in read_json(path / "grid.json")["runs"])
    elif depth:
        for child in sorted(path.iterdir()):
            yield from run_folders(child, depth - 1)


def _lack(folder: Path) -> str | None:
    if not (folder / "run.json").exists():
        return f"{folder.name} has no results: it has not started, or its files are gone."
    run = Run(folder)
    if not (folder / "summary.json").exists():
        return f"{run.name} is unfinished. Finish it with: {run.resume_command}"
    return None if run.metrics else f"{run.name} has protocol=final, so it has no test scores."


class _Store:
    def __init__(self, uri: str, downloads: Path) -> None:
        self.uri, self.downloads = uri, downloads

    @cached_property
    def client(self) -> Any:
        return store.connect(self.uri)

    @cached_property
    def experiments(self) -> dict[str, str]:
        return {
            found.experiment_id: found.name for found in store.pages(self.client.search_experiments)
        }

    @cached_property
    def parents(self) -> list[Any]:
        """Oldest first. Names are matched here, so that none is ever part of a query."""
        found = [
            run
            for kind in ("train", "sweep")
            for run in store.pages(
                self.client.search_runs, [*self.experiments], f"tags.kind = '{kind}'"
            )
        ]
        return sorted(found, key=lambda run: run.info.start_time)

    def folders(self, source: str) -> list[Path]:
        if (file := store.sqlite_file(self.uri)) and not file.exists():
            raise UserError(
                f"'{source}' is not a folder, and there is no MLflow store at {file} to look it "
                "up in. Name a run's folder, or give tracking.uri=URI."
            )
        names = [
            [run.info.run_id for run in self.parents],
            [run.info.run_name for run in self.parents],
            [self.experiments[run.info.experiment_id] for run in self.parents],
        ]
        for kind in names:
            if source in kind:
                return [
                    self._folder(r) for r, n in zip(self.parents, kind, strict=True) if n == source
                ]
        raise UserError(
            f"'{source}' is neither a folder, nor a parent run or an experiment with runs in "
            f"{without_password(self.uri)}. {suggestion(source, names[1] + names[2])}"
        )

    def _folder(self, run: Any) -> Path:
        """Its own folder, unless that is gone or now holds another run."""
        run_id, folder = run.info.run_id, Path(run.data.tags.get("run_dir", ""))
        state = folder / "mlflow.json"
        # In a shared store it may be a colleague's, and closed to us.
        if os.access(state, os.R_OK) and run_id in read_json(state)["runs"].values():
            return folder
        copy = self.downloads / slug(run_id) / f"MLflow run {slug(run_id)}"
        if not copy.exists():
            copy.mkdir(parents=True)
            try:
                if self.client.list_artifacts(run_id):
                    self.client.download_artifacts(run_id, "", str(copy))
            except Exception as error:  # each kind of store fails in its own way
                reason = without_password(str(error))[:200]
                raise UserError(f"Cannot fetch {run.info.run_name} from MLflow: {reason}") from None
            for fold in list(copy.glob("folds/*=*")):  # as the Tracker had to spell it
                fold.rename(fold.with_name(fold.name.replace("=", "%")))
        return copy
