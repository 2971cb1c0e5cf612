"""Which runs may be compared subject by subject."""

from mi_lightning.analysis.results import Result
from mi_lightning.runs.chance import TRIAL


def pair_up(results: list[Result]) -> list[list[Result]]:
    groups: list[list[Result]] = []
    for result in results:
        group = next((group for group in groups if not obstacle(group[0], result)), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return groups


def obstacle(a: Result, b: Result) -> str | None:
    """Why two runs cannot be paired, if they cannot."""
    if a.run.about["data"]["digest"] != b.run.about["data"]["digest"]:
        return "they use different data (other recordings, subjects or labels)"
    first, second = a.settings["protocol"], b.settings["protocol"]
    if first["name"] != second["name"]:
        return f"they use different splits (protocols {first['name']} and {second['name']})"
    if _tested(a) != _tested(b):
        return "they use different splits (their folds test different trials)"
    sessions = [set(protocol.get("train_sessions") or ()) for protocol in (first, second)]
    # No list means every session left, which a list of as many trials only spells out.
    spelt_out = not all(sessions) and _sizes(a) == _sizes(b)
    if (sessions[0] != sessions[1] and not spelt_out) or first.get("split") != second.get("split"):
        return "they use different splits (they were trained on different trials)"
    return None


def _tested(result: Result) -> set[tuple[object, ...]]:
    return set(result.predictions[["fold", *TRIAL, "label"]].itertuples(index=False, name=None))


def _sizes(result: Result) -> dict[str, int]:
    counts = {fit.fold: fit.result()["trials"] for fit in result.run.fits}
    return {fold: n["train"] + n["val"] for fold, n in counts.items()}
