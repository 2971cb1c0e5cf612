"""Finds finished training runs from their folders, or from their MLflow ids and names."""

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
    """Find the training runs that the user listed, and keep those that have test scores.

    Args:
        sources: Folders of single runs or of grids (the runs of one `train -m` command), or MLflow
            run ids, run names or experiment names.
        uri: The `tracking.uri` that the user gave, if any.
        downloads: The folder into which a run is downloaded from MLflow if its run folder no longer
            exists.

    Returns:
        The runs, each once, and a note on each run that was left out because it has no scores.

    Raises:
        UserError: If a source matches no run, if a source matches only one run and that run has no
            scores, or if none of the runs has scores.
    """
    lookup = _MlflowLookup(store.tracking_uri(uri), downloads)
    runs: dict[Path, Run] = {}
    notes = []
    for source in sources:
        path = Path(source).expanduser()
        found = list(run_folders(path) if _is_folder(path) else lookup.folders(source))
        if not found:
            raise UserError(
                f"{source} contains no training run. Give the folder of one training run (with "
                "run.json in it), or the folder of several runs from `train -m` (with grid.json "
                "in it)."
            )
        for folder in found:
            problem = _why_no_scores(folder)
            if not problem:
                runs.setdefault(folder.resolve(), Run(folder))
            elif len(found) == 1:
                raise UserError(problem)
            else:
                notes.append(f"Left out: {problem}")
    if not runs:
        raise UserError("\n".join(["No training run has test scores.", *notes]))
    return list(runs.values()), notes


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:  # A run's name may be too long for a path.
        return False


def run_folders(path: Path, depth: int = 1) -> Iterator[Path]:
    """Yield the folder of each training run at or below `path`.

    A grid is the set of runs that one `train -m` command makes.

    Args:
        path: A run's folder, a grid's folder, or a folder that contains such folders.
        depth: How many levels of subfolders to search, if `path` is neither a run nor a grid. All
            the runs of a grid are yielded, even runs that have not started.
    """
    if (path / "run.json").exists():
        yield path
    elif (path / "grid.json").exists():
        yield from (path / slug(name) for name in read_json(path / "grid.json")["runs"])
    elif depth:
        for child in sorted(path.iterdir()):
            yield from run_folders(child, depth - 1)


def _why_no_scores(folder: Path) -> str | None:
    """Return the reason why a training run's folder has no test scores, or None if it has them."""
    if not (folder / "run.json").exists():
        return (
            f"The run '{folder.name}' has no results. It has not started, or its files were "
            "deleted. Train it first."
        )
    run = Run(folder)
    if not (folder / "summary.json").exists():
        return f"The run '{run.name}' is unfinished. Finish it with: {run.resume_command}"
    if not run.metrics:
        return (
            f"The run '{run.name}' was trained with protocol=final, which tests on no trials, so "
            "it has no test scores. To get scores, train with another protocol, such as "
            "protocol=within_session."
        )
    return None


class _MlflowLookup:
    """Looks up training runs in MLflow's database or server, and connects only when it must."""

    def __init__(self, uri: str, downloads: Path) -> None:
        self.uri, self.downloads = uri, downloads

    @cached_property
    def client(self) -> Any:
        """The MLflow client for the database or server at `uri`."""
        return store.connect(self.uri)

    @cached_property
    def experiments(self) -> dict[str, str]:
        """The name of each experiment, by its id."""
        return {
            found.experiment_id: found.name
            for found in store.all_search_results(self.client.search_experiments)
        }

    @cached_property
    def training_runs(self) -> list[Any]:
        """The MLflow parent runs of all `train` and `sweep` commands, oldest first.

        A parent run is MLflow's entry for a whole command, and not for one of its folds. All parent
        runs are fetched, and names are then matched in Python. This keeps the text that the user
        typed out of MLflow's search query.
        """
        found = [
            run
            for kind in ("train", "sweep")
            for run in store.all_search_results(
                self.client.search_runs, [*self.experiments], f"tags.kind = '{kind}'"
            )
        ]
        return sorted(found, key=lambda run: run.info.start_time)

    def folders(self, source: str) -> list[Path]:
        """Return the folders of the runs whose id, name or experiment name is `source`."""
        file = store.sqlite_file(self.uri)
        if file and not file.exists():
            raise UserError(
                f"'{source}' is not a folder. It cannot be the name of an MLflow run either, "
                f"because there is no MLflow database at {file}. Give a run's folder, or add "
                "tracking.uri=URI with the URI of your database."
            )
        run_ids = [run.info.run_id for run in self.training_runs]
        run_names = [run.info.run_name for run in self.training_runs]
        experiment_names = [self.experiments[run.info.experiment_id] for run in self.training_runs]
        # The name that MLflow shows can differ from the run's own name, which is in this tag.
        full_names = [
            run.data.tags.get("full_name", run.info.run_name) for run in self.training_runs
        ]
        for names in (run_ids, full_names, run_names, experiment_names):
            if source in names:
                named_runs = zip(names, self.training_runs, strict=True)
                return [self._folder(run) for name, run in named_runs if name == source]
        raise UserError(
            f"'{source}' is not a folder. No training run has that name, or belongs to an "
            f"experiment of that name, in the MLflow database {without_password(self.uri)}. "
            f"{suggestion(source, run_names + experiment_names)}"
        )

    def _folder(self, run: Any) -> Path:
        """Return a local folder with the files of an MLflow run.

        This is the original run folder if possible. If that folder is missing, is unreadable or now
        contains another run, the files are downloaded from MLflow.
        """
        run_id, folder = run.info.run_id, Path(run.data.tags.get("run_dir", ""))
        state = folder / "mlflow.json"
        # In a shared database the folder may belong to a colleague, and be unreadable.
        if os.access(state, os.R_OK) and run_id in read_json(state)["runs"].values():
            return folder
        copy = self.downloads / slug(run_id) / f"MLflow run {slug(run_id)}"
        if not copy.exists():
            copy.mkdir(parents=True)
            try:
                if self.client.list_artifacts(run_id):
                    self.client.download_artifacts(run_id, "", str(copy))
            except Exception as error:  # Each kind of file storage raises its own errors.
                reason = without_password(str(error))[:200]
                raise UserError(
                    f"Cannot download the run {run.info.run_name} from MLflow. Check that the "
                    f"database is reachable, or give the run's folder. MLflow's error: {reason}"
                ) from None
            # A fold's folder is uploaded with "=" in place of each "%" in its name.
            for fold in list(copy.glob("folds/*=*")):
                fold.rename(fold.with_name(fold.name.replace("=", "%")))
        return copy
