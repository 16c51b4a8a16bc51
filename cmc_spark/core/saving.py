"""All that a fit learns beside its user and item tables, as JSON values and small tables."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from cmc_spark.core.conformal import version_1
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scores import Categorical
from cmc_spark.core.diagnostics.summary import summarise
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.migration import migrated_metadata
from cmc_spark.core.plan import Kind, Plan
from cmc_spark.core.settings import SETTING_OF, Settings
from cmc_spark.core.timeline import Timeline
from cmc_spark.core.training.adapting import adapted
from cmc_spark.core.training.calibration import Evidence
from cmc_spark.core.training.newcomers import Newcomers
from cmc_spark.errors import InputError

FORMAT_VERSION = 5


@dataclass(frozen=True)
class FittedParts:
    predictor: Predictor
    evidence: Evidence
    newcomers: Newcomers | None  # where further users can be inferred
    orientation: Orientation
    # The format version of the release that fitted it, where that left parts out.
    age: tuple[Kind, ...] = ()
    timeline: Timeline | None = None  # once it follows its arrivals
    # What scoring has worked out and may use again. Changed parts start without it.
    found: dict = field(default_factory=dict, init=False, compare=False)

    @property
    def labels(self) -> list:
        score = self.predictor.score
        return score.labels if isinstance(score, Categorical) else []

    @property
    def sizes(self) -> dict[str, int]:
        return self.evidence.facts["data"]

    @property
    def parts(self) -> dict[str, Any]:
        """Return the arguments that give a subclass these parts."""
        return {one.name: getattr(self, one.name) for one in fields(FittedParts) if one.init}

    def plan(self, settings: Settings) -> Plan:
        held = {Kind.TRACKED: self.timeline, Kind.AUDITED: self.evidence.audit}
        return settings.plan.also(*self.age, *(kind for kind, part in held.items() if part))

    def under(self, settings: Settings) -> Self:
        """Return the parts that score under these settings. Only the plain ones are saved."""
        key = "adapted", settings.bounds, settings.at_least, settings.audit_correction
        if key not in self.found:
            self.found[key] = replace(
                self, predictor=adapted(self.predictor, self.evidence, settings)
            )
        return self.found[key]

    def summary(self, settings: Settings) -> dict:
        return summarise(self.predictor, self.evidence, settings, self.timeline)

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        """Return the keys of a saved model's metadata, and its small tables by name."""
        metadata, tables = self.predictor.saved()
        tables |= self.evidence.saved_tables()
        newcomers = {"newcomers": self.newcomers and self.newcomers.saved()}
        facts = self.evidence.facts | ({} if Kind.FORMAT_1 in self.age else newcomers)
        return metadata | {
            "tables": list(tables),
            "facts": facts,
            "timeline": self.timeline and asdict(self.timeline),
        }, tables


Parts = TypeVar("Parts", bound=FittedParts)


def restored_parts(metadata: dict, tables: dict[str, Parameters]) -> FittedParts:
    tables = {name: version_1.upgraded(name, table) for name, table in tables.items()}
    facts, predictor = dict(metadata["facts"]), Predictor.restored(metadata, tables)
    # What a model holds tells its age, since saving it again gives it the newest version.
    age = (Kind.FORMAT_2 if "newcomers" in facts else Kind.FORMAT_1,)
    saved, orientation = (
        facts.pop("newcomers", None),
        Orientation(metadata["longerSide"] == "users"),
    )
    newcomers = Newcomers.restored(saved, orientation) if saved else None
    evidence = Evidence.restored(facts, tables)
    return FittedParts(
        predictor,
        evidence,
        newcomers,
        orientation,
        () if predictor.interest else age,
        Timeline(**metadata["timeline"]) if metadata.get("timeline") else None,
    )


def restored_settings(metadata: dict) -> Settings:
    saved = metadata["paramMap"]
    return Settings(**{SETTING_OF[name]: one for name, one in saved.items() if name in SETTING_OF})


def checked_metadata(metadata: dict | None, path: str, class_path: str) -> dict:
    if metadata is None or metadata.get("class") != class_path:
        found = f"holds a {metadata.get('class')}" if metadata else "has no readable metadata/"
        raise InputError(
            f"{path} is not a saved {class_path.rpartition('.')[2]}: it {found}. Give the "
            "directory that `save` or `cmc-spark fit` wrote."
        )
    if metadata["formatVersion"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {metadata['formatVersion']}, which is newer than the "
            f"{FORMAT_VERSION} that this cmc-spark reads. Upgrade cmc-spark."
        )
    return migrated_metadata(metadata)


def incomplete(path: str, cause: object) -> InputError:
    return InputError(f"{path} is incomplete: {cause} Copy it whole, or refit.")


def unreadable(path: str, name: str, cause: str) -> InputError:
    return incomplete(path, f"Its table {name}/ cannot be read ({cause:.200}).")


def expected_rows(metadata: dict) -> dict[str, int]:
    """Return the tables' numbers of rows. Before format version 4, only the ids were counted."""
    sizes = metadata["facts"]["data"]
    return metadata.get("rowCounts") or {name: sizes[name] for name in ("users", "items")}


def check_rows(path: str, name: str, found: int, expected: int) -> None:
    if found != expected:
        raise incomplete(path, f"Its table {name}/ has {found:,} rows, not {expected:,}.")
