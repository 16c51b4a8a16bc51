"""Saving and loading a fitted model on Spark. docs/internals.md describes the files."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema

from cmc_spark.io.saving.folder import SparkFolder
from cmc_spark.io.saving.inputs import expression_text, load_inputs, save_inputs
from cmc_spark.local.saving.format import SavedStage, save_model
from cmc_spark.local.saving.migration import is_outdated, migrated_long_side
from cmc_spark.local.saving.tables import ShortSide, vector_widths
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import map_tables, to_table
from cmc_spark.spark.engine.columns import is_table
from cmc_spark.spark.prepare.given import Sources
from cmc_spark.spark.score.missing import list_missing
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import SparkTables


def save_state(state: State, settings: Settings, folder: SparkFolder) -> dict:
    tables, sources = state.tables, state.sources
    probabilities = sources.probabilities
    if not (probabilities is None or is_table(probabilities) or isinstance(probabilities, str)):
        probabilities = expression_text(list_missing(state, settings), probabilities)
    given = {"probabilities": probabilities, "base": sources.base}
    inputs = save_inputs(
        {name: value for name, value in given.items() if value is not None}, folder
    )
    sides = {
        tables.long_side: tables.long if tables.local is None else tables.local,
        tables.short.side: tables.short.saved() if tables.spread is None else tables.spread,
    }
    metadata = save_model(state.fit, settings, sides, folder.write)
    return (
        inputs
        | metadata
        | {
            "rowCounts": inputs["rowCounts"] | metadata["rowCounts"],
            "bothSidesLong": tables.spread is not None,
            "baseColumn": sources.base_column,
            "givenColumns": list(sources.from_cells),
        }
    )


def _long_side(folder: SparkFolder, metadata: dict) -> DataFrame:
    saved = folder.frame(metadata["longerSide"])
    if not is_outdated(metadata):
        return saved
    # Only so much of the metadata travels to the tasks.
    layout = {key: metadata[key] for key in ("formatVersion", "longerSide")}
    migrate = partial(migrated_long_side, layout)
    return map_tables(saved, migrate, migrate(to_arrow_schema(saved.schema).empty_table()).schema)


def load_state(folder: SparkFolder, saved: SavedStage) -> State:
    metadata, fit = saved.metadata, saved.fit()
    spread = folder.frame("items") if metadata["bothSidesLong"] else None
    table = saved.table(f"{saved.short_side}s") if spread is None else to_table(spread.limit(1))
    short = ShortSide.of(saved.short_side, table)
    widths = vector_widths(short.table, fit.predictor)
    if spread is not None:
        short = short.take(short.index[:0])
    tables = SparkTables(_long_side(folder, metadata), short, widths, spread, folder=folder.literal)
    sources = Sources(
        **load_inputs(folder, metadata),
        base_column=metadata["baseColumn"],
        from_cells=tuple(metadata["givenColumns"]),
    )
    return State(fit, tables, sources)
