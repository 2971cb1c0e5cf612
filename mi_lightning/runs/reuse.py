"""Counts which fits a run trained, and which it took from the store."""

from collections.abc import Iterable
from typing import Any

# A fit's `key`, `seconds`, `device` and `reused`, as its fit.json and result.json have them. Its
# `pretrainings` have the `seconds` and `reused` of each, by name.
Record = dict[str, Any]


def tally(records: Iterable[Record]) -> dict[str, int]:
    """How many of these fits were `trained`, and how many `reused`."""
    reused = [record.get("reused", False) for record in records]
    return {"trained": reused.count(False), "reused": reused.count(True)}


def distinct_pretrainings(records: Iterable[Record]) -> list[Record]:
    """Those that these fits started from, each once. One that any of them trained is trained."""
    found: dict[str, Record] = {}
    for record in records:
        for name, pretraining in record.get("pretrainings", {}).items():
            if name not in found or not pretraining["reused"]:
                found[name] = pretraining
    return list(found.values())
