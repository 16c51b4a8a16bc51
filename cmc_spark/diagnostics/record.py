"""The record: one line of figures for each period that a model has followed."""

from collections.abc import Sequence

import numpy as np

_OF_USERS = ("ndcg", "chart_ndcg")


def _pooled_figure(lines: Sequence[dict], name: str) -> float | None:
    size, power = "users" if name in _OF_USERS else "ratings", 2 if name.endswith("rmse") else 1
    known = [(line[name] ** power, line[size]) for line in lines if line.get(name) is not None]
    if not known:
        return None
    values, weights = zip(*known, strict=True)
    return float(np.average(values, weights=weights) ** (1 / power))


def pooled(lines: Sequence[dict]) -> dict:
    """Return the line of several periods taken together."""
    whole = {
        "end": max((line["end"] for line in lines if line["end"]), default=None),
        "ratings": sum(line["ratings"] for line in lines),
        "users": sum(line["users"] for line in lines),
    }
    if "confidence" in lines[-1]:
        whole["confidence"] = lines[-1]["confidence"]
    return whole | {name: _pooled_figure(lines, name) for name in lines[-1] if name not in whole}
