"""Values that come from the caller: observation probabilities and another model's predictions."""

from dataclasses import dataclass, replace
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.local.checks import Check, probability_check, scale_check
from cmc_spark.local.ids import Spellings
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import find, hidden, is_missing, is_table, named, number
from cmc_spark.spark.prepare.entries import is_training
from cmc_spark.spark.prepare.ids import ID, id_text, with_ids


def _keyed(
    table: DataFrame, settings: Settings, spellings: Spellings, what: str, names: dict[str, str]
) -> DataFrame:
    """Return the user and the item as text, and then the named values, with one row per cell."""
    values = [number(table, find(table, source, what=what)) for source in names.values()]
    cells = with_ids(table, settings, spellings, what).select(*map(id_text, SIDES), *values)
    keyed = cells.toDF(*SIDES, *names).distinct()
    repeated = Check(F.col("count") > 1, "several values for one cell", "Keep one of each.")
    run_checks(keyed.groupBy(*SIDES).count(), what, [repeated], SIDES)
    return keyed


def _looked_up(cells: DataFrame, keyed: DataFrame) -> DataFrame:
    keys = [hidden(f"{side}_key") for side in SIDES]
    matches = [id_text(side) == F.col(key) for side, key in zip(SIDES, keys, strict=True)]
    values = keyed.toDF(*keys, *map(hidden, keyed.columns[2:]))
    return cells.join(values, matches, "left").drop(*keys)


def probability_table(
    table: DataFrame, settings: Settings, spellings: Spellings
) -> tuple[DataFrame, float]:
    """Return the checked table, and the largest odds in it."""
    what = "The table of probabilities"
    keyed = _keyed(table, settings, spellings, what, {"probability": "probability"})
    check = probability_check(F.coalesce("probability", F.lit(0)))
    least = run_checks(keyed, what, [check], keyed.columns, least=F.min("probability"))["least"]
    return keyed, (1 - least) / least if least else float("inf")


def _check_given(cells: DataFrame, names: tuple[str, ...], settings: Settings) -> None:
    rules = {"probability": probability_check, "scale": scale_check}
    checks = [rules[name](F.coalesce(hidden(name), F.lit(0))) for name in names if name in rules]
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
        cells = self.with_probability(cells)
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

    def with_probability(self, cells: DataFrame) -> DataFrame:
        source = self.probabilities
        if source is None:
            return cells
        if is_table(source):
            return _looked_up(cells, source)
        try:
            column = F.expr(source) if isinstance(source, str) else source
            extended = cells.withColumn(hidden("probability"), column.cast("double"))
            _ = extended.schema  # Connect analyses only when asked
        except AnalysisException as error:
            own = cells.drop(*ID.values()).columns
            raise InputError(
                f"The probability expression does not fit the columns {own}: "
                f"{str(error).strip().splitlines()[0]} Write it in terms of the two id columns."
            ) from error
        return extended


def with_given_values(
    ratings: DataFrame,
    settings: Settings,
    spellings: Spellings,
    sources: Sources,
    predictions: DataFrame | None,
) -> tuple[DataFrame, Sources]:
    """Return the ratings with given values on their calibration part.

    Fits the base model, if any.
    """
    is_rated = ~is_missing(ratings, settings.rating_col)
    is_held = ~is_training(ratings, settings) & is_rated
    held = ratings.where(is_held)
    if sources.base is not None:
        sources = _with_fitted_base(sources, ratings.where(is_rated & ~is_held).drop(*ID.values()))
        held = _base_predictions(held, settings, sources)
    elif predictions is not None:
        held, names = _given_predictions(held, predictions, settings, spellings)
        sources = replace(sources, from_cells=names)
    if "prediction" in sources.names:
        ratings = ratings.where(~is_held).unionByName(held, allowMissingColumns=True)
    if sources.probabilities is not None:
        ratings = sources.with_probability(ratings)
        _check_given(ratings.where(is_rated), ("probability",), settings)
    return ratings, sources


def _stages(stage: Any) -> list:
    if not hasattr(stage, "getStages"):
        return [stage]
    return [nested for outer in stage.getStages() for nested in _stages(outer)]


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
    held: DataFrame, predictions: DataFrame, settings: Settings, spellings: Spellings
) -> tuple[DataFrame, tuple[str, ...]]:
    names = {"prediction": settings.prediction_col}
    if "scale" in map(str.lower, predictions.columns):
        names["scale"] = "scale"
    keyed = _keyed(predictions, settings, spellings, "The table of predictions", names)
    held = _looked_up(held, keyed.withColumn("listed", F.lit(True)))
    remedy = "Predict every calibration cell; leave a prediction empty where the model has none."
    unlisted = Check(F.col(hidden("listed")).isNull(), "no row among the predictions", remedy)
    run_checks(held, "The calibration part", [unlisted], [settings.user_col, settings.item_col])
    _check_given(held, tuple(names), settings)
    return held.drop(hidden("listed")), tuple(names)
