"""Every setting of the method, with its default and its limits."""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

from cmc_spark.errors import InputError
from cmc_spark.options.conflicts import conflicts
from cmc_spark.options.declarations import (
    POSITIVE,
    between,
    camel_case,
    choice,
    convert_fields,
    no_less_than,
    option,
)
from cmc_spark.options.plan import Kind, Plan, plan_of

MAX_RANK = 512
MAX_LEVELS = 32
# The default of `max_cells` in one process, where about eight arrays of the cells exist at once.
LOCAL_MAX_CELLS = 100_000_000
ALS_ITERATIONS, BAYES_SWEEPS = 10, 50
TRAIN_FRACTION = 0.8
# Implicit feedback calibrates nothing, and holds out only enough to evaluate the lists by.
IMPLICIT_TRAIN_FRACTION = 0.97
# With a horizon the latest ratings calibrate, and the others only stand in while those are few.
HORIZON_TRAIN_FRACTION = 0.99
# What `--method paper` takes in place of each default.
PAPER: dict[str, Any] = {
    "solver": "native",
    "loss": "squared",
    "biases": "off",
    "units": "shared",
    "log_values": "off",
    "interest": "off",
    "scale": "leverage",
    "propensity_offset": "none",
    "train_fraction": TRAIN_FRACTION,
    "quantile": "one-shot",
    "sensitivity": 1.0,
    "rating_range": "none",
}
RANK_BY = ("prediction", "liked", "interest", "lower", "upper")


def seconds_in(span: str) -> float:
    """Return the length of a span such as "7d", or 0 if it is not written so."""
    found = re.fullmatch(r"(\d{1,12}\.?\d*) ?([hdw])", span.strip().lower())
    return float(found[1]) * 3_600 * {"h": 1, "d": 24, "w": 168}[found[2]] if found else 0.0


def _are_levels(levels: tuple[float, ...]) -> bool:
    distinct = len({level_suffix(level) for level in levels}) == len(levels)
    return distinct and 1 <= len(levels) <= MAX_LEVELS and all(0 < level < 1 for level in levels)


@dataclass(frozen=True)
class ColumnSettings:
    """How a caller's table is read. These may differ from one table to the next."""

    user_col: str = option("user", str, "column of user ids")
    item_col: str = option("item", str, "column of item ids")
    rating_col: str = option("rating", str, "column of ratings")
    prediction_col: str = option("prediction", str, "column that receives the prediction")
    timestamp_col: str = option("timestamp", str, "column of times, for a horizon or 'latest'")
    missing_values: tuple[float, ...] | str | None = option(
        None,
        float,
        "values that mean unrated, such as 0 or -1; none: every value is a rating",
        many=True,
        word="none",
        rule="one or more numbers, or none",
    )
    missing_ids: str = choice(
        "what to do with ratings that lack a user or an item; skip counts them", "error", "skip"
    )


@dataclass(frozen=True)
class FitSettings:
    """What is learned, and how. A fitted model cannot change these."""

    horizon: str | None = option(
        None,
        str,
        "fit for the ratings of the next period, such as 12h, 7d or 2w",
        rule="a positive number of hours, days or weeks, such as 12h, 7d or 2w",
        holds=lambda text: seconds_in(text) > 0,
    )
    weight_col: str | None = option(None, str, "column of positive entry weights for the solver")
    duplicates: str = choice("what to do with a cell rated twice", "error", "mean", "latest", "sum")
    implicit_prefs: bool = option(
        False, bool, "the values are implicit feedback, such as plays: lists, but no bounds"
    )
    alpha: float | None = option(
        None,
        float,
        "implicit feedback's confidence per unit of value; unset: learned",
        **no_less_than(0),
    )
    nonnegative: bool = option(False, bool, "factors without negative numbers")

    solver: str | None = choice(
        "bayes: variational Bayes; mllib: MLlib's ALS; native: bayes, or our own ALS with "
        "--reg-param; nuclear: the convex method; unset: bayes, or mllib with --reg-param",
        "bayes",
        "mllib",
        "native",
        "nuclear",
        is_unset=True,
    )
    rank: int | None = option(
        None, int, "number of factors, 0 for biases alone; unset: learned", **between(0, MAX_RANK)
    )
    max_rank: int | None = option(
        None,
        int,
        "most factors to learn, and the length of the factors that are given out",
        **between(1, MAX_RANK),
    )
    reg_param: float | None = option(
        None,
        float,
        "plain ALS's regularisation, on standardised ratings; unset: learned",
        **no_less_than(0),
    )
    max_iter: int | None = option(
        None,
        int,
        "most iterations; unset: 10 of ALS, or until the Bayesian model settles",
        **between(1, 10_000),
    )
    loss: str = choice("robust down-weights outliers", "auto", "squared", "robust")
    biases: str = choice("user and item biases", "auto", "on", "off")
    units: str = choice(
        "whose ratings share a centre and a spread", "auto", "shared", "per-item", "per-user"
    )
    log_values: str = choice("fit the ratings' logarithms", "auto", "on", "off")
    scale: str = choice("how widths vary between cells", "adaptive", "leverage", "constant")
    score: str = choice("nonconformity score", "absolute", "categorical", "poisson")

    propensity: str = choice(
        "model of which cells are observed", "logistic", "uniform", "one-bit", "known"
    )
    interest: str = choice(
        "learn who rates what, for the predictions, the weights and the lists", "auto", "off"
    )
    propensity_rank: int = option(5, int, "rank of the one-bit model", **between(1, 64))
    propensity_bound: float = option(1.0, float, "magnitude limit of the one-bit model", **POSITIVE)
    propensity_offset: str = choice(
        "what the one-bit model is added to; the paper has none", "logistic", "none"
    )

    method: str = choice(
        "paper: the paper's Algorithm 1, without our additions; model-based: its baseline, which "
        "has NO guarantee",
        "conformal",
        "paper",
        "model-based",
    )
    train_fraction: float | None = option(
        None,
        float,
        "share of ratings that is fitted on; the rest calibrates; unset: 0.8 to 0.95",
        rule="above 0 and below 1",
        holds=lambda share: 0 < share < 1,
    )
    seed: int = option(0, int, "seed of the split and the fit", **between(-(2**63), 2**63 - 1))
    group_by: str | None = option(
        None, str, "calibrate within user-activity, item-popularity or a catalogue column"
    )
    num_blocks: int | None = option(
        None, int, "blocks to spread the ratings over; unset: by size", **between(1, 100_000)
    )


@dataclass(frozen=True)
class ScoringSettings:
    """What a fitted model answers. These may change without a refit."""

    confidence: tuple[float, ...] = option(
        (0.9,),
        float,
        "one or more confidence levels",
        many=True,
        rule=f"1 to {MAX_LEVELS} different levels above 0 and below 1, such as 0.9",
        holds=_are_levels,
    )
    bounds: str = choice(
        "a two-sided interval, or one bound at the same confidence", "both", "lower", "upper"
    )
    at_least: float | None = option(
        None, float, "a good rating; adds the column `chance`, of a rating this high or higher"
    )
    quantile: str = choice("a threshold per cell, or one for all", "exact", "one-shot")
    sensitivity: float | None = option(
        None,
        float,
        "factor by which the modelled odds may be wrong; 1: the paper's intervals; unset: widen by "
        "the learned pull of a rating on its being given",
        **no_less_than(1),
    )
    rating_range: tuple[float, ...] | str | None = option(
        None,
        float,
        "lowest and highest possible rating, or none; unset: the training ratings' range",
        many=True,
        word="none",
        rule="two numbers, the lower first, or none",
        holds=lambda ends: len(ends) == 2 and ends[0] < ends[1],
    )
    rating_step: float | None = option(None, float, "gap between possible ratings", **POSITIVE)
    top_k_intervals: str = choice(
        "calibrate for the k best (selected), a longer list where they have too few ratings "
        "(auto), or all missing cells",
        "auto",
        "selected",
        "ordinary",
    )
    audit_correction: str = choice("let an audit sample correct the predictions too", "on", "off")
    max_cells: int = option(
        2_000_000_000, int, "most missing cells that may be listed", **no_less_than(1)
    )


@dataclass(frozen=True)
class Settings(ScoringSettings, FitSettings, ColumnSettings):
    """All three, checked against each other."""

    def __post_init__(self) -> None:
        convert_fields(self)
        for broken, message in conflicts(self):
            if broken:
                raise InputError(message)

    def for_fit(self) -> "Settings":
        """Return the settings with their solver and method spelled out, if a fit can use all."""
        if self.alpha is not None and not self.implicit_prefs:
            raise InputError(
                "--alpha weighs implicit feedback, and is not the intervals' level. For that, give "
                "--confidence 0.95 or another; for clicks or plays, add --implicit-prefs."
            )
        if self.method == "paper":
            # Its least squares have no penalty, and the convex solver finds its own.
            own: dict[str, Any] = PAPER | {"reg_param": None if self.solver == "nuclear" else 0.0}
            unset = [name for name in own if getattr(self, name) == getattr(Settings, name)]
            return replace(self, **{name: own[name] for name in unset})
        usual = "mllib" if self.plan.is_any(Kind.PLAIN_ALS) else "bayes"
        return replace(self, solver=self.solver or ("native" if self.implicit_prefs else usual))

    @property
    def plan(self) -> Plan:
        return plan_of(self)

    @property
    def odds_factor(self) -> float:
        return self.sensitivity or 1.0

    def id_name(self, side: str) -> str:
        return self.user_col if side == "user" else self.item_col

    @property
    def declared_range(self) -> tuple[float, float] | None:
        ends = self.rating_range
        return (ends[0], ends[1]) if isinstance(ends, tuple) else None

    @property
    def unrated_values(self) -> tuple[float, ...]:
        return self.missing_values if isinstance(self.missing_values, tuple) else ()

    @property
    def iterations(self) -> int:
        return self.max_iter or (ALS_ITERATIONS if self.plan.is_least_squares else BAYES_SWEEPS)

    @property
    def least_training_share(self) -> float:
        if self.horizon:
            return HORIZON_TRAIN_FRACTION
        return IMPLICIT_TRAIN_FRACTION if self.implicit_prefs else TRAIN_FRACTION

    @property
    def duplicate_rule(self) -> str:
        return "sum" if self.implicit_prefs and self.duplicates == "error" else self.duplicates

    @property
    def training_share(self) -> float:
        """Return the paper's q. Model-based intervals hold nothing out."""
        if self.plan.is_any(Kind.MODEL_BASED):
            return 1.0
        return self.train_fraction or self.least_training_share

    @property
    def level_suffixes(self) -> dict[float, str]:
        """Return what each confidence level adds to the names of its output columns."""
        several = len(self.confidence) > 1
        return {
            level: level_suffix(level) if several else ""
            for level in self.confidence
            if not self.implicit_prefs
        }


SETTING_OF = {camel_case(declared.name): declared.name for declared in fields(Settings)}
CHANGEABLE_SETTINGS = tuple(
    declared.name for kind in (ColumnSettings, ScoringSettings) for declared in fields(kind)
)


def level_suffix(level: float) -> str:
    # A dot in a column's name would read as a field access in Spark.
    return "_" + f"{100 * level:.8f}".rstrip("0").rstrip(".").replace(".", "_")
