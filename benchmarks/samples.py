"""Why a fit draws its driver-side samples in two shapes: each is tried in the other's place."""

from contextlib import nullcontext
from unittest.mock import patch

from cases import read_case, start_spark

from cmc_spark import ConformalMatrixCompletion
from cmc_spark.matrix.sample import busiest, densest

SWAPS = {
    "long_tail_5m": ("a warm start from random rows", "bayes.warm_start.busiest", densest),
    "choices_10m": ("trials on the busiest rows", "interest.sample.densest", busiest),
}


def main() -> None:
    spark = start_spark()
    for case, (swapped, name, shape) in SWAPS.items():
        observed, _ = read_case(spark, case)
        ways = {"as it is": nullcontext(), swapped: patch(f"cmc_spark.solvers.{name}", shape)}
        for way, change in ways.items():
            with change:
                model = ConformalMatrixCompletion().fit(observed)
            summary = model.summary
            figures = {
                "solver's seconds": summary["stage_seconds"]["complete"],
                "RMSE": round(summary["held_out_rmse"]["model"], 4),
            }
            if summary["fit"]["interest"]["kept"]:
                figures["hit rate"] = round(model.judgeLists(10)["caught"], 4)
            print(case, way, figures, flush=True)
            model.unpersist()


if __name__ == "__main__":
    main()
