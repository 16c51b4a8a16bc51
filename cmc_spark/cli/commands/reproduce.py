"""`reproduce`: the paper's experiments."""

import logging

from cmc_spark.cli.context import Context
from cmc_spark.errors import InputError
from cmc_spark.experiments.names import STUDIES
from cmc_spark.experiments.runner import run_trials
from cmc_spark.experiments.sales import read_matrix, read_rossmann
from cmc_spark.experiments.tables import read_published, results_table
from cmc_spark.experiments.trials import plan
from cmc_spark.experiments.worlds import SalesMatrix
from cmc_spark.io.publishing.locks import locked
from cmc_spark.report.page import can_render

logger = logging.getLogger("cmc_spark")


def _sales(context: Context) -> SalesMatrix | None:
    job = context.job
    if job.matrix or job.rossmann:
        read = read_matrix if job.matrix else read_rossmann
        return read(context.locate(job.matrix or job.rossmann))
    if job.studies:
        raise InputError("The sales study needs a complete --matrix, or --rossmann train.csv.")
    logger.warning("The sales study is left out: it needs --matrix or --rossmann.")
    return None


def reproduce(context: Context) -> None:
    job, folder = context.job, context.locate(context.job.output)
    studies = tuple(dict.fromkeys(job.studies or STUDIES))
    sales = _sales(context) if "sales" in studies else None
    studies = tuple(study for study in studies if sales or study != "sales")
    published = read_published(context.locate(job.published)) if job.published else None
    if folder.is_file() or (folder.children() and not (folder / "trials").exists()):
        raise InputError(f"{folder.shown} already exists and is no reproduction. Choose another.")
    (folder / "trials").make_folder()
    with locked(folder):
        trials = plan(studies, job.trials, job.ranks, context.config.settings.get("seed", 0))
        rows = run_trials(context.spark, trials, sales, folder / "trials")
        table = results_table(rows, published)
        (folder / "results.csv").write(table.to_csv(index=False))
        if can_render():
            from cmc_spark.experiments.figures import draw

            for name, picture in draw(rows, table, sales):
                (folder / name).write(picture)
        else:
            logger.warning("Figures need Matplotlib. Install cmc-spark[report] and run this again.")
    brief = table.drop(columns=["study", "trials", "coverage_sd", "length_median"])
    listing = f"{brief.to_string(index=False, na_rep='')}\n" if len(brief) else ""
    context.console.show(f"{listing}Written to {folder.shown}")
