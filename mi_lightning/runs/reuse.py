"""Counts which fits a run trained, and which it took from the store."""

from collections.abc import Iterable
from typing import Any

# A fit's `key`, `seconds`, `device` and `reused`, as its fit.json and result.json have them. Its
# `pretrainings` have the `seconds` and `reused` of each, by name.
FitRecord = dict[str, Any]


def count_trained_and_reused(records: Iterable[FitRecord]) -> dict[str, int]:
    """How many of these fits were `trained`, and how many `reused`."""
    reused = [record.get("reused", False) for record in records]
    return {"trained": reused.count(False), "reused": reused.count(True)}


def distinct_pretrainings(records: Iterable[FitRecord]) -> list[FitRecord]:
    """Those that these fits started from, each once. One that any of them trained is trained."""
    found: dict[str, FitRecord] = {}
    for record in records:
        for name, pretraining in record.get("pretrainings", {}).items():
            if name not in found or not pretraining["reused"]:
                found[name] = pretraining
    return list(found.values())
