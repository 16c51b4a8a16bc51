"""The course of an evaluation, whether a process or a cluster holds the true ratings."""

import logging
from dataclasses import replace
from typing import Protocol, cast

from cmc_spark.diagnostics.realised import Totals
from cmc_spark.local.evaluation.figures import Evaluation, ListSums, cell_counts
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.intervals import EVALUATED_LENGTH, good_rating
from cmc_spark.local.lists.request import POPULARITY, TopKRequest
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")

WHAT = "The truth"
Listing = tuple[Settings, TopKRequest]


class Truth(Protocol):
    """The true ratings that the fit did not see."""

    @property
    def given_rows(self) -> tuple[int, int]:
        """Return the number of all rows that were given, and of the empty ones."""

    def count(self) -> int: ...

    def sums(self, evaluation: Evaluation) -> tuple[Evaluation, Totals | None]:
        """Return the evaluation with the span of the ratings' times, and its sums."""

    def unknown_id_advice(self) -> str | None: ...

    def list_sums(self, own: Listing, popular: Listing, good: float) -> tuple[ListSums, dict]:
        """Add up the known users' two lists, and return our lists' own figures too."""


def _of_lists(truth: Truth, fit: Fit, settings: Settings, request: TopKRequest) -> dict:
    """Return NDCG, precision and recall over the known users who have a good true rating."""
    request, good = request.checked(fit, settings), good_rating(fit, settings)
    popular = replace(settings, top_k_intervals="ordinary"), replace(request, rank_by=POPULARITY)
    sums, figures = truth.list_sums((settings, request), popular, good)
    return figures | {"at_least": good if settings.plan.has_ratings else None} | sums.means()


def evaluate(
    truth: Truth, fit: Fit, settings: Settings, truth_from: str, lists: TopKRequest | None
) -> dict:
    evaluation = Evaluation(fit.predictor, settings, fit.labels, truth_from)
    if not settings.plan.has_ratings:
        used = cell_counts(*truth.given_rows, truth.count(), WHAT)
        lists = lists or TopKRequest(EVALUATED_LENGTH, None)
        return used | {"top_k": _of_lists(truth, fit, settings, lists), "warnings": []}
    evaluation, sums = truth.sums(evaluation)
    used = cell_counts(*truth.given_rows, int(sums.cells.sum()) if sums else 0, WHAT)
    figures, warnings = evaluation.figures(cast(Totals, sums)) | used, []
    # Cells with an unknown id are cold, which spares most calls the search.
    if (figures["cold_share"] or 0) > 0.5 and (advice := truth.unknown_id_advice()):
        logger.warning(advice)
        warnings.append({"code": "unknown-ids", "message": advice})
    if lists:
        figures["top_k"] = _of_lists(truth, fit, settings, lists)
    return figures | {"warnings": warnings}
