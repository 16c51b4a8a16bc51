"""What a table of ratings must satisfy. Each rule works on NumPy arrays and on Spark's Columns."""

from dataclasses import dataclass
from typing import Any

from cmc_spark.errors import EmptyInputError, InputError, counted, suggestion
from cmc_spark.local.ids import BAD_ID, BAD_ID_REMEDY
from cmc_spark.matrix.statistics import MAX_MAGNITUDE
from cmc_spark.options.declarations import flag
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings

MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "\\n")
NUMBER = r"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"
STEP_TOLERANCE = 1e-4
# So many odd rows, or such a share, are stray faults. More are a change in the data.
FEW, FEW_SHARE = 3, 0.05


@dataclass(frozen=True)
class Check:
    fails: Any  # for each row
    problem: str  # follows "3 rows with"
    remedy: str

    def refusal(self, what: str, count: int, example: dict) -> InputError:
        shown = ", ".join(f"{name}={value!r:.80}" for name, value in example.items())
        return InputError(
            f"{what} has {counted(count, 'row')} with {self.problem}, for example ({shown}). "
            f"{self.remedy}"
        )


def find_column(
    columns: list[str], name: str, option: str | None = None, what: str = "The input"
) -> str:
    """Return a table's own spelling of a column, found in any letter case as Spark would."""
    matches = [column for column in columns if column.lower() == name.lower()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{what} has {len(matches)} columns named {name!r}. Rename all but one.")
    listed = ", ".join(f"{column!r:.60}" for column in columns[:20])
    remedy = f" Name the right one with {flag(option)}." if option else ""
    raise InputError(
        f"{what} has no column {name!r}; its columns are {listed}."
        f"{suggestion(name, columns)}{remedy}"
    )


def no_ratings(n_rows: int, settings: Settings) -> EmptyInputError:
    cause = (
        f"all {n_rows:,} values of {settings.rating_col!r} are missing"
        if n_rows
        else "it has no rows"
    )
    return EmptyInputError(f"The input is empty: {cause}. Give at least a few hundred ratings.")


def counts_each_row_once(columns: list[str], settings: Settings, what: str) -> bool:
    """Tell whether the table is implicit feedback that comes without values."""
    if settings.plan.has_ratings or settings.rating_col.lower() in map(str.lower, columns):
        return False
    if settings.rating_col not in ("", Settings.rating_col):
        find_column(columns, settings.rating_col, "rating_col", what)
    return True


def id_check(is_absent: Any, name: str, of_ratings: bool = False) -> Check:
    skipping = " --missing-ids skip leaves out the rows without an id, and counts them."
    return Check(
        is_absent, f"an id in {name!r} that is {BAD_ID}", BAD_ID_REMEDY + skipping * of_ratings
    )


def rating_checks(value: Any, is_text: Any, settings: Settings) -> list[Check]:
    """Return the checks of any rating. `is_text` marks those that are neither numbers nor empty."""
    if settings.plan.has_labels:
        return []
    name = settings.rating_col
    checks = [
        Check(
            is_text,
            f"a value in {name!r} that is not a number",
            "Correct them, leave them empty to mark them missing, or use --score categorical.",
        ),
        Check(
            (value > MAX_MAGNITUDE) | (value < -MAX_MAGNITUDE),
            f"a value in {name!r} that is infinite or beyond {MAX_MAGNITUDE:g}",
            "Correct them, or leave them empty to mark them missing.",
        ),
    ]
    if settings.plan.is_any(Kind.COUNTS):
        problem = f"a value in {name!r} that is not a count"
        remedy = "--score poisson needs whole numbers from 0; use --score absolute otherwise."
        checks.append(Check((value < 0) | (value % 1 > 0), problem, remedy))
    return checks


def scale_checks(value: Any, settings: Settings) -> list[Check]:
    """Return the checks of ratings to learn from, against the scale that the caller declared."""
    if settings.declared_range is None or settings.plan.has_labels:
        return []
    (low, high), step = settings.declared_range, settings.rating_step
    problem = f"a rating outside --rating-range {low:g} {high:g}"
    checks = [Check((value < low) | (value > high), problem, "Correct them or the range.")]
    if step:
        beyond = (value - low) / step % 1
        is_between = (beyond > STEP_TOLERANCE) & (beyond < 1 - STEP_TOLERANCE)
        problem = f"a rating between the steps of --rating-step {step:g}"
        checks.append(Check(is_between, problem, "Correct them or the step."))
    return checks


def _is_no_positive_number(value: Any) -> Any:
    return (value <= 0) | (value == float("inf"))


def weight_check(weight: Any, is_rated: Any, name: str) -> Check:
    """Return the check of entry weights. Here and below, an absent number is given as 0."""
    problem = f"no positive weight in {name!r}"
    return Check(is_rated & _is_no_positive_number(weight), problem, "Give each rating one.")


def scale_check(scale: Any) -> Check:
    problem = "a scale that is missing or not positive"
    return Check(_is_no_positive_number(scale), problem, "Give each one.")


def probability_check(probability: Any) -> Check:
    return Check(
        (probability <= 0) | (probability > 1),
        "a probability that is missing or outside (0, 1]",
        "--propensity known needs one for every observed cell and every cell that is scored.",
    )


def time_check(is_untimed: Any, name: str) -> Check:
    remedy = "Give seconds since 1970, or dates such as 2024-03-31 17:02."
    return Check(is_untimed, f"no time in {name!r}", remedy)
