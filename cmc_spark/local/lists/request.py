"""What a caller asks of a top-k."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from cmc_spark.conformal.outputs import check_id_names
from cmc_spark.errors import IS_COMMAND_LINE, InputError, in_callers_words
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.options.declarations import Option, no_less_than
from cmc_spark.options.plan import Operation, Plan
from cmc_spark.options.settings import RANK_BY, Settings
from cmc_spark.solvers.interest.models import Interest

# What the lists are evaluated beside: the same candidates, by their number of training ratings.
POPULARITY = "popularity"
BECAUSE = "because"
Table = TypeVar("Table")
Result = TypeVar("Result")


@dataclass(frozen=True)
class TopKRequest:
    k: int
    rank_by: str | None  # None until `checked` gives it the model's own order
    candidates: Any = None  # the ids, or pairs of a user and an item, that may be listed; or all
    min_ratings: int = 0  # that a candidate needs in the training part
    exclude: Any = None  # the ids, or pairs, that may not
    explains: bool = False  # whether each cell names the rated item that it owes most to
    repeats: bool = False  # whether rated cells may be listed too
    side: str = "user"  # who gets the lists

    def __post_init__(self) -> None:
        # The rules are read more than once.
        for name in ("candidates", "exclude"):
            if isinstance(listed := getattr(self, name), Iterator):
                object.__setattr__(self, name, list(listed))

    @property
    def candidate_side(self) -> str:
        return other_side(self.side)

    @property
    def is_plain(self) -> bool:
        return self.candidates is None and self.exclude is None

    def check(self, settings: Settings, plan: Plan) -> None:
        k = self.k
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
            raise InputError(f"--top-k must be a whole number from 1; got {k!r}.")
        if self.rank_by not in (*RANK_BY, None):
            raise InputError(
                f"--rank-by must be one of {', '.join(RANK_BY)}; got {self.rank_by!r}."
            )
        Option(int, "", **no_less_than(0)).convert("min_ratings", self.min_ratings)
        if {self.rank_by, settings.bounds} == {"lower", "upper"}:
            raise InputError(
                f"--bounds {settings.bounds} leaves no {self.rank_by} bound for --rank-by. Rank "
                "by another."
            )
        if self.rank_by in ("lower", "upper"):
            plan.require(Operation.INTERVALS)
        plan.require(Operation.LISTS)
        if self.repeats and plan.has_ratings:
            raise InputError(
                "--repeats lists what people buy or play again, and these are ratings. Fit with "
                "--implicit-prefs, or leave it out."
            )

    def checked(self, fit: Fit, settings: Settings) -> "TopKRequest":
        """Return the request with its order named, if the model can meet it."""
        self.check(settings, fit.plan(settings))
        check_id_names(settings, [], *[BECAUSE] * self.explains)
        return replace(self, rank_by=self.rank_by or fit.evidence.facts["fit"]["rank_by"])

    def refuse_too_many(self, n_queries: int, fit: Fit, settings: Settings) -> None:
        n_cells = n_queries * min(int(self.k), fit.n_ids(self.candidate_side))
        if n_cells > settings.max_cells:
            raise InputError(
                f"The lists would hold {n_cells:,} cells, more than --max-cells allows "
                f"({settings.max_cells:,}). Lower --top-k, or raise --max-cells."
            )

    def criterion(self, fit: Fit, settings: Settings) -> Criterion:
        predictor, rank_by = fit.predictor, cast(str, self.rank_by)
        if rank_by == POPULARITY:
            return Criterion(
                replace(predictor, interest=Interest(1.0)), settings, "interest", self.side
            )
        if rank_by in ("liked", "interest"):
            fit.plan(settings).require(Operation.LISTS_BY_INTEREST)
        # Implicit feedback's prediction is its interest, and all of that is liked.
        if not settings.plan.has_ratings:
            is_blended = predictor.interest and predictor.interest.is_prediction
            rank_by = "interest" if is_blended else "prediction"
        return Criterion(predictor, settings, rank_by, self.side)

    def repeat_weight(self, fit: Fit) -> float:
        """Return what a user's own counts weigh: as much as all parts of the interest together.

        Popularity's part is learned, and can be many times the rest.
        """
        if not self.repeats:
            return 0.0
        interest = fit.predictor.interest
        return 1 + (interest.count_weight * fit.n_ids("user") if interest else 0.0)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Return the names of the queries' and the candidates' id columns."""
        return first(self.side, settings.user_col, settings.item_col)


@dataclass(frozen=True)
class Rules(Generic[Table]):
    """Which unrated cells may be listed: ids in a column `id`, pairs in `user` and `item`."""

    candidates: Table | None = None
    candidate_pairs: Table | None = None
    excluded: Table | None = None
    excluded_pairs: Table | None = None

    def checked(self, request: TopKRequest) -> "Rules[Table]":
        if request.repeats and self.candidate_pairs is not None:
            raise InputError(
                "--repeats takes --candidates as single ids. Leave out one of the two."
            )
        return self

    def listed(self, request: TopKRequest) -> Iterator[tuple[str, str, str, Table]]:
        """Yield the option, the side, the column and the table of each column of ids."""
        for option, ids, pairs in (
            ("--candidates", self.candidates, self.candidate_pairs),
            ("--exclude", self.excluded, self.excluded_pairs),
        ):
            if ids is not None:
                yield option, request.candidate_side, "id", ids
            if pairs is not None:
                yield from ((option, side, side, pairs) for side in ("user", "item"))


class NoCandidateError(InputError):
    """A request's rules leave nothing to list."""


def nothing_left(side: str) -> InputError:
    return NoCandidateError(
        f"No {side} is left to recommend. Give more --candidates, exclude fewer, or lower "
        "--min-ratings."
    )


def or_empty(
    lists: Callable[[Settings, TopKRequest, Any], Result],
    settings: Settings,
    request: TopKRequest,
    queries: Any,
) -> Result:
    """Return the queries' lists, which are empty if none of the given candidates is left.

    A caller's filter may well match nothing. A command that would publish nothing fails instead.
    """
    try:
        return lists(settings, request, queries)
    except NoCandidateError:
        if request.candidates is None or IS_COMMAND_LINE.get():
            raise
    without_rules = replace(request, candidates=None, exclude=None, min_ratings=0)
    return lists(replace(settings, top_k_intervals="ordinary"), without_rules, [])


def unknown_ids_warning(option: str, side: str, share: float, unknown: str, own: str) -> list[dict]:
    """Return the warning, if most of the ids that an option lists are unknown."""
    if share <= 0.5:
        return []
    message = (
        f"{share:.0%} of the {side}s in {option} are unknown to the model, such as "
        f"{unknown!r:.60}; its own look like {own!r:.60}. Check how the ids are written."
    )
    return [{"code": "unknown-ids", "message": in_callers_words(message)}]
