"""Counts how many of a run's models were trained, and how many were copied from the cache."""

from collections.abc import Iterable
from typing import Any

# A fit's record, as in its fit.json and result.json. It has `key`, `seconds`, `device` and
# `reused`. Its entry `pretrainings` gives the `seconds` and `reused` of each pre-training, by name.
FitRecord = dict[str, Any]


def count_trained_and_reused(records: Iterable[FitRecord]) -> dict[str, int]:
    """Count how many of these models were `trained`, and how many were `reused` from the cache."""
    reused = [record.get("reused", False) for record in records]
    return {"trained": reused.count(False), "reused": reused.count(True)}


def distinct_pretrainings(records: Iterable[FitRecord]) -> list[FitRecord]:
    """Return the records of the pre-trainings that these fits started from, each only once.

    A fit is one training of a model, on one fold and with one seed. If one fit ran a pre-training
    and other fits reused it, the returned record has `reused=False`.
    """
    found: dict[str, FitRecord] = {}
    for record in records:
        for name, pretraining in record.get("pretrainings", {}).items():
            if name not in found or not pretraining["reused"]:
                found[name] = pretraining
    return list(found.values())
