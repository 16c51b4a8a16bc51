"""The options of a command that are not settings of the method."""

from dataclasses import dataclass

from cmc_spark.conformal.decisions.reference import FALSE_SHARE, SHARE_RULE
from cmc_spark.errors import InputError
from cmc_spark.experiments.names import STUDIES
from cmc_spark.io.publishing.runs import is_run_id
from cmc_spark.options.declarations import (
    POSITIVE,
    between,
    choice,
    convert_fields,
    no_less_than,
    option,
)
from cmc_spark.options.settings import RANK_BY

_PATH = {"rule": "a path", "holds": bool}


@dataclass(frozen=True)
class JobOptions:
    input: str | None = option(None, str, "ratings: a file, folder, glob or table:db.name", **_PATH)
    model: str | None = option(None, str, "directory of a model, a run or several runs", **_PATH)
    output: str | None = option(None, str, "where the results go", **_PATH)
    output_format: str = choice("csv guards against formulas", "parquet", "csv", "raw-csv")
    overwrite: bool = option(False, bool, "replace an earlier result")
    run_id: str | None = option(
        None,
        str,
        "write DIR/ID and then point DIR/LATEST at it",
        rule="up to 200 letters, digits and . _ - + : = @ ~, from a letter or digit, not LATEST",
        holds=is_run_id,
    )

    append: bool = option(False, bool, "evaluate the model on new ratings, and add them to it")
    previous: str | None = option(None, str, "model whose record the fit carries on", **_PATH)
    keep: int | None = option(None, int, "number of runs to keep; unset: all", **no_less_than(1))
    refit_after: int = option(6, int, "number of updates between two fits", **no_less_than(0))
    periods: int = option(10, int, "most periods to replay", **between(1, 1_000))

    users: str | None = option(
        None, str, "catalogue of users, rated or not; or those to forget", **_PATH
    )
    items: str | None = option(None, str, "catalogue of items, rated or not", **_PATH)
    probabilities: str | None = option(None, str, "table of user, item, probability", **_PATH)
    probability_expr: str | None = option(None, str, "SQL for a cell's probability")
    audit_sample: str | None = option(None, str, "true ratings of random missing cells", **_PATH)

    pairs: str | None = option(None, str, "cells to score", **_PATH)
    top_k: int | None = option(None, int, "score each user's best K items", **between(1, 2**31 - 1))
    rank_by: str | None = choice(
        "what --top-k ranks by; unset: liked if people choose what they rate, else prediction",
        *RANK_BY,
        is_unset=True,
    )
    candidates: str | None = option(
        None, str, "the items that --top-k may list, or each user's own", **_PATH
    )
    exclude: str | None = option(
        None, str, "items, or users' items, to leave out, such as holidays", **_PATH
    )
    explain: bool = option(False, bool, "name the liked item that each listed one owes most to")
    repeats: bool = option(False, bool, "let implicit lists hold what the user already has")
    min_ratings: int = option(
        0, int, "training ratings that an item needs for --top-k", **no_less_than(0)
    )
    truth: str | None = option(None, str, "ratings that the fit did not see", **_PATH)
    truth_from: str = choice("the cells that the truth is a sample of", "missing", "observed")
    if_any: bool = option(
        False, bool, "succeed where there is no model or new rating to evaluate yet"
    )
    split: str | None = option(None, str, "directory that `split` wrote", **_PATH)
    predictions: str | None = option(None, str, "table of user, item, prediction[, scale]", **_PATH)
    by: tuple[str, ...] | None = option(
        None, str, "id columns, or SQL expressions of them, that make the groups", many=True
    )
    false_share: float = option(
        FALSE_SHARE, float, "allowed share of false picks, or of false outliers", **SHARE_RULE
    )
    size: int = option(2_000, int, "number of cells to draw", **between(1, 1_000_000))
    grid: tuple[float, ...] | None = option(
        None,
        float,
        "values to try: N from LO to HI",
        many=True,
        rule="LO HI N, with LO below HI and a whole N from 2 to 100,000",
        holds=lambda g: len(g) == 3 and g[0] < g[1] and g[2] % 1 == 0 and 2 <= g[2] <= 100_000,
    )

    min_effective_size: float | None = option(
        None, float, "least effective size of the calibration sample", **no_less_than(0)
    )
    max_mean_length: float | None = option(None, float, "most mean length", **POSITIVE)
    max_unbounded_share: float | None = option(
        None, float, "most share of infinite intervals", **between(0.0, 1.0)
    )
    min_audit_coverage: float | None = option(
        None, float, "least coverage of ordinary intervals on the audit", **between(0.0, 1.0)
    )
    min_coverage: float | None = option(
        None, float, "least coverage of the truth, or of the latest period", **between(0.0, 1.0)
    )

    studies: tuple[str, ...] | None = option(
        None,
        str,
        f"any of {', '.join(STUDIES)}; unset: all",
        many=True,
        rule=f"among {', '.join(STUDIES)}",
        holds=lambda names: set(names) <= set(STUDIES),
    )
    trials: int = option(10, int, "trials of each setting", **between(1, 10_000))
    ranks: tuple[int, ...] | None = option(
        None,
        int,
        "hypothesised ranks; unset: 4 8 20, and 5 10 ... 60 for sales",
        many=True,
        rule="whole numbers from 1 to 100",
        holds=lambda ranks: bool(ranks) and all(1 <= rank <= 100 for rank in ranks),
    )
    matrix: str | None = option(None, str, "labelled complete matrix (CSV) for sales", **_PATH)
    rossmann: str | None = option(None, str, "Rossmann's train.csv for sales", **_PATH)
    published: str | None = option(None, str, "published results (CSV) to compare with", **_PATH)

    master: str | None = option(None, str, "Spark master; unset: this machine")
    checkpoint_dir: str | None = option(
        None, str, "shared directory for a long fit's state, so that it outlives executors", **_PATH
    )
    remote: str | None = option(None, str, "Spark Connect server, as sc://host:port")
    spark_conf: tuple[str, ...] = option(
        (),
        str,
        "Spark settings",
        many=True,
        rule="KEY=VALUE",
        holds=lambda pairs: all("=" in pair[1:] for pair in pairs),
    )
    verbose: bool = option(False, bool, "show Spark's warnings, and tracebacks")

    def __post_init__(self) -> None:
        convert_fields(self)
        for first, second in EXCLUSIVE:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                names = (f"--{name.replace('_', '-')}" for name in (first, second))
                raise InputError(f"Give {' or '.join(names)}, not both.")


EXCLUSIVE = (
    ("pairs", "top_k"),
    ("probabilities", "probability_expr"),
    ("matrix", "rossmann"),
    ("master", "remote"),
)
