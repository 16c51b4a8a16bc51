"""Checking the propensity model against what is known exactly: where the missing cells are.

With right propensities, the weights of any slice's held-out entries sum to (1 - q) x its missing
cells. `ratio` is the one over the other, and `predicted` the count at which they would agree.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.diagnostics.estimates import prediction_quartiles
from cmc_spark.options.settings import Settings

# A crossed slice whose ratio is less sure than this is left out: there are many, and most are thin.
MAX_CROSSED_ERROR = 0.2
# The extremes of some twenty slices lie about this many standard errors out by chance.
STANDARD_ERRORS = 2.5


def _slice(name: str, count: float, odds: float, squares: float, expected: float) -> list[dict]:
    if odds <= 0 or expected <= 0:
        return []
    figures = {"name": name, "held_out": int(count), "predicted": count * expected / odds}
    # Where the count fell short by chance, its own spread understates the error.
    error = max(squares**0.5 / odds, (odds / expected / count) ** 0.5)
    return [figures | {"ratio": odds / expected, "relative_error": error}]


def _by_prediction(predictor: Predictor, evidence: Evidence, total: float) -> list[dict]:
    """Check the propensities by quartile of prediction. The sample weighs `total` in all."""
    sample, probe = evidence.sample, evidence.probe
    if not probe or probe.estimate.ndim > 1 or not len(probe.estimate):
        return []
    names, of_entries, of_cells = prediction_quartiles(predictor, sample, probe)
    moments = [np.bincount(of_entries, sample.odds**n, len(names)) for n in range(3)]
    expected = total * np.bincount(of_cells, minlength=len(names)) / len(of_cells)
    figures = zip(names, *(sums.tolist() for sums in (*moments, expected)), strict=True)
    return [found for figure in figures for found in _slice(*figure)]


def propensity_check(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict:
    if evidence.facts["data"]["runs"] or predictor.has_closed_cells:
        return {}  # it takes the entries as held out one by one, and every other cell as missing
    held_share, bins = 1 - settings.training_share, evidence.facts["bins"]

    def slices(names: list[str], sums: Any) -> list[dict]:
        moments = [np.ravel(sums[key]).tolist() for key in ("held_out", "odds", "squared_odds")]
        expected = (held_share * np.ravel(sums["missing"])).tolist()
        return [
            found for row in zip(names, *moments, expected, strict=False) for found in _slice(*row)
        ]

    check = {way: slices(sums["names"], sums) for way, sums in bins.items()}
    if classes := evidence.facts["classes"]:
        users, items = ((bins[way]["names"] + [""] * 4)[:4] for way in check)
        names = [f"users with {user} on items with {item}" for user in users for item in items]
        crossed = slices(names, classes)
        check["activity_by_popularity"] = [
            row for row in crossed if row["relative_error"] < MAX_CROSSED_ERROR
        ]
    everyone = bins["user_activity"]
    sampled = evidence.sample.odds.sum() / (sum(everyone["odds"]) or 1)
    total = held_share * sum(everyone["missing"]) * sampled
    return check | {"predicted_rating": _by_prediction(predictor, evidence, total)}


@dataclass(frozen=True)
class Misfit:
    """A common factor in all weights changes nothing, so only ratios of ratios count."""

    factor: float  # the largest ratio over the smallest
    proven: float  # the same, less what chance could explain
    way: str  # of the slice that is predicted worst, which is a key of the check


def worst_misfit(check: dict) -> Misfit | None:
    slices = [(way, figures) for way, listed in check.items() for figures in listed]
    if not slices:
        return None

    def bound(figures: dict, sign: int) -> float:
        return figures["ratio"] * math.exp(sign * STANDARD_ERRORS * figures["relative_error"])

    high = max(slices, key=lambda pair: bound(pair[1], -1))
    low = min(slices, key=lambda pair: bound(pair[1], 1))
    ratios = [figures["ratio"] for _, figures in slices]
    way = max((high, low), key=lambda pair: abs(math.log(pair[1]["ratio"])))[0]
    return Misfit(max(ratios) / min(ratios), bound(high[1], -1) / bound(low[1], 1), way)
