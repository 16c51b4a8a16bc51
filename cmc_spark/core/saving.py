"""All that a fit learns beside its user and item tables, as JSON values and small tables."""

from dataclasses import dataclass

from cmc_spark.core.conformal import version_1
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.plan import Kind
from cmc_spark.core.settings import SETTING_OF, Settings
from cmc_spark.core.training.calibration import Evidence
from cmc_spark.core.training.newcomers import Newcomers


@dataclass(frozen=True)
class FittedParts:
    predictor: Predictor
    evidence: Evidence
    newcomers: Newcomers | None  # where further users can be inferred
    # The format version of the release that fitted it, where that left parts out.
    age: tuple[Kind, ...] = ()

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        """Return the keys of a saved model's metadata, and its small tables by name."""
        metadata, tables = self.predictor.saved()
        tables |= self.evidence.saved_tables()
        newcomers = {"newcomers": self.newcomers and self.newcomers.saved()}
        facts = self.evidence.facts | ({} if Kind.FORMAT_1 in self.age else newcomers)
        return metadata | {"tables": list(tables), "facts": facts}, tables


def restored_parts(metadata: dict, tables: dict[str, Parameters]) -> FittedParts:
    tables = {name: version_1.upgraded(name, table) for name, table in tables.items()}
    facts, predictor = dict(metadata["facts"]), Predictor.restored(metadata, tables)
    # What a model holds tells its age, since saving it again gives it the newest version.
    age = (Kind.FORMAT_2 if "newcomers" in facts else Kind.FORMAT_1,)
    saved = facts.pop("newcomers", None)
    newcomers = (
        Newcomers.restored(saved, Orientation(metadata["longerSide"] == "users")) if saved else None
    )
    evidence = Evidence.restored(facts, tables)
    return FittedParts(predictor, evidence, newcomers, () if predictor.interest else age)


def restored_settings(metadata: dict) -> Settings:
    saved = metadata["paramMap"]
    return Settings(**{SETTING_OF[name]: one for name, one in saved.items() if name in SETTING_OF})
