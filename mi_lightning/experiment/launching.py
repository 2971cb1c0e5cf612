"""Starts the workers that train a command's models, and reuses them between training runs.

A launcher is the object that gives tasks to the workers. It stays open between the runs of a grid,
which has one run for each combination of settings.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from mi_lightning.config.schema import Config
from mi_lightning.experiment import launchers
from mi_lightning.experiment.launchers.local import Worker
from mi_lightning.experiment.launchers.task import Launcher, Outcome, Task
from mi_lightning.experiment.plan import Plan


class LauncherManager:
    """Keep at most one launcher (the object that runs training tasks) open, and reuse it.

    The launcher is replaced only if the tasks need different workers.

    Args:
        folder: The folder in which Slurm's logs are written, if the tasks run on Slurm.
        early_worker: A worker that was started while the data was loading.

    Attributes:
        n_tasks: The most trainings that could run at once. No more worker processes than this are
            started.
    """

    def __init__(self, folder: Path, early_worker: Worker | None = None) -> None:
        self.folder = folder
        self._early_worker = early_worker
        self.n_tasks = 1  # Callers set the real number, once they have counted the trainings.
        self._launcher: Launcher | None = None
        self._launcher_requirements: object = None  # the kind of worker that `_launcher` has

    def run(self, tasks: Sequence[tuple[Task, Plan]]) -> Iterator[Outcome]:
        """Run the tasks in groups. All tasks in a group need the same kind of worker process.

        A task is one piece of work for a worker, such as the training of one model.

        Args:
            tasks: Each task with its plan: the config, trials and folds that it uses.

        Yields:
            Each task when it ends, with its error or None.
        """
        groups = defaultdict(list)
        for task, plan in tasks:
            groups[_worker_requirements(plan.config)].append((task, plan))
        for group in groups.values():
            launcher = self._launcher_for_plans([plan for _, plan in group])
            yield from launcher.run([task for task, _ in group])

    def _launcher_for_plans(self, plans: list[Plan]) -> Launcher:
        """Return a launcher whose worker processes can train the models of all these plans.

        A plan is a config with its trials and folds.
        """
        # The same plan may be listed many times. Compute the memory that it needs only once.
        distinct_plans = {id(plan): plan for plan in plans}.values()
        task_bytes = max(plan.bytes_per_training for plan in distinct_plans)
        # Workers that can train a network can also fit a classical model, so prefer those.
        configs = [plan.config for plan in distinct_plans]
        config = next((config for config in configs if config.has_network), configs[0])
        return self.get_launcher(config, task_bytes)

    def get_launcher(self, config: Config, task_bytes: int) -> Launcher:
        """Return the open launcher if its workers suit `config`, or else replace it with a new one.

        A launcher starts worker processes, and gives them tasks such as the training of one model.

        Args:
            config: The config of the tasks.
            task_bytes: The size of the trials that each task holds in memory.
        """
        requirements = _worker_requirements(config), config.has_network
        if self._launcher is None or requirements != self._launcher_requirements:
            self.close()
            self._launcher = launchers.make_launcher(
                config, self.folder, self.n_tasks, task_bytes, self._early_worker
            )
            self._launcher_requirements = requirements
            # The launcher has taken over any worker that was started while the data was loading.
            self._early_worker = None
        return self._launcher

    def close(self) -> None:
        """Close the launcher, and so stop any of its worker processes that are still running."""
        if self._launcher is not None:
            self._launcher.close()
        self._launcher = None


def _worker_requirements(config: Config) -> tuple[str, int, str]:
    """Return the settings that two configs must share to use the same worker processes."""
    processes_per_model = config.trainer.devices if config.has_network else 1
    return config.launcher.model_dump_json(), processes_per_model, config.trainer.accelerator
