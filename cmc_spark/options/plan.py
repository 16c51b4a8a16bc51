"""What kind of fit the settings ask for, and the one table of what each kind cannot do."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from typing import TYPE_CHECKING

from cmc_spark.errors import InputError

if TYPE_CHECKING:
    from cmc_spark.options.settings import Settings


class Kind(Enum):
    """A way in which a fit departs from the default one, as a message names it."""

    IMPLICIT = "--implicit-prefs"
    LABELS = "--score categorical"
    COUNTS = "--score poisson"
    MODEL_BASED = "--method model-based"
    PLAIN_ALS = "--reg-param or --solver mllib"
    NUCLEAR = "--solver nuclear"
    NONNEGATIVE = "--nonnegative"
    LEVERAGE = "--scale leverage"
    CONSTANT_SCALE = "--scale constant"
    OWN_UNITS = "--units or --log-values"
    ONE_BIT = "--propensity one-bit"
    KNOWN_PROPENSITY = "--propensity known"
    GROUPED = "--group-by"
    WEIGHTED = "--weight-col"
    TRACKED = "--horizon"
    # The settings do not show these. They follow from what a fit is given, or a saved model holds.
    BASE = "a base model"
    GIVEN = "predictions made elsewhere"
    AUDITED = "an audit sample"
    WITHOUT_HELD = "a model that was saved without its calibration ratings and priors"
    WITHOUT_INTEREST = "a model that was saved without knowing who rates what"


class Operation(Enum):
    """What a caller may ask for. Each value opens the sentence that refuses it."""

    INTERVALS = "There are no intervals"
    MISSING_CELLS = "Missing cells cannot be listed"
    LISTS = "There are no top-k lists"
    LISTS_BY_INTEREST = "Lists cannot be ranked by liked or interest"
    TOTALS = "There are no totals"
    SELECTION = "Cells cannot be selected"
    P_VALUES = "There are no p-values"
    FITTED_P_VALUES = "Ratings that the fit learned from have no p-values"
    FACTORS = "There are no user or item factors"
    NEW_USERS = "Users cannot be added"
    ARRIVALS = "A model cannot follow later ratings"
    AUDIT = "An audit sample cannot be used"
    OTHER_MODEL = "Another model's predictions cannot be used"
    FULL_CONFORMAL = "Full conformal sets cannot be found"
    IN_MEMORY = "complete() does not work"
    SERVING = "A model cannot be loaded without Spark"
    SHARDS = "The shorter side cannot be cut into shards"


_NO_RATINGS = "there is no rating to bound. Leave out what concerns bounds, or fit on ratings."
_NO_CALIBRATION = "nothing is calibrated. Leave out one of the two."
_NOT_LOW_RANK = "the predictions are no dot products. Use transform, or fit the default model."
_NO_PRIORS = "it keeps no priors to infer them from. Fit again on all ratings."
_NO_POSTERIORS = "only the default model's posteriors can learn. Use that, or fit again."
_NO_CELLS = "it has none of its own. Give cells with their predictions to --pairs."
_TOO_OLD = "an earlier release did not keep what that needs. A refit gives it."
_SPLIT_ONLY = "only the split method has that. Leave it out, or fit a model."
_NEEDS_SPARK = "that needs Spark. Use ConformalMatrixCompletion for it."
_WHOLE_SIDE = "every task needs all of it. Do without that, or leave out rarely rated ids."
_NO_LEVERAGE = (
    "it cannot tell how far each moved its own prediction. Give only new ratings, or fit the "
    "default model."
)
_NO_DECISIONS = {
    Kind.IMPLICIT: "there is no rating to evaluate. Fit on the values as ratings.",
    Kind.LABELS: "labels are no numbers. Use --score absolute.",
    Kind.MODEL_BASED: "nothing is calibrated. Use --method conformal.",
    Kind.WITHOUT_HELD: _TOO_OLD,
}
_FOR_ARRIVALS = "that is calibrated for the next ratings. Fit without --horizon."

REFUSALS: dict[Operation, dict[Kind, str]] = {
    Operation.INTERVALS: {Kind.IMPLICIT: _NO_RATINGS},
    Operation.MISSING_CELLS: {Kind.GIVEN: _NO_CELLS},
    Operation.LISTS: {
        Kind.LABELS: "sets of labels have no order. Use --score absolute.",
        Kind.GIVEN: _NO_CELLS,
    },
    Operation.LISTS_BY_INTEREST: {Kind.WITHOUT_INTEREST: _TOO_OLD},
    Operation.TOTALS: {
        **_NO_DECISIONS,
        Kind.GIVEN: _NO_CELLS,
        Kind.TRACKED: _FOR_ARRIVALS,
        Kind.AUDITED: "its cells are too scattered to add up. Use the model without it.",
    },
    Operation.SELECTION: _NO_DECISIONS | {Kind.GIVEN: _NO_CELLS, Kind.TRACKED: _FOR_ARRIVALS},
    Operation.P_VALUES: _NO_DECISIONS,
    Operation.FITTED_P_VALUES: dict.fromkeys(
        (Kind.COUNTS, Kind.BASE, Kind.GIVEN, Kind.NUCLEAR, Kind.LEVERAGE, Kind.CONSTANT_SCALE),
        _NO_LEVERAGE,
    ),
    Operation.FACTORS: dict.fromkeys((Kind.LABELS, Kind.BASE, Kind.GIVEN), _NOT_LOW_RANK),
    Operation.NEW_USERS: {
        Kind.WITHOUT_HELD: _TOO_OLD,
        **dict.fromkeys((Kind.LABELS, Kind.BASE, Kind.GIVEN, Kind.MODEL_BASED), _NO_PRIORS),
        **dict.fromkeys((Kind.NUCLEAR, Kind.LEVERAGE), _NO_PRIORS),
    },
    Operation.ARRIVALS: {
        Kind.WITHOUT_HELD: _TOO_OLD,
        **dict.fromkeys((Kind.LABELS, Kind.COUNTS, Kind.BASE, Kind.GIVEN), _NO_POSTERIORS),
        **dict.fromkeys((Kind.MODEL_BASED, Kind.NUCLEAR, Kind.PLAIN_ALS), _NO_POSTERIORS),
        **dict.fromkeys((Kind.NONNEGATIVE, Kind.LEVERAGE, Kind.CONSTANT_SCALE), _NO_POSTERIORS),
        Kind.KNOWN_PROPENSITY: "arrivals are not weighted. Leave out the probabilities.",
    },
    Operation.AUDIT: {
        Kind.IMPLICIT: _NO_RATINGS,
        Kind.MODEL_BASED: _NO_CALIBRATION,
        Kind.TRACKED: _FOR_ARRIVALS,
    },
    Operation.OTHER_MODEL: {
        Kind.IMPLICIT: _NO_RATINGS,
        Kind.LABELS: "they are numbers, not the labels' probabilities. Use --score absolute.",
        Kind.MODEL_BASED: _NO_CALIBRATION,
        Kind.TRACKED: "they cannot learn from arrivals. Leave out --horizon.",
        Kind.OWN_UNITS: "they keep their units. Leave out --units and --log-values.",
    },
    Operation.FULL_CONFORMAL: {
        Kind.IMPLICIT: _NO_RATINGS,
        Kind.MODEL_BASED: _NO_CALIBRATION,
        **dict.fromkeys((Kind.LABELS, Kind.KNOWN_PROPENSITY), _SPLIT_ONLY),
        **dict.fromkeys((Kind.GROUPED, Kind.WEIGHTED, Kind.TRACKED), _SPLIT_ONLY),
    },
    Operation.IN_MEMORY: dict.fromkeys(
        (Kind.LABELS, Kind.WEIGHTED, Kind.BASE, Kind.TRACKED), _NEEDS_SPARK
    ),
    Operation.SERVING: {
        Kind.BASE: "that is a Spark stage. Load it with ConformalMatrixCompletionModel.load."
    },
    Operation.SHARDS: dict.fromkeys((Kind.NUCLEAR, Kind.ONE_BIT, Kind.LABELS), _WHOLE_SIDE),
}


@dataclass(frozen=True)
class Plan:
    """What is fitted, and what the fit then offers. `Settings.plan` gives it."""

    kinds: frozenset[Kind]
    scale: str
    is_bayesian: bool  # whether that model is fitted, for the predictions or to find the rank
    learns_interest: bool

    def is_any(self, *kinds: Kind) -> bool:
        return not self.kinds.isdisjoint(kinds)

    def also(self, *kinds: Kind) -> "Plan":
        return replace(self, kinds=self.kinds.union(kinds))

    def obstacle(self, operation: Operation) -> Kind | None:
        return next((kind for kind in REFUSALS[operation] if kind in self.kinds), None)

    def offers(self, operation: Operation) -> bool:
        return self.obstacle(operation) is None

    def require(self, operation: Operation) -> None:
        if kind := self.obstacle(operation):
            raise InputError(f"{operation.value} with {kind.value}: {REFUSALS[operation][kind]}")

    @property
    def has_ratings(self) -> bool:
        """Tell whether the values are ratings to bound, as against implicit feedback."""
        return Kind.IMPLICIT not in self.kinds

    @property
    def reads_calendar(self) -> bool:
        """Tell whether ids that are dates are taken as such. A horizon has times of its own."""
        return self.has_numbers and self.is_calibrated and not self.is_any(Kind.TRACKED)

    @property
    def has_labels(self) -> bool:
        return Kind.LABELS in self.kinds

    @property
    def least_sign(self) -> float:
        """Return what a value must exceed to show interest: any rating, or positive feedback."""
        return -math.inf if self.has_ratings else 0.0

    @property
    def has_numbers(self) -> bool:
        """Tell whether the ratings have an order, and so a range and a squared error."""
        return self.has_ratings and not self.has_labels

    @property
    def has_free_values(self) -> bool:
        """Tell whether the ratings may be any numbers, as against counts."""
        return self.has_numbers and Kind.COUNTS not in self.kinds

    @property
    def is_calibrated(self) -> bool:
        return not self.is_any(Kind.IMPLICIT, Kind.MODEL_BASED)

    @property
    def is_least_squares(self) -> bool:
        return self.is_any(Kind.PLAIN_ALS, Kind.NUCLEAR)

    @property
    def chooses_units(self) -> bool:
        """Tell whether trials decide the units. Plain ALS and the paper's methods keep them."""
        is_fixed = self.is_any(Kind.MODEL_BASED, Kind.NONNEGATIVE)
        return self.is_bayesian and self.has_free_values and not is_fixed


@lru_cache(maxsize=64)
def plan_of(settings: "Settings") -> Plan:
    is_model_based = settings.method == "model-based"
    scale = "leverage" if is_model_based else settings.scale
    scale = scale if settings.score == "absolute" and not settings.implicit_prefs else "constant"
    is_penalised = settings.reg_param is not None or settings.solver == "mllib"
    asked = {
        Kind.IMPLICIT: settings.implicit_prefs,
        Kind.LABELS: settings.score == "categorical",
        Kind.COUNTS: settings.score == "poisson",
        Kind.MODEL_BASED: is_model_based,
        Kind.PLAIN_ALS: is_penalised and not settings.implicit_prefs,
        Kind.NUCLEAR: settings.solver == "nuclear",
        Kind.NONNEGATIVE: settings.nonnegative,
        Kind.LEVERAGE: scale == "leverage",
        Kind.CONSTANT_SCALE: settings.scale == "constant" and not settings.implicit_prefs,
        Kind.TRACKED: settings.horizon is not None,
        Kind.OWN_UNITS: settings.units in ("per-item", "per-user") or settings.log_values == "on",
        Kind.ONE_BIT: settings.propensity == "one-bit",
        Kind.KNOWN_PROPENSITY: settings.propensity == "known",
        Kind.GROUPED: settings.group_by is not None,
        Kind.WEIGHTED: settings.weight_col is not None,
    }
    kinds = frozenset(kind for kind, is_asked in asked.items() if is_asked)
    # Implicit feedback is a model of interest itself. Plain ALS and the paper's methods have none.
    without_interest = Kind.IMPLICIT, Kind.PLAIN_ALS, Kind.NUCLEAR, Kind.MODEL_BASED
    return Plan(
        kinds,
        scale,
        is_bayesian=Kind.NUCLEAR not in kinds and None in (settings.rank, settings.reg_param),
        learns_interest=settings.interest == "auto" and kinds.isdisjoint(without_interest),
    )
