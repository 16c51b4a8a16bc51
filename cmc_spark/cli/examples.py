"""What a report shows of a model whose run scored no cell."""

from pyspark.sql import functions as F

from cmc_spark.local.lists.intervals import EVALUATED_LENGTH
from cmc_spark.model import ConformalMatrixCompletionModel as Model
from cmc_spark.spark.engine.caching import shuffled
from cmc_spark.spark.evaluation.tally import EXAMPLES, examples, list_figures

LISTED_USERS = 2_000


def shown_of(model: Model, summary: dict) -> dict:
    """Return the lists of a sample of users, or a few intervals if there are ratings to bound."""
    settings, data = model._settings(), summary["data"]
    if not settings.plan.has_ratings:
        users = model._state.tables.known_ids("user").orderBy(F.xxhash64("id")).limit(LISTED_USERS)
        # A model of `ALS` would nest the lists.
        lists = Model.recommendForUserSubset(model, shuffled(users, "id"), EVALUATED_LENGTH)
        return list_figures(lists, settings, data["items"])
    size = min(EXAMPLES, data["missing_cells"])
    # A model of other people's predictions, or of a base with features, cannot score bare cells.
    if size and summary["fit"]["chosen"]:
        return {"examples": examples(model.transform(model.sampleMissing(size)), settings, size)}
    return {}
