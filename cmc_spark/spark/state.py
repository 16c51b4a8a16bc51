"""A fitted model on Spark."""

from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.prepare.given import Sources
from cmc_spark.spark.prepare.ids import wanted_ids
from cmc_spark.spark.prepare.layout import WHOLE_COLUMNS, is_local
from cmc_spark.spark.tables import SparkTables


@dataclass(frozen=True)
class State:
    fit: Fit
    tables: SparkTables
    sources: Sources = field(default_factory=Sources)

    @property
    def spark(self) -> SparkSession:
        return self.tables.long.sparkSession

    def under(self, settings: Settings) -> "State":
        return replace(self, fit=self.fit.under(settings))

    def is_small(self, settings: Settings) -> bool:
        """Tell whether the driver can hold the model's tables."""
        sizes = self.fit.sizes
        return is_local(max(sizes["ratings"], sizes["users"], sizes["items"]), settings)

    def tables_to_send(self, settings: Settings) -> Tables | None:
        """Return the tables if each task can look ids up in a copy, which is faster than a join."""
        is_brief = max(self.fit.sizes["users"], self.fit.sizes["items"]) <= WHOLE_COLUMNS
        # Under Connect a copy travels in every plan, as only the driver's own tables do anyway.
        is_brief &= self.tables.local is not None or not runtime.is_connect(self.spark)
        return self.tables.in_memory() if is_brief and self.is_small(settings) else None

    def tables_to_change(self, settings: Settings) -> SparkTables:
        return self.tables.on_driver() if self.is_small(settings) else self.tables

    def wanted(self, ids: Any, side: str, settings: Settings) -> DataFrame | None:
        return wanted_ids(self.spark, ids, side, settings, self.fit.spellings)
