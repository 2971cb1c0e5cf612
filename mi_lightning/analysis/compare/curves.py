"""Reports calibration curves: accuracy against the number of training trials of the tested person.

The points of a curve are not ranked, and no statistical test compares them.
"""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mi_lightning.analysis import statistics as st
from mi_lightning.analysis import style
from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.compare.score_grid import CAPTION, score_grid
from mi_lightning.analysis.compare.study import ComparedDataset
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import ReportTable, counted
from mi_lightning.config.naming import group_by
from mi_lightning.runs.folder import with_caution_marks

COLUMNS = ["method", "dataset", "calibration_trials", "accuracy", "low", "high"]
_MAX_DESCRIBED_CURVES = 3  # With more curves than this, the conclusion only counts them.
_MAX_PANELS = 12


def curve_csv_rows(datasets: list[ComparedDataset]) -> pd.DataFrame:
    """Return the rows of `curves.csv`, one for each point of each calibration curve.

    A calibration curve shows accuracy against the number of training trials from the tested
    subject. The column `calibration_trials` is empty for a result with no limit on that number.
    """
    rows = []
    for dataset in datasets:
        for method, results in _results_by_method(dataset).items():
            for result in results:
                mean, interval = result.accuracy.mean(), st.t_interval(result.accuracy)
                rows.append((method, dataset.name, result.calibration_trials, mean, *interval))
    return pd.DataFrame(rows, columns=COLUMNS).astype({"calibration_trials": "Int64"})


def describe_curves(datasets: list[ComparedDataset]) -> str:
    """Describe the first and last point of each calibration curve, for the opening of the report.

    A calibration curve shows accuracy against the number of training trials from the tested
    subject.
    """
    descriptions = []
    for dataset in datasets:
        for results in _results_by_method(dataset).values():
            ends = [results[0], results[-1]] if len(results) > 1 else results
            scores = " and ".join(_describe_point(result) for result in ends)
            descriptions.append(
                f"On the data set '{dataset.name}', the method '{_method_label(results)}' scores "
                f"{scores}."
            )
    if len(descriptions) > _MAX_DESCRIBED_CURVES:
        descriptions = [f"There are {len(descriptions)} curves."]
    introduction = (
        "The report plots accuracy against the number of calibration trials, which are training "
        "trials from the tested subject."
    )
    limitation = "No statistical test compares the points of the curves."
    return " ".join([introduction, *descriptions, limitation])


def _describe_point(result: MethodResult) -> str:
    """Return a result's mean accuracy as text, such as "55.0% with 8 calibration trials"."""
    accuracy = f"{result.accuracy.mean():.1%}"
    if result.calibration_trials is None:
        return f"{accuracy} with no limit on calibration trials"
    return f"{accuracy} with {counted(result.calibration_trials, 'calibration trial')}"


def tabulate_curves(dataset: ComparedDataset, name: str) -> ReportTable:
    """Tabulate one data set's accuracies, by method (rows) and calibration size (columns).

    The calibration size is the limit on training trials from the tested subject.

    Args:
        dataset: The data set.
        name: The name of the table's files.
    """
    smallest_first = sorted(dataset.results, key=_size_sort_key)
    column_names = list(dict.fromkeys(_describe_size(result) for result in smallest_first))
    results_by_method = _results_by_method(dataset)
    cells = []
    for results in results_by_method.values():
        result_by_column = {_describe_size(result): result for result in results}
        cells.append([result_by_column.get(column) for column in column_names])
    header, rows = score_grid(list(results_by_method), column_names, cells)
    title = f"Accuracy % by calibration size: {dataset.name}"
    return ReportTable(name, title, CAPTION, header, rows, must_fit_page=True)


def plot_curves(datasets: list[ComparedDataset]) -> Plot:
    """Plot the calibration curves, with a panel for each data set.

    A calibration curve shows accuracy against the number of training trials from the tested
    subject. A method has the same colour and marker in every panel.
    """
    shown = datasets[:_MAX_PANELS]
    by_method = group_by((r for dataset in shown for r in dataset.results), lambda r: r.method)
    size = (5.5, 2.1) if len(shown) == 1 else (6.4 / min(len(shown), 3), 2.1)
    drawing, grid = style.panels(len(shown), size, sharey=True)
    for axes, dataset in zip(grid, shown, strict=True):
        curves = _results_by_method(dataset)
        for index, (method, all_results) in enumerate(by_method.items()):
            _draw_curve(axes, curves.get(method, []), index, _method_label(all_results))
        chance = 100 * dataset.results[0].versus_chance.accuracy
        axes.axhline(chance, color=style.GREY, linestyle=":", linewidth=1, label="Chance")
        axes.set(title=style.wrapped(dataset.name), xlabel="Calibration trials")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    grid[0].set_ylabel("Test accuracy (%)")
    style.legend_below(drawing, grid[0])
    caption = (
        "Means with 95% t intervals across subjects. Calibration trials are training trials from "
        "the tested subject. A dashed line is the accuracy with no limit on calibration trials."
    )
    if len(datasets) > len(shown):
        caption += (
            f" Only the first {len(shown)} data sets are drawn. curves.csv lists all data sets."
        )
    return Plot("curves", "Accuracy against calibration size", caption, drawing)


def _draw_curve(axes: Axes, results: list[MethodResult], index: int, label: str) -> None:
    """Draw one method's calibration curve, in the colour and marker of series `index`.

    A calibration curve shows accuracy against the number of training trials from the tested
    subject. A result with no limit on that number is drawn as a dashed horizontal line.
    """
    plot_style = style.marker(index, markersize=4)
    points = [result for result in results if result.is_curve_point]
    sizes = [result.calibration_trials or 0 for result in points]
    axes.plot(sizes, [100 * result.accuracy.mean() for result in points], label=label, **plot_style)
    for size, result in zip(sizes, points, strict=True):
        low, high = st.t_interval(100 * result.accuracy, low=0, high=100)
        axes.plot(
            [size, size], [low, high], "_-", color=plot_style["color"], alpha=0.5, linewidth=1
        )
    for result in results:
        if not result.is_curve_point:
            axes.axhline(
                100 * result.accuracy.mean(), color=plot_style["color"], ls="--", linewidth=1
            )


def _results_by_method(dataset: ComparedDataset) -> dict[str, list[MethodResult]]:
    """Group the results by method, and sort each group by its number of calibration trials.

    A result with no limit on that number comes last.
    """
    by_method = group_by(dataset.results, lambda result: result.method)
    return {method: sorted(results, key=_size_sort_key) for method, results in by_method.items()}


def _size_sort_key(result: MethodResult) -> float:
    """Return the limit on training trials from the tested subject, or infinity if there is none."""
    return float("inf") if result.calibration_trials is None else result.calibration_trials


def _describe_size(result: MethodResult) -> str:
    """Describe the limit on training trials from the tested subject: "8 trials" or "no limit"."""
    size = result.calibration_trials
    return "no limit" if size is None else counted(size, "trial")


def _method_label(results: list[MethodResult]) -> str:
    """Return the method's name with any words of caution in brackets, as in "svm [simulated]"."""
    marks = dict.fromkeys(mark for result in results for mark in result.all_caution_marks)
    return with_caution_marks(results[0].method, list(marks))
