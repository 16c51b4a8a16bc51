"""Reading a table of any supported kind, and finding the wanted columns in it."""

import logging
import re
from contextlib import ExitStack
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import EmptyInputError, InputError, counted
from cmc_spark.io import catalog
from cmc_spark.io.files import FileInfo, data_files, locate
from cmc_spark.io.reading import columnar, lakes
from cmc_spark.io.reading.conversion import typed
from cmc_spark.io.reading.formats import recognise
from cmc_spark.io.reading.matrices import cell_names, melted
from cmc_spark.io.reading.names import MATRIX_HINT, SKIPPED, USUAL, Wanted, plain
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.io.reading.parquet import pandas_index
from cmc_spark.io.reading.partitions import FILE, Partitions
from cmc_spark.io.reading.text.delimited import read_delimited
from cmc_spark.io.reading.text.detection import detect, detect_objects
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.first_lines import (
    FirstLines,
    read_first_lines,
    read_start,
    refuse_huge_lines,
)
from cmc_spark.io.reading.text.matrix_market import read_matrix_market
from cmc_spark.io.reading.text.objects import array_elements
from cmc_spark.spark.engine.columns import find, named

logger = logging.getLogger("cmc_spark")

# What writers and editors leave beside data, under names that Spark ignores.
_BYPRODUCT = re.compile(
    r"_(SUCCESS|(common_|spark_)?metadata|committed|started|temporary|delta_log|manifest)"
    r"|\.(_|DS_Store|git|ipynb_checkpoints|hoodie|.*\.crc$)"
)
_DATA = re.compile(r".*\.(csv|tsv|txt|dat|jsonl?|parquet|orc|gz|bz2|_COPYING_)$", re.I)


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    names: dict[str, str]  # the frame's own name for each wanted role
    catalogues: dict[str, DataFrame] = field(default_factory=dict)  # that the file declares

    def renamed(self, wanted: Wanted) -> DataFrame:
        """Return the frame with the wanted names in place of its own."""
        new = {own: wanted.names[role] for role, own in self.names.items()}
        return self.frame.toDF(*(new.get(name, name) for name in self.frame.columns))


def input_files(spark: SparkSession, path: str, ignored: list | None = None) -> list[FileInfo]:
    location = locate(spark, path)
    files = data_files(location, ignored)
    if not files and not location.exists():
        raise InputError(f"No such file or directory: {location.shown}. Check the path.")
    if not (files := [file for file in files if file.size]):
        raise EmptyInputError(f"{location.shown} is empty. Give a file with at least one row.")
    if files[0].location.name[0] in "._" and "=" not in files[0].location.name:
        raise InputError(f"Spark ignores {path}, as its name begins with . or _. Rename it.")
    return files


def _account_for(ignored: list[FileInfo]) -> None:
    for file in ignored:
        name, shown = file.location.name, file.location.shown
        if _BYPRODUCT.match(name) or not (file.size or file.is_folder):
            continue
        if _DATA.match(name) and not file.is_folder:
            raise InputError(f"Spark would ignore {shown} for its name. Rename it, or move it out.")
        logger.warning("%s is not read, as its name begins with . or _.", shown)


def whole_table(spark: SparkSession, path: str) -> DataFrame | None:
    """Return a table that a catalog or its own log defines, as opposed to a set of files."""
    if catalog.is_table_path(path):
        return catalog.read_table(spark, path)
    location = locate(spark, path)
    name = lakes.lake_format(location)
    return lakes.read_lake(spark, location, name) if name else None


def _names(frame: DataFrame, wanted: Wanted, is_matrix: bool, what: str) -> dict[str, str]:
    if is_matrix:
        return dict(zip(wanted.names, frame.columns[:3], strict=False))
    names = wanted.find(frame.columns, what)
    if others := [name for name in frame.columns if name not in names.values()] * any(
        role not in names for role in wanted.optional if role in wanted.names
    ):
        logger.warning(
            "Each row of %s counts as 1. If one of %s holds counts, name it by --rating-col.",
            what,
            others[:10],
        )
    if len(wanted.names) == len(frame.columns) == 1:
        names = dict.fromkeys(wanted.names, frame.columns[0])
    for role in (role for role in wanted.names if role not in (*names, *wanted.optional)):
        try:
            find(frame, wanted.names[role], role if role.endswith("_col") else None, what)
        except InputError as error:
            hint = f" {MATRIX_HINT}" if len(frame.columns) > 3 else ""
            raise InputError(f"{error} --columns names them by position.{hint}") from None
    if names != wanted.names:
        found = (f"{role.removesuffix('_col')}={name!r}" for role, name in names.items())
        logger.info("columns of %s: %s", what, ", ".join(found))
    return names


def _ids(names: dict[str, str]) -> list[str]:
    return [names[role] for role in ("user_col", "item_col") if role in names]


def _log(dialect: Dialect, what: str) -> None:
    if dialect.title_lines:
        logger.info("%s: passing over %s", what, counted(dialect.title_lines, "title line"))
    is_as_written = (dialect.header or [])[-1:] == dialect.names[-1:]
    if dialect.layout in ("long", "blocks") and not is_as_written:
        header = "no header" if dialect.header is None else f"the header {dialect.header}"
        logger.info("%s has %s; its columns are read as %s", what, header, ", ".join(dialect.names))
    if dialect.layout == "matrix":
        labels = "count from 1" if dialect.header is None else "are named by its first line"
        logger.info("%s: users count from 1, and items %s", what, labels)


def _read_text(
    spark: SparkSession, partitions: Partitions, dialect: Dialect, wanted: Wanted, cached: ExitStack
) -> Table:
    what = partitions.files[0].location.shown
    _log(dialect, what)
    corner = dialect.names[dialect.skipped_columns] if dialect.layout == "wide" else ""
    fields = cell_names(corner, wanted) if dialect.is_matrix else dialect.names
    kept = {name: f"field_{n}" for n, name in enumerate(fields) if name != SKIPPED}
    in_folders = [key for key in partitions.keys if key.lower() not in map(str.lower, kept)]
    # A missing column is refused before any line is parsed.
    blank = spark.range(0).select(*(F.lit("").alias(name) for name in (*kept, *in_folders)))
    is_ample = len(wanted.find(list(kept), what)) == len(wanted.names) or len(wanted.names) == 1
    names = _names(
        blank.select(*map(named, kept)) if is_ample else blank, wanted, dialect.is_matrix, what
    )
    parsed = read_delimited(spark, partitions.files, dialect, cached)
    frame = parsed.select(*(F.col(column).alias(name) for name, column in kept.items()), FILE)
    if dialect.layout == "json":
        columnar.refuse_renamed_ratings(frame, partitions.files, wanted)
    frame = frame.drop(FILE) if is_ample else partitions.attach(spark, frame)
    numbers = fields[2:] if dialect.is_matrix else [fields[n] for n in dialect.numbers]
    # Pairs often carry their true rating along.
    others = [name for name in kept if name not in names.values()]
    perhaps = [name for name in others if plain(name) in USUAL["rating_col"]]
    return Table(typed(frame, _ids(names), numbers if dialect.numbers else [], perhaps), names)


def _read_typed(
    frame: DataFrame, index: str | dict | None, wanted: Wanted, how: ReadOptions, what: str
) -> Table:
    frame = (
        frame.drop(*(named(find(frame, name, what=what)) for name in how.drop_columns))
        if how.drop_columns
        else frame
    )
    if how.layout != "long":
        frame = melted(frame, index, wanted, how, what)
    elif how.columns or how.skip_columns:
        given = [SKIPPED] * how.skip_columns + list(
            how.columns or frame.columns[how.skip_columns :]
        )
        if len(given) != len(frame.columns):
            raise InputError(f"{what} has {len(frame.columns)} columns. Name each in --columns.")
        pairs = zip(frame.columns, given, strict=True)
        frame = frame.select(*(named(own).alias(name) for own, name in pairs if name != SKIPPED))
    return Table(frame, _names(frame, wanted, how.layout != "long", what))


def _text_dialect(partitions: Partitions, kind: str, wanted: Wanted, how: ReadOptions) -> Dialect:
    # A first part that holds only the header would leave the decimal mark undetected.
    sampled = max(partitions.files[:20], key=lambda file: min(file.size, 10_000))
    what = sampled.location.shown
    if kind == "json-array":
        encoding, text = read_start(sampled, how.encoding)
        return detect_objects(
            FirstLines(encoding, [*array_elements(text)]), True, wanted, how, what
        )
    first_lines = read_first_lines(sampled, how.encoding)
    if kind == "json":
        return detect_objects(first_lines, False, wanted, how, what)
    return detect(first_lines, wanted.besides(partitions.keys), how, what)


def read(
    spark: SparkSession, path: str, wanted: Wanted, how: ReadOptions, cached: ExitStack
) -> Table:
    """Return the table at a path. `cached` frees what was parsed."""
    if how.layout != "long" and "rating_col" not in wanted.names:
        raise InputError(f"--layout {how.layout} is for ratings. Give this table a row per cell.")
    if (frame := whole_table(spark, path)) is not None:
        return _read_typed(frame, None, wanted, how, path)
    ignored: list[FileInfo] = []
    location, files = locate(spark, path), input_files(spark, path, ignored)
    lakes.refuse_parts_of_lakes(location, files)
    _account_for(ignored)
    partitions, kind, index = Partitions.of(location, files), how.input_format, None
    if kind in ("auto", "json"):
        found = recognise(files[0], how.encoding, how.skip_lines or 0)
        kind = found if kind == "auto" or found == "json-array" else kind
    if kind in ("csv", "json", "matrix-market"):
        refuse_huge_lines(files)
    if kind == "matrix-market":
        frame, shape = read_matrix_market(spark, files, read_first_lines(files[0], None), cached)
        names = dict(list(wanted.names.items())[:3])
        ids = {"users": spark.range(1, shape[0] + 1), "items": spark.range(1, shape[1] + 1)}
        return Table(frame.select(*frame.columns[: len(names)]).toDF(*names.values()), names, ids)
    if kind == "parquet":
        is_matrix = how.layout != "long"
        frame = columnar.read_parquet(spark, location, partitions, wanted, is_matrix)
        index = pandas_index(files[0]) if is_matrix else None
    elif kind == "orc":
        frame = columnar.read_orc(spark, partitions, wanted)
    elif kind == "json" and read_start(files[0], how.encoding)[0] == "utf-8" and not how.skip_lines:
        frame = columnar.read_json_lines(spark, partitions, wanted)
    if frame is None:
        dialect = _text_dialect(partitions, kind, wanted, how)
        return _read_text(spark, partitions, dialect, wanted, cached)
    table = _read_typed(frame, index, wanted, how, path)
    kinds = {field.name: field.dataType for field in table.frame.schema}
    texts = [
        name
        for name in _ids(table.names)
        if name in partitions.keys and kinds[name] == T.StringType()
    ]
    return Table(typed(table.frame, texts, [], []), table.names) if texts else table
