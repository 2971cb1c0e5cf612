"""Gives a command's tasks their launcher, and keeps it open from one run of a grid to the next."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from mi_lightning.config.schema import Config
from mi_lightning.experiment import launchers
from mi_lightning.experiment.launchers.local import Worker
from mi_lightning.experiment.launchers.task import Launcher, Outcome, Task
from mi_lightning.experiment.plan import Plan


class Launchers:
    """At most one launcher is open. It is replaced only for tasks that need other processes.

    Args:
        folder: The run's or the grid's, for a cluster's logs.
        first: A worker that was started ahead.
    """

    def __init__(self, folder: Path, first: Worker | None = None) -> None:
        self.folder, self.first = folder, first
        self.n_tasks = 1  # the most that may run at once; no more workers are started
        self._open: dict[object, Launcher] = {}

    def run(self, tasks: Sequence[tuple[Task, Plan]]) -> Iterator[Outcome]:
        """Each task comes with its plan. Tasks that need the same processes run together."""
        groups = defaultdict(list)
        for task, plan in tasks:
            groups[_processes(plan.config)].append((task, plan))
        for group in groups.values():
            plans = {id(plan): plan for _, plan in group}.values()
            config = max((plan.config for plan in plans), key=lambda config: config.has_network)
            launcher = self.get(config, max(plan.fit_bytes for plan in plans))
            yield from launcher.run([task for task, _ in group])

    def get(self, config: Config, task_bytes: int) -> Launcher:
        """For tasks of this config that each hold `task_bytes` of trials."""
        needs = _processes(config), config.has_network
        if needs not in self._open:
            self.close()
            launcher = launchers.make_launcher(
                config, self.folder, self.n_tasks, task_bytes, self.first
            )
            self._open, self.first = {needs: launcher}, None
        return self._open[needs]

    def close(self) -> None:
        """Stop whatever is still running."""
        for launcher in self._open.values():
            launcher.close()
        self._open = {}


def _processes(config: Config) -> tuple[str, int, str]:
    """What must be equal for two configs' fits to share workers."""
    ranks = config.trainer.devices if config.has_network else 1
    return config.launcher.model_dump_json(), ranks, config.trainer.accelerator
