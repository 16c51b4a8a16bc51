"""An evaluator of intervals, for CrossValidator and TrainValidationSplit."""

import logging
import math
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame

from cmc_spark.conformal.forecast import Interval
from cmc_spark.diagnostics.metrics import region_figures
from cmc_spark.errors import InputError
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.options.declarations import Option
from cmc_spark.options.settings import level_suffix
from cmc_spark.params import NamedParams, add_param, parameter_list
from cmc_spark.spark.engine.columns import find, named, number
from cmc_spark.spark.engine.shipping import ship_package
from cmc_spark.spark.engine.transport import total

logger = logging.getLogger("cmc_spark")
METRICS = {"intervalScore": "interval_score", "coverage": "coverage", "meanLength": "mean_length"}


def _sums(figure: str, level: float, cells: pa.Table) -> tuple[float, int]:
    lower, upper, value = map(to_numpy, cells.columns)
    return float(region_figures(Interval(lower, upper), value, level)[figure].sum()), len(value)


class IntervalEvaluator(Evaluator, NamedParams, DefaultParamsReadable, DefaultParamsWritable):
    """Evaluates the intervals that `transform` gives, for CrossValidator and TrainValidationSplit.

    `evaluate` returns one number. The interval score is the length plus 2 / alpha times the
    distance of a miss. An unbounded interval makes the score and the mean length infinite.

    Examples
    --------
    >>> from cmc_spark import IntervalEvaluator
    >>> scored = spark.createDataFrame([(3.0, 2.0, 4.5)], ["rating", "lower", "upper"])
    >>> IntervalEvaluator(metricName="meanLength").evaluate(scored)
    2.5
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(metricName="intervalScore", labelCol="rating", confidence=0.9)
        self.setParams(**params)

    def _evaluate(self, dataset: DataFrame) -> float:
        level, what = self.getConfidence(), "The scored table"
        suffix = level_suffix(level) if f"lower{level_suffix(level)}" in dataset.columns else ""
        lower, upper = (
            named(find(dataset, name + suffix, what=what)) for name in ("lower", "upper")
        )
        value = number(dataset, find(dataset, self.getLabelCol(), what=what))
        scored = dataset.select(lower.cast("double"), upper.cast("double"), value)
        ship_package(dataset.sparkSession)
        # A closed cell has no interval.
        cells = scored.toDF("lower", "upper", "value").dropna()
        if not (sums := total(cells, partial(_sums, METRICS[self.getMetricName()], level))):
            raise InputError(f"{what} has no rating in {self.getLabelCol()!r}. Check labelCol.")
        mean = sums[0] / sums[1]
        if math.isinf(mean):
            logger.warning(
                "Some intervals are unbounded, so %s is infinite and cannot tell models apart. Set "
                "ratingRange, or lower the confidence or trainFraction.",
                self.getMetricName(),
            )
        return mean

    def isLargerBetter(self) -> bool:
        """Tell whether a search should maximise the metric, as it should only the coverage.

        Examples
        --------
        >>> IntervalEvaluator().isLargerBetter()
        False
        """
        return self.getMetricName() == "coverage"


for _name, _option in {
    "metricName": Option(str, f"one of {', '.join(METRICS)}", choices=tuple(METRICS)),
    "labelCol": Option(str, "column of true ratings"),
    "confidence": Option(
        float, "the intervals' level", rule="above 0 and below 1", holds=lambda level: 0 < level < 1
    ),
}.items():
    add_param(IntervalEvaluator, _name, _option.doc, partial(_option.convert, _name))


IntervalEvaluator.__doc__ = f"{IntervalEvaluator.__doc__}" + parameter_list(IntervalEvaluator)
