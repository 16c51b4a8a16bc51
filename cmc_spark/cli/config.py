"""Flags and a TOML file, merged and checked before Spark starts."""

import json
import logging
import tomllib
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from cmc_spark.cli.arguments import ALIASES, COMMANDS, DECLARED, EVALUATING, GATES, parse_flags
from cmc_spark.cli.job_options import EXCLUSIVE, JobOptions
from cmc_spark.cli.session import is_submitted
from cmc_spark.errors import InputError, suggestion
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.options.declarations import flag, option_of
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")

MAX_CONFIG_BYTES = 2**20
_OPTION_OF = {
    written[2:]: name for name in DECLARED for written in (flag(name), *ALIASES.get(name, ()))
}


@dataclass(frozen=True)
class Config:
    command: str
    job: JobOptions
    reading: ReadOptions
    settings: dict[str, Any]  # only those given: a saved model supplies the rest


def _spark_pairs(table: dict, prefix: str) -> list[str]:
    pairs = []
    for key, value in table.items():
        name = key if key.startswith("spark.") else f"{prefix}.{key}"
        if isinstance(value, dict):
            pairs += _spark_pairs(value, name)
        else:
            pairs.append(f"{name}={str(value).lower() if isinstance(value, bool) else value}")
    return pairs


def _config_file(path: str) -> Path:
    """Find the file, which spark-submit --files puts in the driver's working directory."""
    given = Path(path).expanduser()
    if is_submitted() and not given.exists() and Path(given.name).is_file():
        logger.info("--config %s is read from the working directory", path)
        return Path(given.name)
    return given


def _load(path: str) -> dict:
    try:
        with _config_file(path).open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
        if len(data) > MAX_CONFIG_BYTES:
            raise InputError(f"{path} is over {MAX_CONFIG_BYTES:,} bytes. Give a TOML config.")
        text = data.decode(json.detect_encoding(data))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"Cannot read --config {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8, which TOML requires. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}. Write key = "text".') from None


def _converted(name: str, value: Any) -> Any:
    """Templates quote numbers, and people capitalise keywords."""
    option = option_of(DECLARED[name])

    def as_meant(given: Any) -> Any:
        if isinstance(given, str) and option.kind in (int, float):
            with suppress(ValueError):
                return option.kind(given)
        return given.lower() if isinstance(given, str) and option.choices else given

    return option.convert(
        name, [*map(as_meant, value)] if isinstance(value, list) else as_meant(value)
    )


def read_config(path: str) -> dict[str, Any]:
    table, values = _load(path), {}
    spark = table.pop("spark") if isinstance(table.get("spark"), dict) else {}
    for key, value in table.items():
        if (name := _OPTION_OF.get(key)) is None:
            hint = suggestion(key, (flag(name)[2:] for name in DECLARED))
            hint += " The only table is [spark]." * isinstance(value, dict)
            raise InputError(f"{path} has an unknown key {key!r}.{hint}")
        if name in values:
            raise InputError(f"{path} sets {flag(name)[2:]} twice. Keep one.")
        values[name] = _converted(name, value)
    if spark:
        values["spark_conf"] = (*_spark_pairs(spark, "spark"), *values.get("spark_conf", ()))
    return values


def is_page(path: str | None) -> bool:
    return (path or "").lower().endswith((".html", ".htm"))


def _part(kind: type, values: dict[str, Any]) -> dict[str, Any]:
    return {
        declared.name: values[declared.name] for declared in fields(kind) if declared.name in values
    }


def load_config(arguments: list[str]) -> Config:
    name, flags = parse_flags(arguments)
    command, saved = COMMANDS[name], read_config(flags.pop("config")) if "config" in flags else {}
    for pair in EXCLUSIVE:
        if flags.keys() & set(pair):
            saved = {key: value for key, value in saved.items() if key not in pair}
    if name in EVALUATING and not is_page(saved.get("output")):
        saved.pop("output", None)  # it names the directory of a run
    if name == "update" and not flags.get("append", saved.get("append")):
        # Without arrivals the calibration stays the one that the fit's gates evaluated.
        saved = {key: value for key, value in saved.items() if key not in (*GATES, "min_coverage")}
    # One file may serve several commands, and each takes its own keys.
    values = {key: value for key, value in saved.items() if key in command.options} | flags
    values["spark_conf"] = (*saved.get("spark_conf", ()), *flags.get("spark_conf", ()))
    if absent := [flag(name) for name in command.required if name not in values]:
        raise InputError(f"`{name}` needs {' and '.join(absent)}. See `cmc-spark {name} --help`.")
    settings = {
        key: option_of(DECLARED[key]).convert(key, value)
        for key, value in _part(Settings, values).items()
    }
    if "input" in command.required and name != "update":
        Settings(**settings)
    job = JobOptions(**_part(JobOptions, values))
    return Config(name, job, ReadOptions(**_part(ReadOptions, values)), settings)
