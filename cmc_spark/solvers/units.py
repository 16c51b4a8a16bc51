"""A monotone change of units before the fit: a logarithm, each id's centre and spread, or both."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma, polygamma

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Cells, Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import Columns, ColumnSums, Exchange, as_column_sums
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array, Located, Ratings
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.parts import Part


class Units(Part, ABC):
    @abstractmethod
    def restore(self, cells: Cells, estimate: Array) -> Array: ...

    @abstractmethod
    def stretch(self, cells: Cells, scale: Array) -> Array: ...

    def restore_scale(self, cells: Cells, scale: Array) -> Array:
        """Return a fitted scale in the ratings' units, with any doubt about those."""
        return self.stretch(cells, scale)


@dataclass(frozen=True)
class SharedUnits(Units, kind="shared"):
    def restore(self, cells: Cells, estimate: Array) -> Array:
        return estimate

    def stretch(self, cells: Cells, scale: Array) -> Array:
        return scale


@dataclass(frozen=True)
class OwnUnits(Units, kind="own"):
    """value = centre + spread x what was fitted, where each id departs from both numbers."""

    centre: float
    spread: float
    centre_variance: float = 0.0  # among the ids, which is all that is known of an unrated one
    side: str = "item"  # whose ids have their own

    def restore_scale(self, cells: Cells, scale: Array) -> Array:
        is_unrated = cells.of(self.side, "count") == 0
        scale = self.stretch(cells, scale)
        return np.sqrt(scale**2 + self.centre_variance * is_unrated) if is_unrated.any() else scale

    def fitted(self, cells: Cells, value: Array) -> Array:
        """Invert `restore`."""
        spread = self.spread * np.exp(cells.sum("log_spread"))
        return (value - self.centre - cells.sum("centre")) / spread

    def restore(self, cells: Cells, estimate: Array) -> Array:
        return self.centre + cells.sum("centre") + self.stretch(cells, estimate)

    def stretch(self, cells: Cells, scale: Array) -> Array:
        of_users, of_items = np.exp(cells.user("log_spread")), np.exp(cells.item("log_spread"))
        return scale * (self.spread * of_users) * of_items


def safe_log(value: Array, knee: float) -> Array:
    """Return the logarithm well above the knee, a line through zero, and its mirror below."""
    return np.arcsinh(value / knee)


def safe_exp(value: Array, knee: float) -> Array:
    with np.errstate(over="ignore"):
        return knee * np.sinh(value)


def _nothing(block: Block) -> Parameters:
    return {}


@dataclass(frozen=True)
class UnitsFit:
    units: Units
    knee: float | None  # of the logarithm, if there is one
    columns: Columns
    rows: Callable[[Block], Parameters] = _nothing
    population: "Population | None" = None

    @property
    def changes_values(self) -> bool:
        return self.knee is not None or isinstance(self.units, OwnUnits)

    def convert(self, block: Block, columns: Parameters) -> Block:
        """Return the block with its training values in the new units."""
        value = _logged(self.knee, block.value)
        if isinstance(self.units, OwnUnits):
            # Both sides enter alike, so it does not matter which of them the rows are.
            cells = Cells.at(self.rows(block), columns, Located(block.row(), block.column))
            value = self.units.fitted(cells, value)
        return replace(block, value=value)


def _logged(knee: float | None, value: Array) -> Array:
    return value if knee is None else safe_log(value, knee)


@dataclass(frozen=True)
class _Summaries:
    """The count, the mean and the sum of squared deviations of each id's values."""

    counts: Array
    means: Array
    squares: Array  # around the mean

    @classmethod
    def of(cls, owner: Array, value: Array, n_ids: int) -> "_Summaries":
        counts = np.bincount(owner, minlength=n_ids)
        means = np.bincount(owner, value, n_ids) / np.maximum(counts, 1)
        return cls(counts, means, np.bincount(owner, (value - means.take(owner)) ** 2, n_ids))

    def log_variances(self) -> tuple[Array, Array, Array]:
        """Return which ids vary, their unbiased log variances, and those estimates' variances."""
        varies = self.squares > 1e-24 * self.counts * self.means**2
        half = np.maximum(self.counts[varies] - 1, 1) / 2
        return varies, np.log(self.squares[varies] / 2) - digamma(half), polygamma(1, half)

    def sums(self) -> Array:
        _, logs, errors = self.log_variances()
        weight, means = 1 / errors, self.means[self.counts > 0]
        powers = [weight.sum(), weight @ logs, weight @ logs**2]
        return np.array([len(logs), *powers, len(means), means.sum(), means @ means])


@dataclass(frozen=True)
class Population:
    """How the ids' centres and log variances are spread, by the method of moments."""

    centre: float
    centre_variance: float
    log_variance: float
    dispersion: float
    spread: float  # of an unrated id's values around its centre

    @classmethod
    def of(cls, sums: Array) -> "Population":
        n_varying, weight, logs, squared_logs, n_ids, means, squared_means = sums.tolist()
        centre, typical = means / n_ids, logs / (weight or 1)
        dispersion = (squared_logs - n_varying) / (weight or 1) - typical**2
        centre_variance = max(squared_means / n_ids - centre**2, 0)
        return cls(centre, centre_variance, typical, max(dispersion, 0), float(np.exp(typical / 2)))

    def units(self, side: str) -> OwnUnits:
        return OwnUnits(self.centre, self.spread, self.centre_variance, side)

    def parameters(self, ids: _Summaries) -> Parameters:
        """Return each id's units, shrunk so that one rating or a constant gets a typical spread."""
        varies, logs, errors = ids.log_variances()
        log_variance = np.full(len(ids.counts), self.log_variance)
        log_variance[varies] += (
            (logs - self.log_variance) * self.dispersion / (self.dispersion + errors)
        )
        evidence = ids.counts * self.centre_variance
        log_spread = log_variance / 2 - np.log(self.spread)
        return {
            "centre": (ids.means - self.centre) * evidence / (evidence + np.exp(log_variance)),
            "log_spread": np.where(ids.counts > 0, log_spread, 0.0),
        }


def _of_rows(knee: float | None, block: Block) -> _Summaries:
    return _Summaries.of(block.row(), _logged(knee, block.value), block.n_rows)


def _of_columns(columns: Parameters) -> _Summaries:
    return _Summaries(columns["count"], columns["_level"], columns["_squares"])


def _summarised(knee: float | None, blocks: Blocks[Block], columns: Columns) -> Columns:
    """Add each column's mean and squares, in two passes: one would lose a small spread."""

    def values(block: Block, columns: Parameters) -> tuple[ColumnSums, None]:
        return as_column_sums(block, block.sum_by_column(_logged(knee, block.value))), None

    def means(columns: Parameters, totals: Array) -> tuple[Parameters, None]:
        return {"_level": totals[:, 0] / np.maximum(columns["count"], 1)}, None

    def squares(block: Block, columns: Parameters) -> tuple[ColumnSums, None]:
        errors = _logged(knee, block.value) - columns["_level"].take(block.column)
        return as_column_sums(block, block.sum_by_column(errors**2)), None

    columns = columns.exchange(blocks, Exchange(values, means, 1))[0]
    step = Exchange(squares, lambda _, totals: ({"_squares": totals[:, 0]}, None), 1, ("_level",))
    return columns.exchange(blocks, step)[0]


def _zeros(size: int) -> Parameters:
    return {"centre": np.zeros(size), "log_spread": np.zeros(size)}


def fit_units(
    blocks: Blocks[Block], stats: Statistics, orientation: Orientation, units: str, logs: bool
) -> UnitsFit:
    """Fit the change of units, which are "shared", "per-user" or "per-item"."""
    knee, side = stats.small_magnitude if logs else None, units.removeprefix("per-")
    if units == "shared":
        return UnitsFit(SharedUnits(), knee, stats.columns)
    if not orientation.is_rows(side):
        columns = _summarised(knee, blocks, stats.columns)
        ids = Population.of(columns.total(lambda part: _of_columns(part).sums()))
        columns = columns.map(lambda part: ids.parameters(_of_columns(part)))
        return UnitsFit(ids.units(side), knee, columns, lambda block: _zeros(block.n_rows), ids)
    ids = Population.of(blocks.total(lambda block: _of_rows(knee, block).sums()))
    columns = stats.columns.map(lambda part: _zeros(len(part["count"])))
    return UnitsFit(
        ids.units(side), knee, columns, lambda block: ids.parameters(_of_rows(knee, block)), ids
    )


@dataclass(frozen=True)
class UnitsRule:
    """What brings further ratings into a fit's units."""

    knee: float | None = None
    population: Population | None = None  # of the ids that have units of their own
    per_user: bool = False

    def saved(self) -> dict:
        return asdict(self)

    @classmethod
    def restored(cls, population: dict | None, **numbers: Any) -> "UnitsRule":
        return cls(population=Population(**population) if population else None, **numbers)

    def of_unrated(self, side: str, ids: Parameters, ratings: Ratings) -> Parameters:
        """Return a side's units, with those of its ids that have these as their first ratings."""
        if self.population is None or self.per_user != (side == "user"):
            return {}
        value = _logged(self.knee, ratings.value)
        summaries = _Summaries.of(ratings.of_side(side), value, len(ids["count"]))
        found = self.population.parameters(summaries)
        return {name: np.where(ids["count"] == 0, own, ids[name]) for name, own in found.items()}

    def converted(self, users: Parameters, items: Parameters, ratings: Ratings) -> Ratings:
        value = _logged(self.knee, ratings.value)
        if self.population:
            units = self.population.units("user" if self.per_user else "item")
            value = units.fitted(Cells.at(users, items, ratings), value)
        return replace(ratings, value=value)
