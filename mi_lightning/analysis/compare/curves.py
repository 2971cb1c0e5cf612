"""Accuracy against the number of calibration trials. The points are neither ranked nor tested."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis import style
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.score_grid import CAPTION, score_grid
from mi_lightning.analysis.compare.study import Task
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import Table, counted
from mi_lightning.config.naming import group_by
from mi_lightning.runs.folder import with_marks

COLUMNS = ["method", "dataset", "calibration_trials", "accuracy", "low", "high"]
_MOST_TOLD = 3  # curves that the opening sentence describes
_MOST_PANELS = 12


def values(tasks: list[Task]) -> pd.DataFrame:
    """The rows of curves.csv. A run without a limit has an empty `calibration_trials`."""
    rows = [
        (method, task.name, r.calibration_trials, r.accuracy.mean(), *st.t_interval(r.accuracy))
        for task in tasks
        for method, results in _curves(task).items()
        for r in results
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"calibration_trials": "Int64"})


def sentence(tasks: list[Task]) -> str:
    """Where each curve starts and ends."""
    courses = []
    for task in tasks:
        for results in _curves(task).values():
            ends = [results[0], results[-1]] if len(results) > 1 else results
            scores = " and ".join(f"{r.accuracy.mean():.1%} with {_size(r)}" for r in ends)
            courses.append(f"{_label(results)} on {task.name} scores {scores}")
    if len(courses) > _MOST_TOLD:
        return f"There are {len(courses)} calibration curves, whose points are not tested."
    return f"{'; '.join(courses)}. The points are not tested against each other."


def table(task: Task, name: str) -> Table:
    """One data set's curves, with a column for each size. `name` is that of the table's files."""
    curves = _curves(task)
    sizes = list(dict.fromkeys(map(_size, sorted(task.results, key=_order))))
    by_size = [{_size(result): result for result in results} for results in curves.values()]
    header, rows = score_grid(list(curves), sizes, [list(map(row.get, sizes)) for row in by_size])
    title = f"Accuracy % by calibration size: {task.name}"
    return Table(name, title, CAPTION, header, rows, fits_page=True)


def figure(tasks: list[Task]) -> Plot:
    """A panel for each data set. A method looks the same in all of them."""
    shown = tasks[:_MOST_PANELS]
    by_method = group_by((r for task in shown for r in task.results), lambda r: r.method)
    size = (5.5, 2.1) if len(shown) == 1 else (6.4 / min(len(shown), 3), 2.1)
    whole, grid = style.panels(len(shown), size, sharey=True)
    for axes, task in zip(grid, shown, strict=True):
        curves = _curves(task)
        for index, (method, everywhere) in enumerate(by_method.items()):
            _draw_curve(axes, curves.get(method, []), index, _label(everywhere))
        chance = 100 * task.results[0].beside_chance.accuracy
        axes.axhline(chance, color=style.GREY, linestyle=":", linewidth=1, label="Chance")
        axes.set(title=style.wrapped(task.name), xlabel="Calibration trials")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    grid[0].set_ylabel("Test accuracy (%)")
    style.legend_below(whole, grid[0])
    caption = "Means with 95% t intervals across subjects. A dashed line is a run with no limit."
    if len(tasks) > len(shown):
        caption += f" Only the first {len(shown)} data sets are drawn; curves.csv has all."
    return Plot("curves", "Accuracy against calibration size", caption, whole)


def _draw_curve(axes: Axes, results: list[MethodResult], index: int, label: str) -> None:
    look = style.marker(index, markersize=4)
    points = [result for result in results if result.is_point]
    sizes = [result.calibration_trials or 0 for result in points]
    axes.plot(sizes, [100 * result.accuracy.mean() for result in points], label=label, **look)
    for size, result in zip(sizes, points, strict=True):
        low, high = st.t_interval(100 * result.accuracy, 0, 100)
        axes.plot([size, size], [low, high], "_-", color=look["color"], alpha=0.5, linewidth=1)
    for result in results:
        if not result.is_point:
            axes.axhline(100 * result.accuracy.mean(), color=look["color"], ls="--", linewidth=1)


def _curves(task: Task) -> dict[str, list[MethodResult]]:
    """Each method's results, from the smallest size to no limit."""
    by_method = group_by(task.results, lambda result: result.method)
    return {method: sorted(results, key=_order) for method, results in by_method.items()}


def _order(result: MethodResult) -> float:
    return float("inf") if result.calibration_trials is None else result.calibration_trials


def _size(result: MethodResult) -> str:
    size = result.calibration_trials
    return "no limit" if size is None else counted(size, "trial")


def _label(results: list[MethodResult]) -> str:
    marks = dict.fromkeys(mark for result in results for mark in result.marks_and_constant)
    return with_marks(results[0].method, list(marks))
