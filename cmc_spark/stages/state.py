"""A fitted model's parts."""

from dataclasses import dataclass, field

from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scores import Categorical
from cmc_spark.core.training.calibration import Evidence
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.tables import Tables


@dataclass(frozen=True)
class State:
    predictor: Predictor
    tables: Tables
    evidence: Evidence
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
