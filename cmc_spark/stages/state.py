"""A fitted model's parts."""

from dataclasses import dataclass, field, replace

from cmc_spark.core.conformal.scores import Categorical
from cmc_spark.core.plan import Plan
from cmc_spark.core.saving import FittedParts
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.adapting import adapted
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.tables import Tables


@dataclass(frozen=True, kw_only=True)
class State(FittedParts):
    tables: Tables
    sources: Sources = field(default_factory=Sources)
    # What scoring has worked out and may use again. A changed state starts without it.
    found: dict = field(default_factory=dict, init=False, compare=False)

    @property
    def labels(self) -> list:
        score = self.predictor.score
        return score.labels if isinstance(score, Categorical) else []

    @property
    def sizes(self) -> dict[str, int]:
        return self.evidence.facts["data"]

    def plan(self, settings: Settings) -> Plan:
        return settings.plan.also(*self.age, *self.sources.kinds)

    def under(self, settings: Settings) -> "State":
        """Return the state that scores under these settings. Only the plain one is saved."""
        key = "adapted", settings.bounds, settings.at_least, settings.audit_correction
        if key not in self.found:
            self.found[key] = replace(
                self, predictor=adapted(self.predictor, self.evidence, settings)
            )
        return self.found[key]
