"""What an update leaves in a model's facts and in the log."""

import logging
from dataclasses import replace

from cmc_spark.core.diagnostics.warnings import other_scale_advice, shortened_advice
from cmc_spark.core.saving import Parts
from cmc_spark.core.settings import Settings
from cmc_spark.errors import counted

logger = logging.getLogger("cmc_spark")


def with_update(parts: Parts, update: dict, n_ratings: int) -> Parts:
    """Return the parts with the update in its facts, and so many more ratings in its sizes."""
    data, facts = dict(parts.sizes), parts.evidence.facts
    data["users"] += update["users_added"]
    data["items"] += update.get("items_added", 0)
    data["ratings"] += n_ratings
    data["missing_cells"] = data["users"] * data["items"] - data["ratings"]
    facts = facts | {"data": data, "updates": [*facts.get("updates", []), update]}
    return replace(parts, evidence=replace(parts.evidence, facts=facts))


def _warn(update: dict, parts: Parts, settings: Settings) -> None:
    if advice := other_scale_advice(update, parts.predictor.training_range, settings):
        logger.warning(advice)
    if advice := shortened_advice(update):
        logger.warning(advice)
    if unknown := update["ratings_of_unknown_items"]:
        logger.warning(
            "%s of items that the model does not have. They inform their users' level; the items "
            "stay cold until the next fit.",
            counted(unknown, "rating"),
        )


def with_users_noted(parts: Parts, update: dict, settings: Settings) -> Parts:
    _warn(update, parts, settings)
    more = update["ratings"] - update["ratings_of_unknown_items"] - update["ratings_replaced"]
    return with_update(parts, update, more)
