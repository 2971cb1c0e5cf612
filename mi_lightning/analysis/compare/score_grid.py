"""Lays out a table of mean accuracies, with chance levels and cautions like [simulated]."""

from collections.abc import Iterable, Sequence
from itertools import chain

from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.table_formats import MISSING, percent, spread
from mi_lightning.runs.folder import with_caution_marks

_DATA_MARKS = ("simulated", "confounded")  # Only these can appear in a column's heading.
CAPTION = (
    "Mean ± standard deviation across subjects. Chance is the accuracy of always predicting the "
    "most common class. A word in square brackets is a caution about the scores in its row, "
    "column or cell."
)


def score_grid(
    row_names: Sequence[str],
    column_names: Sequence[str],
    cells: Sequence[Sequence[MethodResult | None]],
) -> tuple[list[str], list[list[str]]]:
    """Format a grid of results as the cells of a table.

    A score can have words of caution (marks) in brackets, such as [adaptive]. A word that applies
    to a whole row is written once, after the row's name. Likewise, [simulated] and [confounded] are
    written once in a column's heading.

    Args:
        row_names: The name of each row.
        column_names: The name of each column of scores.
        cells: The result to show in each row and column, or None to leave the cell empty.

    Returns:
        The header and the rows. The last two rows give each column's chance level and its number
        of subjects.
    """
    columns = list(zip(*cells, strict=True))
    header, column_marks = ["Method"], []
    for name, column in zip(column_names, columns, strict=True):
        marks = [mark for mark in _shared_marks(column) if mark in _DATA_MARKS]
        column_marks.append(marks)
        # Do not repeat a word of the column's name, as in "simulated [simulated]".
        new_marks = [mark for mark in marks if mark not in name.split()]
        header.append(with_caution_marks(name, new_marks))
    rows = [
        _format_row(name, row, column_marks) for name, row in zip(row_names, cells, strict=True)
    ]
    first_results = [next(filter(None, column)) for column in columns]
    rows.append(["Chance", *map(_format_chance, first_results)])
    rows.append(["Subjects", *(str(len(result.scores)) for result in first_results)])
    return header, rows


def _format_row(
    name: str, results: Sequence[MethodResult | None], column_marks: list[list[str]]
) -> list[str]:
    """Format one row of the table: its name, and then the score of each result.

    A mark is a word of caution, such as "simulated". Each cell shows its result's marks, with two
    exceptions. The marks in `column_marks` are already in the column's heading. And a mark that
    the whole row shares is shown once, after the row's name.
    """
    marks_by_cell = []
    for result, in_heading in zip(results, column_marks, strict=True):
        marks = result.all_caution_marks if result else []
        marks_by_cell.append([mark for mark in marks if mark not in in_heading])
    still_to_show = set(chain.from_iterable(marks_by_cell))
    row_marks = [mark for mark in _shared_marks(results) if mark in still_to_show]
    texts = [with_caution_marks(name, row_marks)]
    for result, marks in zip(results, marks_by_cell, strict=True):
        own_marks = [mark for mark in marks if mark not in row_marks]
        texts.append(with_caution_marks(_format_score(result), own_marks) if result else MISSING)
    return texts


def _shared_marks(results: Iterable[MethodResult | None]) -> list[str]:
    """Return the marks that all of these results have. Empty cells are ignored.

    A mark is a word of caution beside a score, such as "simulated".
    """
    first, *others = (result.all_caution_marks for result in results if result)
    return [mark for mark in first if all(mark in marks for marks in others)]


def _format_score(result: MethodResult) -> str:
    """Format the accuracy, and add the balanced accuracy if the classes are unbalanced."""
    text = spread(result.scores["accuracy"])
    if result.versus_chance.unbalanced:
        text += f" (balanced {percent(result.balanced_accuracy.mean())})"
    return text


def _format_chance(result: MethodResult) -> str:
    """Format the chance level, and add that of balanced accuracy if the classes are unbalanced."""
    chance = result.versus_chance
    balanced = f" (balanced {percent(chance.balanced_accuracy)})" if chance.unbalanced else ""
    return percent(chance.accuracy) + balanced
