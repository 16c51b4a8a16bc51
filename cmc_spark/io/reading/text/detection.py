"""From a file's first lines to its dialect."""

import re
from collections import Counter
from dataclasses import replace

from cmc_spark.errors import EmptyInputError, InputError, counted
from cmc_spark.io.reading.names import MATRIX_HINT, SKIPPED, Wanted, without_dropped
from cmc_spark.io.reading.options import DELIMITER_NAMES, ReadOptions
from cmc_spark.io.reading.text import headers, objects
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.fields import Splitter, without_trailing_blanks
from cmc_spark.io.reading.text.first_lines import FirstLines
from cmc_spark.io.reading.text.positions import MAX_UNNAMED_COLUMNS
from cmc_spark.io.reading.text.sampling import (
    Rows,
    decimal_mark,
    find_delimiter,
    is_number,
    quotings,
    rows_of,
    usual_width,
)
from cmc_spark.local.calendar.strays import refuse_running_counts, refuse_undated, stray_columns

MAX_COLUMNS = {"long": 1_000, "wide": 200_000, "matrix": 200_000}
BLOCK_HEADING = r"^\s*([^\s,:]+):\s*$"
_TOPS = {"long": headers.long_top, "wide": headers.wide_top, "matrix": headers.matrix_top}


def _checked_names(names: list[str], options: ReadOptions, what: str) -> list[str]:
    layout, skipped = options.layout, options.skip_columns
    if len(names) > MAX_COLUMNS[layout]:
        raise InputError(
            f"{what} has {len(names):,} columns; --layout {layout} takes {MAX_COLUMNS[layout]:,}. "
            f"Give a row per rating. {MATRIX_HINT}"
        )
    if len(names) <= skipped + (layout == "wide"):
        raise InputError(f"{what} has no column of values left. Check --skip-columns, --delimiter.")
    if layout == "long":
        names = [name or f"column_{n}" for n, name in enumerate(names, start=1)]
        labels = [name.lower() for name in names if name != SKIPPED]
    else:
        labels = [name for name in names[skipped + (layout == "wide") :] if name != SKIPPED]
    for label, count in Counter(labels).items():
        if count > 1 or not label:
            problem = f"{count} columns named {label!r}" if label else "a column without a label"
            hint = f" {MATRIX_HINT}" if len(names) > MAX_UNNAMED_COLUMNS else ""
            raise InputError(f"{what} has {problem}. Give each column its own name.{hint}")
    return names


def _with_roles(dialect: Dialect, wanted: Wanted, what: str) -> Dialect:
    names, found = dialect.names, wanted.find(dialect.names, what)
    return replace(
        dialect,
        numbers=tuple(names.index(name) for name in wanted.number_columns(names, what)),
        ids=tuple(names.index(found[role]) for role in ("user_col", "item_col") if role in found),
    )


def _item_blocks(
    first_lines: FirstLines, lines: list[str], wanted: Wanted, what: str
) -> Dialect | None:
    """Recognise the Netflix Prize layout: "item:", then lines of user[,rating][,date]."""
    rows = [line.split(",") for line in lines if not re.match(BLOCK_HEADING, line)]
    if not (re.match(BLOCK_HEADING, lines[0]) and rows and "item_col" in wanted.names):
        return None
    is_heading_a_title = len(rows) == len(lines) - 1 and not lines[0].strip()[:-1].isdecimal()
    width = usual_width(rows)[0]
    if is_heading_a_title or width > 3:
        return None
    roles = ["item_col", "user_col", "rating_col", "timestamp_col"][: width + 1]
    if width == 2 and not is_number(rows[0][-1].strip()):
        roles[-1] = "timestamp_col"
    names = [wanted.names.get(role, role.removesuffix("_col")) for role in roles]
    return _with_roles(
        Dialect(first_lines.encoding, Splitter(","), names, layout="blocks"), wanted, what
    )


def _delimited(
    first_lines: FirstLines, lines: list[str], wanted: Wanted, options: ReadOptions, what: str
) -> tuple[Dialect, Rows]:
    given = options.delimiter and DELIMITER_NAMES.get(options.delimiter, options.delimiter)
    delimiter = given or find_delimiter(lines, wanted, options.quotes)
    quotes, *others = quotings(lines, delimiter) if options.quotes == "auto" else [options.quotes]
    splitter, skipped = Splitter(delimiter, quotes), options.skip_columns
    rows = rows_of(lines, splitter)
    if options.layout == "long":
        top = headers.long_top([row[skipped:] for row in rows], wanted, options, what)
        top = replace(top, names=[SKIPPED] * skipped + top.names)
    else:
        top = _TOPS[options.layout](rows, wanted, options, what)
    if options.skip_rows and top.header_at is None:
        raise InputError(
            f"--skip-rows counts from a header, and {what} has none. Use --skip-lines."
        )
    top = replace(
        top,
        names=without_dropped(top.names, options.drop_columns, what),
        lines_below=top.lines_below + options.skip_rows,
    )
    at = top.header_at
    dialect = Dialect(
        first_lines.encoding,
        splitter,
        _checked_names(top.names, options, what),
        title_lines=at or 0,
        header=None if at is None else without_trailing_blanks(rows[at]),
        lines_below_header=top.lines_below,
        layout=options.layout,
        skipped_columns=skipped,
        other_quotes=tuple(others),
        is_quoting_guessed=bool(others),
    )
    if not dialect.is_matrix:
        return _with_roles(dialect, wanted, what), top.data(rows)
    if wanted.numbers:
        _refuse_strays(dialect, top.data(rows), what)
    return replace(
        dialect, numbers=tuple(dialect.value_columns) if wanted.numbers else ()
    ), top.data(rows)


def _refuse_strays(dialect: Dialect, data: Rows, what: str) -> None:
    """Refuse the rows and columns of a sheet that are not its readings."""
    rows = [row for row in data if len(row) >= len(dialect.names)]
    is_text = [[not is_number(row[n]) for n in dialect.value_columns] for row in rows]
    n_texts = next((n for n, row in enumerate(is_text) if sum(row) <= len(row) / 2), 0)
    if n_texts:
        raise InputError(
            f"{what} has {counted(n_texts, 'row')} of text under its header, such as "
            f"{rows[0][:3]}. Pass over them with --skip-rows {n_texts}."
        )
    names = [dialect.names[n] for n in dialect.value_columns]
    texts = [
        name
        for name, own in zip(names, zip(*is_text, strict=True), strict=False)
        if sum(own) > len(own) / 2
    ]
    if 0 < len(texts) < len(names):
        raise stray_columns(texts, what, "of text")
    refuse_undated(names, what)
    whole = (
        (name, [row[n] for row in rows])
        for name, n in zip(names, dialect.value_columns, strict=True)
    )
    refuse_running_counts(
        {name: [*map(float, own)] if all(map(str.isdecimal, own)) else [] for name, own in whole},
        what,
    )


def _lines(first_lines: FirstLines, options: ReadOptions, what: str) -> list[str]:
    if not (lines := first_lines.lines[options.skip_lines or 0 :]):
        raise EmptyInputError(f"{what} is empty: it has no lines to read. Check the path.")
    return lines


def detect(first_lines: FirstLines, wanted: Wanted, options: ReadOptions, what: str) -> Dialect:
    lines = _lines(first_lines, options, what)
    data: Rows = []
    is_plain = options.layout == "long" and not options.columns and options.header != "yes"
    if not (is_plain and (dialect := _item_blocks(first_lines, lines, wanted, what))):
        dialect, data = _delimited(first_lines, lines, wanted, options, what)
    decimal = options.decimal
    if decimal == "auto":
        values = [row[n] for row in data if len(row) >= len(dialect.names) for n in dialect.numbers]
        decimal = decimal_mark(values, dialect.splitter.delimiter, what)
    titles = dialect.title_lines + (options.skip_lines or 0)
    return replace(dialect, decimal=decimal, title_lines=titles)


def detect_objects(
    first_lines: FirstLines, is_array: bool, wanted: Wanted, options: ReadOptions, what: str
) -> Dialect:
    """Return the dialect of JSON, whose columns are the keys in its sample."""
    lines = _lines(first_lines, options, what)
    names: dict[str, None] = {}
    for line in lines:
        names |= dict.fromkeys(map(str, objects.parse_object(line)))
    if not names:
        raise InputError(
            f"{what} has {objects.NOT_AN_OBJECT} in {lines[0]!r:.100}. Give one object for each "
            "rating: on a line each, or in one array."
        )
    titles = options.skip_lines or 0
    dialect = Dialect(first_lines.encoding, Splitter(","), list(names), titles, layout="json")
    return _with_roles(replace(dialect, is_array=is_array), wanted, what)
