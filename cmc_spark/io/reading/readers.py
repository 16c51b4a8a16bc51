"""Reading a table of any supported kind, and finding the wanted columns in it."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import InputError, counted
from cmc_spark.io import catalog
from cmc_spark.io.files import FileInfo, data_files, locate
from cmc_spark.io.reading.names import USUAL, Wanted, plain
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.io.reading.text.delimited import read_delimited
from cmc_spark.io.reading.text.dialect import detect
from cmc_spark.io.reading.text.head import first_bytes, read_head
from cmc_spark.io.reading.text.matrix_market import read_matrix_market
from cmc_spark.stages.columns import find, hidden, is_missing, named, number, quoted

logger = logging.getLogger("cmc_spark")

_SIGNATURES = {b"PAR1": "parquet", b"%%matrixmarket": "matrix-market", b"{": "json"}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"[{": "a JSON array. Save it as JSON Lines, one object on each line",
}


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    names: dict[str, str]  # the frame's own name for each wanted role
    catalogues: dict[str, DataFrame] = field(default_factory=dict)  # that the file declares

    def renamed(self, wanted: Wanted) -> DataFrame:
        """The frame with the wanted names in place of its own."""
        new = {own: wanted.names[role] for role, own in self.names.items()}
        return self.frame.toDF(*(new.get(name, name) for name in self.frame.columns))


def input_files(spark: SparkSession, path: str) -> list[FileInfo]:
    location = locate(spark, path)
    files = data_files(location)
    if not files and not location.exists():
        raise InputError(f"No such file or directory: {location.shown}. Check the path.")
    if not (files := [one for one in files if one.size]):
        raise InputError(f"{location.shown} is empty. Give a file with at least one row.")
    if files[0].location.name[0] in "._":
        raise InputError(f"Spark ignores {path}, as its name begins with . or _. Rename it.")
    return files


def _format(file: FileInfo) -> str:
    start = first_bytes(file, 4_096)
    if start.startswith(b"ORC") and b"\0" in start:
        return "orc"
    text = b"".join(start.removeprefix(b"\xef\xbb\xbf").split())
    for signature, kind in _UNREADABLE.items():
        if text.startswith(signature):
            raise InputError(f"{file.location.shown} is {kind}.")
    found = (kind for mark, kind in _SIGNATURES.items() if text.lower().startswith(mark.lower()))
    return next(found, "csv")


def _read_json(spark: SparkSession, paths: list[str]) -> DataFrame:
    corrupt = hidden("corrupt")
    frame = spark.read.json(paths, columnNameOfCorruptRecord=corrupt, recursiveFileLookup=True)
    if corrupt not in frame.columns:
        return frame
    # Spark refuses to read the corrupt lines alone, unless from a cache.
    located = frame.withColumn(hidden("file"), F.col("_metadata.file_path")).persist()
    try:
        bad = located.where(F.col(corrupt).isNotNull()).select(hidden("file"), corrupt)
        count, (file, line) = bad.count(), bad.head(1)[0]
    finally:
        located.unpersist()
    raise InputError(
        f"Found {counted(count, 'malformed line')}, for example in {file.removeprefix('file:')}: "
        f"{line[:200]!r}. JSON Lines needs one whole object on each line."
    )


def _melted(frame: DataFrame, wanted: Wanted) -> DataFrame:
    """A typed wide table with a row per cell. Its first text column, or else its first, labels."""
    texts = [one.name for one in frame.schema if isinstance(one.dataType, T.StringType)]
    label = texts[0] if len(texts) == 1 else frame.columns[0]
    cells = [
        F.struct(F.lit(name).alias("column"), number(frame, name).alias("value"))
        if name not in texts
        else F.struct(F.lit(name).alias("column"), named(name).alias("value"))
        for name in frame.columns
        if name != label
    ]
    long = frame.select(named(label), F.inline(F.array(*cells)))
    return long.toDF(*_wide_names(label, wanted))


def _wide_names(corner: str, wanted: Wanted) -> list[str]:
    user, item, rating = list(wanted.names.values())[:3]
    is_usable = corner and corner[0] != "_" and corner.lower() not in (item.lower(), rating.lower())
    return [corner if is_usable and "user_col" not in wanted.exact else user, item, rating]


def _typed(frame: DataFrame, ids: list[str], numbers: list[str], perhaps: list[str]) -> DataFrame:
    """Text ids become integers, and `perhaps` columns numbers, only where that loses nothing."""
    as_long = {name: F.expr(f"try_cast({quoted(name)} AS BIGINT)") for name in ids}
    loses = {name: ~one.cast("string").eqNullSafe(named(name)) for name, one in as_long.items()}
    loses |= {name: number(frame, name).isNull() & ~is_missing(frame, name) for name in perhaps}
    counts = frame.agg(*map(F.count_if, loses.values())).head(1)[0] if loses else []
    kept = [name for name, count in zip(loses, counts, strict=True) if not count]
    typed = {name: as_long[name] if name in ids else number(frame, name) for name in kept + numbers}
    return frame.select(*(typed.get(name, named(name)).alias(name) for name in frame.columns))


def _with_names(frame: DataFrame, wanted: Wanted, is_wide: bool, what: str) -> Table:
    if is_wide:
        return Table(frame, dict(zip(wanted.names, frame.columns, strict=False)))
    names = wanted.find(frame.columns, what)
    if len(wanted.names) == len(frame.columns) == 1:
        names = dict.fromkeys(wanted.names, frame.columns[0])
    for role in (role for role in wanted.names if role not in names):
        try:
            find(frame, wanted.names[role], role if role.endswith("_col") else None, what)
        except InputError as error:
            hint = " For a matrix, use --layout wide." if len(frame.columns) > 8 else ""
            raise InputError(f"{error}{hint}") from None
    if names != wanted.names:
        found = (f"{role.removesuffix('_col')}={name!r}" for role, name in names.items())
        logger.info("columns of %s: %s", what, ", ".join(found))
    return Table(frame, names)


def _read_text(
    spark: SparkSession, files: list[FileInfo], wanted: Wanted, how: ReadOptions, cached: ExitStack
) -> Table:
    what = files[0].location.shown
    # A first part that holds only the header would leave the decimal mark undetected.
    sampled = max(files[:20], key=lambda one: min(one.size, 10_000))
    dialect = detect(read_head(sampled, how.encoding), wanted, how, sampled.location.shown)
    names = _wide_names(dialect.names[0], wanted) if dialect.is_wide else dialect.names
    if dialect.title_lines:
        logger.info("%s: passing over %s", what, counted(dialect.title_lines, "title line"))
    if dialect.header is None:
        logger.info("%s has no header; its columns are read as %s", what, ", ".join(names))
    # A missing column is refused before any line is parsed.
    blank = spark.range(0).select(*(F.lit("").alias(name) for name in names))
    found = _with_names(blank, wanted, dialect.is_wide, what).names
    frame = read_delimited(spark, files, dialect, cached).toDF(*names)
    ids = [found[role] for role in ("user_col", "item_col") if role in found]
    numbers = names[2:] if dialect.is_wide else [names[n] for n in dialect.numbers]
    # Pairs often carry their true rating along.
    others = [name for name in names if name not in found.values()]
    perhaps = [name for name in others if plain(name) in USUAL["rating_col"]]
    return Table(_typed(frame, ids, numbers if dialect.numbers else [], perhaps), found)


def read(
    spark: SparkSession, path: str, wanted: Wanted, how: ReadOptions, cached: ExitStack
) -> Table:
    """The table at a path. `cached` frees what was parsed."""
    is_wide = how.layout == "wide"
    if is_wide and "rating_col" not in wanted.names:
        raise InputError("--layout wide is for ratings. Give this table with a row per cell.")
    if catalog.is_table_path(path):
        frame = catalog.read_table(spark, path)
    else:
        files = input_files(spark, path)
        kind = _format(files[0]) if how.input_format == "auto" else how.input_format
        if kind == "csv":
            return _read_text(spark, files, wanted, how, cached)
        if kind == "matrix-market":
            frame, shape = read_matrix_market(spark, files, read_head(files[0], None), cached)
            names = dict(list(wanted.names.items())[:3])
            ids = {"users": spark.range(1, shape[0] + 1), "items": spark.range(1, shape[1] + 1)}
            frame = frame.select(*frame.columns[: len(names)]).toDF(*names.values())
            return Table(frame, names, ids)
        if kind == "json":
            frame = _read_json(spark, [one.location.literal for one in files])
        else:
            location = locate(spark, path)
            frame = spark.read.load(location.literal if location.exists() else str(location), kind)
    return _with_names(_melted(frame, wanted) if is_wide else frame, wanted, is_wide, path)
