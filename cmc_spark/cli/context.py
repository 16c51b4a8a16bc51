"""What every command works with."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import SparkSession

from cmc_spark.cli.config import Config
from cmc_spark.cli.console import Console
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.io.files import Location, locate
from cmc_spark.stopwatch import Stopwatch


@dataclass(frozen=True)
class Context:
    spark: SparkSession
    config: Config
    console: Console
    stopwatch: Stopwatch
    cached: ExitStack  # frees what the command has cached

    @property
    def job(self) -> JobOptions:
        return self.config.job

    def with_job(self, **options: Any) -> "Context":
        return replace(self, config=replace(self.config, job=replace(self.job, **options)))

    def locate(self, path: str | None) -> Location:
        return locate(self.spark, path or "")
