"""The commands, and the flags that each takes."""

import argparse
from dataclasses import dataclass, fields
from typing import Any, NoReturn

from cmc_spark import __version__
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.errors import InputError, suggestion
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.options.declarations import flag, option_of
from cmc_spark.options.settings import CHANGEABLE_SETTINGS, Settings

DECLARED = {
    declared.name: declared
    for kind in (JobOptions, Settings, ReadOptions)
    for declared in fields(kind)
}

_COLUMNS = ("user_col", "item_col", "rating_col")
_FILES = tuple(declared.name for declared in fields(ReadOptions))
_METHOD = tuple(declared.name for declared in fields(Settings))
_SCORING = tuple(name for name in CHANGEABLE_SETTINGS if name != "timestamp_col")
_SOURCES = ("users", "items", "probabilities", "probability_expr", "audit_sample")
_LISTS = ("top_k", "rank_by", "candidates", "min_ratings", "exclude")
_CELLS = ("pairs", *_LISTS, "explain", "repeats")
_KEEPING = ("overwrite", "run_id")
_WRITING = ("output_format", *_KEEPING)
_ARRIVING = (*_COLUMNS, "timestamp_col", "missing_values", "missing_ids", "duplicates")
_SPLITTING = (*_ARRIVING, "score", "train_fraction", "seed")
_STUDY = ("studies", "trials", "ranks", "matrix", "rossmann", "published")
_SPARK = ("master", "remote", "checkpoint_dir", "spark_conf", "verbose")
GATES = ("min_effective_size", "max_mean_length", "max_unbounded_share", "min_audit_coverage")
# These print JSON and publish no directory.
EVALUATING = ("evaluate", "backtest")
_HEADINGS = {
    "reading files": (*_ARRIVING, *_FILES),
    "which cells are scored": _CELLS,
    "intervals, which need no refit": _SCORING,
    "fitting": (*_METHOD, *_SOURCES),
    "writing": _WRITING,
    "gates": (*GATES, "min_coverage"),
    "Spark": _SPARK,
}
# `--help` shows these of every command that takes them.
_USUAL = (*_COLUMNS, "confidence", "implicit_prefs", "overwrite")
HELP_ALL = "--help-all"
ALIASES = {"implicit_prefs": ("--implicit",)}
_PLACEHOLDERS = {"rating_range": ("LO", "HI"), "grid": ("LO", "HI", "N")}


@dataclass(frozen=True)
class Command:
    doc: str
    function: str  # module:name under cli.commands, imported only when it runs
    required: tuple[str, ...]
    optional: tuple[str, ...]
    example: str
    usual: tuple[str, ...] = ()  # what else `--help` shows

    @property
    def options(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, *_SPARK)


COMMANDS = {
    "run": Command(
        "fit, then write intervals for all missing cells, given pairs or the top k",
        "intervals:run",
        ("input", "output"),
        ("model", *_CELLS, *_WRITING, *_SOURCES, *_METHOD, *_FILES, *GATES),
        "--input ratings.csv --output out --top-k 10",
        ("top_k", "pairs", "at_least", "missing_values"),
    ),
    "fit": Command(
        "fit and save a model",
        "models:fit",
        ("input", "model"),
        (*_KEEPING, "previous", "if_any", *_SOURCES, *_METHOD, *_FILES, *GATES, "min_coverage"),
        "--input ratings.csv --model model",
        ("horizon", "run_id", "duplicates", "missing_values"),
    ),
    "predict": Command(
        "write intervals from a saved model",
        "intervals:predict",
        ("model", "output"),
        (*_CELLS, *_WRITING, "audit_sample", *_SCORING, *_FILES, *GATES),
        "--model model --pairs cells.csv --output out",
        ("pairs", "top_k", "rank_by", "at_least"),
    ),
    "evaluate": Command(
        "evaluate a model on ratings that it did not see, such as later ones; prints JSON",
        "evaluating:evaluate",
        ("model", "truth"),
        (
            "truth_from",
            *_LISTS,
            "output",
            "min_coverage",
            "if_any",
            "timestamp_col",
            "audit_sample",
            *_SCORING,
            *_FILES,
        ),
        "--model model --truth later.csv --top-k 10",
        ("top_k", "output", "min_coverage"),
    ),
    "update": Command(
        "add a night's ratings to a model with --append, or else add or replace whole users",
        "models:update",
        ("model", "input", "output"),
        ("append", *_KEEPING, *_ARRIVING, *_FILES, *GATES, "min_coverage"),
        "--append --model model --input today.csv --output tonight",
        ("append", "run_id"),
    ),
    "nightly": Command(
        "do one night: evaluate the last model, update it or fit anew, and score",
        "nightly:nightly",
        ("input", "model", "output"),
        (
            "keep",
            "refit_after",
            *_CELLS,
            *_WRITING,
            *_SOURCES,
            *_METHOD,
            *_FILES,
            *GATES,
            "min_coverage",
        ),
        "--input ratings.csv --horizon 1d --model models --output lists --top-k 10",
        ("horizon", "top_k", "keep"),
    ),
    "forget": Command(
        "remove the --users from a model",
        "models:forget",
        ("model", "users", "output"),
        (*_KEEPING, "user_col", *_FILES),
        "--model models --users leavers.csv --output models --run-id erasure-1",
        ("run_id",),
    ),
    "backtest": Command(
        "replay the ratings' last periods: fit, then evaluate and update in turn; prints JSON",
        "evaluating:backtest",
        ("input", "horizon"),
        (
            "periods",
            "output",
            "min_coverage",
            *(name for name in _METHOD if name != "horizon"),
            *_FILES,
        ),
        "--input ratings.csv --horizon 7d --output backtest.html",
        ("periods", "output", "timestamp_col"),
    ),
    "similar": Command(
        "write the --top-k (10) most similar items of those in --items, or of all",
        "cells:similar",
        ("model", "output"),
        ("items", "top_k", *_WRITING, "item_col", *_FILES),
        "--model model --items wanted.csv --output out",
        ("items", "top_k"),
    ),
    "totals": Command(
        "write the total of each group's missing cells, with its interval",
        "decisions:totals",
        ("model", "by", "output"),
        ("exclude", *_WRITING, *_SCORING),
        """--model model --by Store "trunc(Date, 'month') AS month" --output out""",
        ("exclude",),
    ),
    "select": Command(
        "write the missing cells that reach --at-least, with few false picks",
        "decisions:select",
        ("model", "output"),
        ("false_share", "exclude", *_WRITING, "audit_sample", *_SCORING),
        "--model model --at-least 4 --false-share 0.1 --output out",
        ("at_least", "false_share", "exclude"),
    ),
    "outliers": Command(
        "write new or fitted ratings with their p-values, and mark the outliers",
        "decisions:outliers",
        ("model", "input", "output"),
        ("false_share", *_WRITING, *_SCORING, *_FILES),
        "--model model --input ratings.csv --output out",
        ("false_share",),
    ),
    "demo": Command(
        "try it on a generated matrix, evaluated on its hidden entries",
        "demo:demo",
        (),
        ("output", "overwrite", "seed", "confidence", "solver", "propensity", "quantile"),
        "--output out",
        ("output", "seed"),
    ),
    "report": Command(
        "write report.html for a model or a run",
        "evaluating:report",
        (),
        ("model", "output"),
        "--model model --output page.html",
        ("model", "output"),
    ),
    "sample": Command(
        "draw missing cells to ask about, for --audit-sample",
        "cells:sample",
        ("output",),
        (
            "model",
            "input",
            "size",
            "seed",
            *_WRITING,
            "users",
            "items",
            "missing_values",
            "missing_ids",
            *_COLUMNS,
            *_FILES,
        ),
        "--model model --size 2000 --output ask",
        ("model", "size"),
    ),
    "split": Command(
        "write the training part, for a model fitted elsewhere",
        "cells:split",
        ("input", "output"),
        (*_WRITING, *_SPLITTING, *_FILES),
        "--input ratings.csv --output parts",
        ("train_fraction",),
    ),
    "calibrate": Command(
        "make a model that puts intervals on predictions made elsewhere",
        "models:calibrate",
        ("predictions", "model"),
        ("split", "input", *_KEEPING, *_SOURCES, *_METHOD, *_FILES, *GATES),
        "--split parts --predictions predicted.csv --model model",
        ("split",),
    ),
    "full": Command(
        "full conformal sets for a few cells, with a refit per cell and value",
        "cells:full",
        ("input", "pairs", "output"),
        ("grid", *_WRITING, *_METHOD, *_FILES),
        "--input ratings.csv --pairs cells.csv --grid 1 5 9 --output out",
        ("grid",),
    ),
    "reproduce": Command(
        "repeat the paper's experiments",
        "reproduce:reproduce",
        ("output",),
        (*_STUDY, "seed"),
        "--output paper --studies homogeneous --trials 3",
        ("studies", "trials", "ranks"),
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _flag_details(name: str) -> dict[str, Any]:
    option, default = option_of(DECLARED[name]), DECLARED[name].default
    if option.kind is bool:
        return {"action": argparse.BooleanOptionalAction, "help": option.doc}
    shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
    doc = option.doc if shown in (None, "") else f"{option.doc} (default: {shown})"
    placeholder = {int: "N", float: "X", str: "PATH" if option.rule == "a path" else "TEXT"}
    details = {
        "type": option.kind,
        "help": doc.replace("%", "%%"),
        "metavar": _PLACEHOLDERS.get(name) or "|".join(option.choices) or placeholder[option.kind],
    }
    if option.word:
        return details | {"type": _number_or_word, "nargs": "+"}
    if name in _PLACEHOLDERS:
        return details | {"nargs": len(_PLACEHOLDERS[name])}
    return details | ({"nargs": "+", "action": "extend"} if option.many else {})


def _add_command(commands: Any, name: str, command: Command, shows_all: bool) -> None:
    usual = [
        option
        for option in dict.fromkeys((*command.required, *command.usual, *_USUAL))
        if option in command.options
    ]
    needs = "".join(
        f"{flag(option)} {_flag_details(option)['metavar']} " for option in command.required
    )
    parser = commands.add_parser(
        name,
        help=command.doc,
        description=f"{command.doc}\n\nexample:\n  cmc-spark {name} {command.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage=f"cmc-spark {name} {needs}[options]",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(HELP_ALL, action="help", help="show every flag, in groups")
    parser.add_argument("--config", metavar="PATH", help="TOML file of these options; flags win")
    headings = {"what most runs need": usual, **_HEADINGS, "other": command.options}
    left = dict.fromkeys((*usual, *command.options))
    for heading, members in headings.items():
        group = parser.add_argument_group(heading)
        for option in [option for option in left if option in members]:
            del left[option]
            hidden = {} if shows_all or option in usual else {"help": argparse.SUPPRESS}
            names = *ALIASES.get(option, ()), flag(option)
            group.add_argument(*names, dest=option, **_flag_details(option) | hidden)


def _parser(shows_all: bool) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cmc-spark",
        description="Prediction intervals for the missing entries of a rating matrix.",
        epilog="Exit status: 0 done, 2 bad usage or input, 3 a gate failed, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cmc-spark {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        _add_command(commands, name, command, shows_all)
    return parser


def parse_flags(arguments: list[str]) -> tuple[str, dict[str, Any]]:
    """Return the command, and only those options that were given."""
    parsed, unknown = _parser(HELP_ALL in arguments).parse_known_args(arguments or ["--help"])
    flags = vars(parsed)
    name = flags.pop("command")
    if unknown:
        given = unknown[0].partition("=")[0]
        owners = [k for k, command in COMMANDS.items() if given in map(flag, command.options)]
        hint = suggestion(given, map(flag, COMMANDS[name].options))
        hint = f" It belongs to {', '.join(owners)}." if owners else hint
        raise InputError(
            f"`{name}` does not take {given}.{hint} See `cmc-spark {name} {HELP_ALL}`."
        )
    return name, flags
