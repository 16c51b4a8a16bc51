"""What is wrong with a model's intervals, by its summary, and what to do about it."""

import math
from collections.abc import Iterator, Sequence

from cmc_spark.diagnostics.metrics import binomial_interval
from cmc_spark.diagnostics.misfit import worst_misfit
from cmc_spark.errors import counted, either
from cmc_spark.options.settings import Settings

MIN_EFFECTIVE_SIZE = 200
MAX_MISFIT = 1.5
# A larger one would make many bounds infinite.
MAX_ADVISED_SENSITIVITY = 3
MAX_COLD_SHARE = 0.2
MAX_CAPPED_SHARE = 0.1
MAX_UNBOUNDED_SHARE = 0.01
# Of a period's misses to those that its level allows.
MAX_MISS_RATIO = 2
# From so many nats a rating, who rates what may hide more than the model has found.
MUCH_INTEREST = 0.1


def unrated_advice(suspect: Sequence[float] | None, settings: Settings) -> str | None:
    is_settled = settings.missing_values == "none" or settings.declared_range
    if suspect is None or is_settled or not settings.plan.has_free_values:
        return None
    value, share = suspect
    listed = " ".join(f"{code:g}" for code in (*settings.unrated_values, value))
    return (
        f"{share:.1%} of the ratings are {value:g}, which stands apart from the others. If it "
        f"means unrated, give --missing-values {listed}; if not, --missing-values "
        "none."
    )


def _either_id(settings: Settings) -> str:
    return f"{settings.user_col!r} or {settings.item_col!r}"


def find_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    if advice := unrated_advice(summary["data"]["suspected_unrated"], settings):
        yield "unrated-value", advice
    for advice in summary["data"]["suspected_ids"]:
        yield "suspect-ids", advice
    for advice in filter(None, map(shortened_advice, summary["updates"][-1:])):
        yield "shortened-history", advice
    yield from night_warnings(
        (summary["updates"] or [summary["data"]])[-1], summary.get("record", [])
    )
    if not settings.plan.has_ratings:
        return
    yield from _range_warnings(summary, settings)
    if not settings.plan.is_calibrated:
        yield (
            "no-guarantee",
            "These model-based intervals have NO coverage guarantee. They are a baseline; leave "
            "out --method model-based for calibrated ones.",
        )
        return
    yield from _audit_warnings(summary["audit"], settings)
    if summary["guarantee"] == "tracked":
        yield from _tracking_warnings(summary)
        return
    yield from _bound_warnings(summary, settings)
    if summary["audit"] is None:
        yield from _weight_warnings(summary, settings)
    if (cold := summary["estimate"]["cold_share"] or 0) > MAX_COLD_SHARE:
        yield (
            "many-cold",
            f"{cold:.0%} of the missing cells have a {_either_id(settings)} that the fit "
            "learned nothing of, so their predictions are rough. Treat the rows marked `cold` "
            "apart.",
        )


def _audit_warnings(audit: dict | None, settings: Settings) -> Iterator[tuple[str, str]]:
    if audit and audit["ordinary_coverage_interval"][1] < settings.confidence[0]:
        low, high = audit["ordinary_coverage_interval"]
        implied = audit["implied_sensitivity"]
        otherwise = f", or without it use --sensitivity {implied:.1f} or more" if implied else ""
        yield (
            "ordinary-undercovers",
            f"The ordinary intervals cover only {audit['ordinary_coverage']:.1%} of the audit "
            f"sample (95% interval {low:.1%} to {high:.1%}), so the propensity model is wrong. "
            f"These intervals are calibrated on the sample instead: keep giving it{otherwise}.",
        )


def _bound_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    level = max(settings.confidence)
    highest = summary["diagnostics"]["highest_bounded_confidence"]
    share = next(asked for asked in summary["estimate"]["levels"] if asked["confidence"] == level)[
        "unbounded_share"
    ]
    # A few of the very rarest cells are no reason to act, but a whole group is.
    is_few = (
        not settings.group_by
        and not settings.plan.has_labels
        and (share or 0) < MAX_UNBOUNDED_SHARE
    )
    if level <= highest + 1e-12 or (is_few and highest > 0):
        return
    audit = summary["audit"]
    held = (
        f"{audit['cells']:,} audit" if audit else f"{summary['data']['calibration']:,} calibration"
    )
    more = "enlarge the audit sample" if audit else "fit again on more values"
    effect, also = "some bounds are infinite, or the ends of the rating range", ""
    if settings.plan.has_labels:
        effect = (
            "some sets list every training label, yet omit the labels never seen in training, so "
            "they may cover less"
        )
    elif settings.rating_range is None:
        also = " Those outside the training range count as misses, unless --rating-range is given."
    yield (
        "unbounded",
        f"At confidence {level:g} {effect}, since the {held} values are too few to vouch for a "
        f"{_either_id(settings)} that has hardly any.{also} Lower "
        f"--confidence to {math.floor(highest * 1000) / 1000:g}, or {more}.",
    )
    by_group = summary["diagnostics"]["highest_bounded_confidence_by_group"]
    if settings.group_by:
        small = [name for name, bounded in by_group.items() if level > bounded + 1e-12]
        listed = ", ".join(map(repr, small[:20])) + (" and more" if len(small) > 20 else "")
        yield (
            "small-groups",
            f"These groups have too few calibration ratings to bound all their cells: {listed}. "
            "Fit again with them merged, or without --group-by.",
        )


def _weight_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    size, level = summary["diagnostics"]["effective_sample_size"], settings.confidence[0]
    if 0 < size < MIN_EFFECTIVE_SIZE:
        yield (
            "few-effective",
            f"Coverage may be off by {200 * (level * (1 - level) / size) ** 0.5:.0f} points "
            f"either way, since few values of {settings.rating_col!r} are like the missing ones "
            f"(about {size:.0f}). Give more values, or fit again without each "
            f"{settings.user_col!r} and {settings.item_col!r} that has hardly any.",
        )
    if (capped := summary["diagnostics"]["capped_weight_share"] or 0) > MAX_CAPPED_SHARE:
        yield (
            "capped-odds",
            f"{capped:.0%} of the missing cells have a {_either_id(settings)} with hardly "
            "any values, and may be covered less than stated. Leave those out with --exclude when "
            "you score, or collect more of their values.",
        )
    misfit = worst_misfit(summary["propensity_check"])
    if misfit is None or misfit.proven <= max(MAX_MISFIT, settings.odds_factor):
        return
    user, item = repr(settings.user_col), repr(settings.item_col)
    by = {
        "user_activity": user,
        "item_popularity": item,
        "predicted_rating": f"the size of {settings.rating_col!r}",
    }
    way = by.get(misfit.way, f"{user} and {item} together")
    if settings.propensity == "uniform":
        yield (
            "not-uniform",
            f"How often a value is missing varies with {way}, so the missing cells may be "
            "covered less than stated. Fit again with --propensity logistic, unless you score "
            "cells like the observed ones.",
        )
        return
    remedy = "An --audit-sample measures it."
    if (factor := math.ceil(10 * misfit.factor) / 10) <= MAX_ADVISED_SENSITIVITY:
        remedy = f"--sensitivity {factor:g} allows for that."
    if summary["data"]["calendar"]:
        remedy = "If some dates are holidays, name them in --exclude when you score."
    yield (
        "propensity-misfit",
        f"Which values are missing depends on {way} in a way that the model does not follow, so "
        f"some cells may be covered less than stated. {remedy}",
    )


def other_scale_advice(
    update: dict, ends: Sequence[float] | None, settings: Settings
) -> str | None:
    """Return a warning if more added ratings lie outside the training range than may be missed."""
    outside = update.get("ratings_outside_range")
    if not (ends and outside) or outside <= (1 - settings.confidence[0]) * update["ratings"]:
        return None
    low, high = update["range"]
    return (
        f"The added ratings run from {low:g} to {high:g}, and {outside:,} of them lie outside the "
        f"model's {ends[0]:g} to {ends[1]:g}. Bring them to the model's scale, or fit again."
    )


def _range_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    ends = summary["training_range"]
    if ends and ends[0] == ends[1]:
        yield (
            "constant-ratings",
            f"Every training rating is {ends[0]:g}, so every prediction is too. If the rows are "
            "clicks, plays or purchases, fit with --implicit-prefs.",
        )
    for update in summary["updates"][-1:]:
        if advice := other_scale_advice(update, ends, settings):
            yield "other-scale", advice


def chooses_much(summary: dict) -> bool:
    interest = summary["fit"]["interest"] or {}
    return bool(interest.get("kept")) and interest["gain"] >= MUCH_INTEREST


def night_warnings(latest: dict, record: list[dict]) -> Iterator[tuple[str, str]]:
    """Warn of what the latest update, or else the fit, met."""
    if count := latest.get("future_times"):
        yield (
            "future-times",
            f"The time of {counted(count, 'rating')} lies far beyond all others, and was taken to "
            "be the latest of those. Correct it in the input.",
        )
    if count := latest.get("wild_ratings"):
        cells = (
            f"{value:g} for ({user!r:.60}, {item!r:.60})"
            for user, item, value in latest["wild_examples"][:3]
        )
        yield (
            "wild-values",
            f"The value of {counted(count, 'rating')} lies off the model's scale, such as "
            f"{', '.join(cells)}. Such values count as misses, and are not learned. Correct them "
            "in the input.",
        )
    line = record[-1] if record else {}
    if "coverage" in line and latest.get("ratings"):
        highest = binomial_interval(line["coverage"] * line["ratings"], line["ratings"])[1]
        if 1 - highest > MAX_MISS_RATIO * (1 - line["confidence"]):
            back = either(
                "Give the corrected file the same --run-id and --overwrite, or write the former "
                "run's id into LATEST.",
                "Go on with the model from before this update.",
            )
            yield (
                "poor-coverage",
                f"Only {line['coverage']:.0%} of the latest {line['ratings']:,} ratings were "
                f"covered, for a target of {line['confidence']:.0%}, and the model has learned "
                f"from them. If they are faulty, go back a night. {back}",
            )


def _tracking_warnings(summary: dict) -> Iterator[tuple[str, str]]:
    if (summary["estimate"]["unbounded_share"] or 0) >= MAX_UNBOUNDED_SHARE:
        yield (
            "unbounded",
            f"Some bounds are infinite, since {summary['data']['calibration']:,} recent ratings "
            "are too few for this confidence. Lower --confidence, or add more ratings.",
        )


def shortened_advice(update: dict) -> str | None:
    if not (count := update.get("users_shortened")):
        return None
    return (
        f"The ratings of {counted(count, 'user')} were replaced by fewer. Give all of a user's "
        f"ratings, or add to them with {either('--append', 'withRatings')}."
    )
