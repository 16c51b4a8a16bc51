"""What a model keeps of its calibration, for diagnostics and for settings that change later."""

from dataclasses import dataclass, field, replace
from typing import NotRequired, TypedDict, cast

import numpy as np

from cmc_spark.conformal.audit import AuditCells
from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array

# At most about so many calibration entries are kept on the driver.
CALIBRATION_SAMPLE = 100_000


class Runs(TypedDict):
    along: str  # the column of dates
    side: str
    lengths: list[int]


class CalendarFacts(TypedDict):
    along: str  # the column of dates
    side: str
    holes: int
    closed_cells: int


class Sizes(TypedDict):
    """The summary's `data`."""

    users: int
    items: int
    ratings: int
    training: int
    calibration: int
    missing_cells: int
    suspected_unrated: list[float] | None  # a value and its share
    empty_ratings: int
    skipped_without_id: int
    duplicates_merged: int
    future_times: int  # that lay far beyond the rest
    runs: Runs | None
    calendar: CalendarFacts | None
    suspected_ids: list[str]


class Choices(TypedDict):
    """The summary's `fit`."""

    chosen: dict | None  # None for another model's predictions
    tried: list[dict]
    interest: dict | None
    rank_by: str
    unused: NotRequired[dict]  # the parameters of ALS that were set, and are learned instead


class WeightSums(TypedDict):
    """Sums over the calibration entries, and the missing cells, of each quartile of counts."""

    names: NotRequired[list[str]]
    held_out: list
    odds: list
    squared_odds: list
    missing: list


class Facts(TypedDict):
    """JSON values, which are saved under these keys."""

    data: Sizes
    fit: Choices
    bins: dict[str, WeightSums]  # by user_activity and item_popularity
    classes: WeightSums | None  # by both
    largest_odds: float
    held_out_rmse: dict[str, float] | None
    left_out_quantile: float | None
    stage_seconds: dict[str, float]
    updates: list[dict]
    audit: NotRequired[dict]


@dataclass(frozen=True)
class Probe(Forecast):
    """Forecasts with the quartiles of their ids' counts."""

    user_bin: Array
    item_bin: Array


@dataclass(frozen=True)
class Sample(Probe, RatedForecast):
    score: Array
    # Of an arrival's user's id, by which it can be removed.
    checksum: Array = field(default_factory=lambda: np.array(-1), kw_only=True)


@dataclass(frozen=True)
class Evidence:
    sample: Sample  # of the calibration entries
    probe: Probe | None  # of missing cells drawn uniformly, unless they need given values
    facts: Facts
    audit: AuditCells | None = None

    def noting(self, **facts: object) -> "Evidence":
        return replace(self, facts=cast(Facts, self.facts | facts))

    def saved_tables(self) -> dict[str, Parameters]:
        records = {"sample": self.sample, "probe": self.probe, "audit": self.audit}
        return {name: record.arrays() for name, record in records.items() if record is not None}

    @classmethod
    def restored(cls, facts: Facts, tables: dict[str, Parameters]) -> "Evidence":
        probe = Probe.of(tables["probe"]) if "probe" in tables else None
        audit = AuditCells.of(tables["audit"]) if "audit" in tables else None
        return cls(Sample.of(tables["sample"]), probe, facts, audit)
