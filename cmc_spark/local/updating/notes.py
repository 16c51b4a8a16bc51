"""What an update leaves in a model's facts and in the log."""

import logging
from dataclasses import replace

import numpy as np

from cmc_spark.diagnostics.warnings import other_scale_advice, shortened_advice
from cmc_spark.errors import counted
from cmc_spark.local.fit import Fit
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")


def with_update(fit: Fit, update: dict, n_ratings: int) -> Fit:
    """Return the fit with the update in its facts, and so many more ratings in its sizes."""
    data = fit.sizes.copy()
    data["users"] += update["users_added"]
    data["items"] += update.get("items_added", 0)
    data["ratings"] += n_ratings
    data["missing_cells"] = data["users"] * data["items"] - data["ratings"]
    data["missing_cells"] -= data["calendar"]["closed_cells"] if data["calendar"] else 0
    updates = [*fit.evidence.facts["updates"], update]
    return replace(fit, evidence=fit.evidence.noting(data=data, updates=updates))


def range_figures(values: list[Array], ends: tuple[float, float] | None) -> dict:
    if ends is None:
        return {}
    value = np.concatenate(values)
    outside = int(np.sum((value < ends[0]) | (value > ends[1])))
    return {"range": [float(value.min()), float(value.max())], "ratings_outside_range": outside}


def warn_of_users(update: dict, fit: Fit, settings: Settings) -> None:
    if advice := other_scale_advice(update, fit.predictor.training_range, settings):
        logger.warning(advice)
    if advice := shortened_advice(update):
        logger.warning(advice)
    if unknown := update["ratings_of_unknown_items"]:
        logger.warning(
            "%s of items that the model does not have. They inform their users' level; the items "
            "stay cold until the next fit.",
            counted(unknown, "rating"),
        )


def with_users_noted(fit: Fit, update: dict) -> Fit:
    more = update["ratings"] - update["ratings_of_unknown_items"] - update["ratings_replaced"]
    return with_update(fit, update, more)
