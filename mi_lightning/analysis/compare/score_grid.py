"""A table of mean accuracies, in which every score has its marks and its chance level."""

from collections.abc import Iterable, Sequence

from mi_lightning.analysis.compare.methods import MethodResult
from mi_lightning.analysis.table_formats import MISSING, percent, spread
from mi_lightning.runs.folder import with_marks

CAPTION = (
    "Mean ± standard deviation across subjects. Chance is the share of the commonest class. A mark "
    "holds for its row, column or cell."
)


def score_grid(
    row_names: Sequence[str],
    column_names: Sequence[str],
    cells: Sequence[Sequence[MethodResult | None]],
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. A mark that a whole row or column has is written once, at its head.

    Args:
        row_names: What each row is called.
        column_names: What each column of scores is called.
        cells: (row, column): the result to show, or None.
    """
    columns = list(zip(*cells, strict=True))
    of_column = [
        [mark for mark in _shared_marks(column) if mark in ("simulated", "confounded")]
        for column in columns
    ]
    header = ["Method"]
    for name, marks in zip(column_names, of_column, strict=True):
        header.append(with_marks(name, [mark for mark in marks if mark not in name.split()]))
    rows = []
    for name, row in zip(row_names, cells, strict=True):
        left = [
            [mark for mark in result.marks_and_constant if mark not in shown] if result else []
            for result, shown in zip(row, of_column, strict=True)
        ]
        of_row = [mark for mark in _shared_marks(row) if any(mark in marks for marks in left)]
        texts = [
            with_marks(_score(result), [m for m in marks if m not in of_row]) if result else MISSING
            for result, marks in zip(row, left, strict=True)
        ]
        rows.append([with_marks(name, of_row), *texts])
    present = [next(filter(None, column)) for column in columns]
    rows.append(["Chance", *map(_chance, present)])
    rows.append(["Subjects", *(str(len(result.scores)) for result in present)])
    return header, rows


def _shared_marks(results: Iterable[MethodResult | None]) -> list[str]:
    first, *others = (result.marks_and_constant for result in results if result)
    return [mark for mark in first if all(mark in marks for marks in others)]


def _score(result: MethodResult) -> str:
    text = spread(result.scores["accuracy"])
    if result.beside_chance.unbalanced:
        text += f" (balanced {percent(result.balanced_accuracy.mean())})"
    return text


def _chance(result: MethodResult) -> str:
    chance = result.beside_chance
    balanced = f" (balanced {percent(chance.balanced_accuracy)})" if chance.unbalanced else ""
    return percent(chance.accuracy) + balanced
