"""Values that come from the caller: observation probabilities and another model's predictions."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.plan import Kind
from cmc_spark.core.settings import Settings
from cmc_spark.engine.checks import Check, run_checks
from cmc_spark.engine.columns import (
    find,
    hidden,
    id_text,
    is_infinite,
    is_missing,
    is_table,
    named,
    number,
)
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.entries import is_training


def _keyed(table: DataFrame, settings: Settings, what: str, names: dict[str, str]) -> DataFrame:
    """user and item as canonical text, then the named values; one row per cell."""
    user = find(table, settings.user_col, "user_col", what)
    item = find(table, settings.item_col, "item_col", what)
    values = [number(table, find(table, source, what=what)) for source in names.values()]
    cells = table.select(id_text(table, user), id_text(table, item), *values)
    keyed = cells.toDF("user", "item", *names).distinct()
    repeated = Check(F.col("count") > 1, "several values for one cell", "Keep one of each.")
    run_checks(keyed.groupBy("user", "item").count(), what, [repeated], ["user", "item"])
    return keyed


def _looked_up(cells: DataFrame, keyed: DataFrame, settings: Settings) -> DataFrame:
    matches = [
        id_text(cells, settings.user_col) == F.col(hidden("user")),
        id_text(cells, settings.item_col) == F.col(hidden("item")),
    ]
    joined = cells.join(keyed.toDF(*map(hidden, keyed.columns)), matches, "left")
    return joined.drop(hidden("user"), hidden("item"))


def _probability_check(probability: Column) -> Check:
    return Check(
        ~F.coalesce((probability > 0) & (probability <= 1), F.lit(False)),
        "a probability that is missing or outside (0, 1]",
        "--propensity known needs one for every observed cell and every cell that is scored.",
    )


def probability_table(table: DataFrame, settings: Settings) -> tuple[DataFrame, float]:
    """Return the checked table, and the largest odds in it."""
    what = "The table of probabilities"
    keyed = _keyed(table, settings, what, {"probability": "probability"})
    check = _probability_check(F.col("probability"))
    least = run_checks(keyed, what, [check], keyed.columns, least=F.min("probability"))["least"]
    return keyed, (1 - least) / least if least else float("inf")


def _check_given(cells: DataFrame, names: tuple[str, ...], settings: Settings) -> None:
    checks = []
    if "probability" in names:
        checks.append(_probability_check(F.col(hidden("probability"))))
    if "scale" in names:
        scale = F.col(hidden("scale"))
        is_bad = scale.isNull() | (scale <= 0) | is_infinite(scale)
        checks.append(Check(is_bad, "a scale that is missing or not positive", "Give each one."))
    if checks:
        run_checks(cells, "The set of cells", checks, [settings.user_col, settings.item_col])


@dataclass(frozen=True)
class Sources:
    """Where each given value comes from when cells are scored."""

    probabilities: Any = None  # a table from `probability_table`, a Column or SQL text
    base: Any = None  # a pyspark.ml stage
    base_column: str = "prediction"
    from_cells: tuple[str, ...] = ()  # "prediction" and "scale", as columns of the cells

    @property
    def names(self) -> tuple[str, ...]:
        predicted = ("prediction",) if self.base is not None else self.from_cells
        return (*predicted, *(("probability",) if self.probabilities is not None else ()))

    @property
    def kinds(self) -> list[Kind]:
        return [Kind.BASE] * (self.base is not None) + [Kind.GIVEN] * bool(self.from_cells)

    def attach(self, cells: DataFrame, settings: Settings) -> DataFrame:
        """Add each given value under its hidden name, having checked it."""
        if self.base is not None:
            cells = self.with_prediction(cells)
        for name in self.from_cells:
            column = settings.prediction_col if name == "prediction" else name
            found = find(cells, column, what="This model puts intervals on given values. The input")
            cells = cells.withColumn(hidden(name), number(cells, found))
        cells = self.with_probability(cells, settings)
        _check_given(cells, self.names, settings)
        return cells

    def with_prediction(self, cells: DataFrame) -> DataFrame:
        try:
            predicted = self.base.transform(cells)
            prediction = number(predicted, find(predicted, self.base_column, what="Its output"))
        except Exception as error:
            raise InputError(
                f"The base model cannot score these cells: {str(error).splitlines()[0]} Give "
                "`transform` the cells with the columns that it reads, which exclude the rating."
            ) from error
        return predicted.select(*map(named, cells.columns), prediction.alias(hidden("prediction")))

    def with_probability(self, cells: DataFrame, settings: Settings) -> DataFrame:
        source = self.probabilities
        if source is None:
            return cells
        if is_table(source):
            return _looked_up(cells, source, settings)
        try:
            column = F.expr(source) if isinstance(source, str) else source
            extended = cells.withColumn(hidden("probability"), column.cast("double"))
            _ = extended.schema  # Connect analyses only when asked
        except AnalysisException as error:
            raise InputError(
                f"The probability expression does not fit the columns {cells.columns}: "
                f"{str(error).strip().splitlines()[0]} Write it in terms of the two id columns."
            ) from error
        return extended


def with_given_values(
    ratings: DataFrame, settings: Settings, sources: Sources, predictions: DataFrame | None
) -> tuple[DataFrame, Sources]:
    """Return the ratings with given values on their calibration part.

    Fits the base model, if any.
    """
    is_rated = ~is_missing(ratings, settings.rating_col)
    is_held = ~is_training(ratings, settings) & is_rated
    held = ratings.where(is_held)
    if sources.base is not None:
        sources = _with_fitted_base(sources, ratings.where(is_rated & ~is_held))
        held = _base_predictions(held, settings, sources)
    elif predictions is not None:
        held, names = _given_predictions(held, predictions, settings)
        sources = replace(sources, from_cells=names)
    if "prediction" in sources.names:
        ratings = ratings.where(~is_held).unionByName(held, allowMissingColumns=True)
    if sources.probabilities is not None:
        ratings = sources.with_probability(ratings, settings)
        _check_given(ratings.where(is_rated), ("probability",), settings)
    return ratings, sources


def _stages(stage: Any) -> list:
    if not hasattr(stage, "getStages"):
        return [stage]
    return [inner for outer in stage.getStages() for inner in _stages(outer)]


def _with_fitted_base(sources: Sources, training: DataFrame) -> Sources:
    column = sources.base_column
    for stage in _stages(sources.base):
        params = {param.name: value for param, value in stage.extractParamMap().items()}
        column = params.get("predictionCol", column)
        for name, value in (("coldStartStrategy", "drop"), ("handleInvalid", "skip")):
            if params.get(name) == value:
                raise InputError(
                    f"The base model's {name}={value!r} drops rows, which breaks the guarantee. "
                    "Keep them: a NaN prediction falls back to the median and is marked cold."
                )
    return replace(sources, base=sources.base.fit(training), base_column=column)


def _base_predictions(held: DataFrame, settings: Settings, sources: Sources) -> DataFrame:
    # The rating is hidden, so that no feature can carry the answer.
    rating = settings.rating_col
    predicted = sources.with_prediction(held.withColumnRenamed(rating, hidden("rating")))
    if predicted.count() != held.count():
        raise InputError("The base model drops or adds rows. It must keep one row for each cell.")
    return predicted.withColumnRenamed(hidden("rating"), rating)


def _given_predictions(
    held: DataFrame, predictions: DataFrame, settings: Settings
) -> tuple[DataFrame, tuple[str, ...]]:
    names = {"prediction": settings.prediction_col}
    if "scale" in map(str.lower, predictions.columns):
        names["scale"] = "scale"
    keyed = _keyed(predictions, settings, "The table of predictions", names)
    held = _looked_up(held, keyed.withColumn("listed", F.lit(True)), settings)
    remedy = "Predict every calibration cell; leave a prediction empty where the model has none."
    unlisted = Check(F.col(hidden("listed")).isNull(), "no row among the predictions", remedy)
    run_checks(held, "The calibration part", [unlisted], [settings.user_col, settings.item_col])
    _check_given(held, tuple(names), settings)
    return held.drop(hidden("listed")), tuple(names)
