"""Settings that cannot be given together."""

from typing import TYPE_CHECKING

from cmc_spark.options.plan import Kind

if TYPE_CHECKING:
    from cmc_spark.options.settings import Settings


def conflicts(settings: "Settings") -> list[tuple[bool, str]]:
    """Return whether each rule is broken, and what its refusal says."""
    low, high = settings.declared_range or (0, 0)
    steps = (high - low) / (settings.rating_step or 1)
    plan = settings.plan
    is_model_based = plan.is_any(Kind.MODEL_BASED)
    about_ratings = (
        plan.is_any(Kind.LABELS, Kind.COUNTS, Kind.MODEL_BASED, Kind.OWN_UNITS),
        plan.is_any(Kind.GROUPED, Kind.WEIGHTED, Kind.KNOWN_PROPENSITY),
        settings.rating_range,
        settings.method == "paper",
        settings.at_least is not None,
        settings.bounds != "both",
    )
    return [
        (
            settings.implicit_prefs and any(about_ratings),
            "--implicit-prefs has no ratings and no bounds. Leave out the options that "
            "concern those, such as --score, --rating-range and --at-least.",
        ),
        (
            settings.nonnegative
            and (
                plan.is_any(Kind.OWN_UNITS, Kind.LABELS, Kind.NUCLEAR, Kind.MODEL_BASED)
                or settings.scale == "leverage"
            ),
            "--nonnegative takes no other --units, --log-values, labels, or the paper's "
            "solver, scale and baseline. Leave those out.",
        ),
        (
            len({settings.user_col, settings.item_col, settings.rating_col}) < 3,
            "--user-col, --item-col and --rating-col must name three different columns.",
        ),
        (
            settings.rating_step is not None and settings.declared_range is None,
            "--rating-step counts from the lowest rating: give --rating-range LO HI too.",
        ),
        (
            settings.rating_step is not None and abs(steps - round(steps)) > 1e-6,
            f"--rating-step {settings.rating_step} does not lead from {low:g} to {high:g}. "
            "Correct the step or the range.",
        ),
        (
            settings.solver == "bayes" and plan.is_any(Kind.PLAIN_ALS),
            "--solver bayes learns its own shrinkage. Leave out --reg-param, or the solver.",
        ),
        (
            settings.solver == "mllib" and settings.implicit_prefs,
            "--solver mllib fits ratings, and --implicit-prefs has a solver of its own. Leave "
            "out --solver.",
        ),
        (
            settings.solver == "nuclear" and (settings.loss == "robust" or settings.biases == "on"),
            "--solver nuclear has squared loss and no biases. Use --solver native for those.",
        ),
        (
            is_model_based and (settings.score != "absolute" or settings.group_by is not None),
            "--method model-based is not calibrated, so --score and --group-by do not apply.",
        ),
        (
            plan.is_any(Kind.OWN_UNITS) and settings.score != "absolute",
            f"--score {settings.score} works on the ratings as they are. Leave out --units and "
            "--log-values.",
        ),
        (
            plan.has_labels and (settings.bounds != "both" or settings.at_least is not None),
            "Labels have no order, so --bounds and --at-least do not apply. Leave them out.",
        ),
        (
            plan.has_labels and settings.duplicates in ("mean", "sum"),
            "Labels cannot be averaged. Use --duplicates latest with --score categorical.",
        ),
    ]
