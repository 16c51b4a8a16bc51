"""The course of a command whose result is one table."""

from collections.abc import Callable

from pyspark.sql import DataFrame

from cmc_spark.cli.context import Context
from cmc_spark.cli.publishing import open_output
from cmc_spark.errors import counted
from cmc_spark.io.publishing.writers import write_table


def publish_table(
    context: Context,
    name: str,
    noun: str,
    answer: Callable[[], tuple[DataFrame, dict]],
    next_step: str = "",
    mark: str | None = None,
) -> None:
    """Write the folder `name`. `answer` gives its rows, and what the summary says beside them.

    `mark` names a Boolean column, whose true rows are counted too.
    """
    with open_output(context, context.job.output) as output:
        if output is None:
            return
        table, summary = answer()
        with context.stopwatch.stage("score"):
            written, n_rows = write_table(table, output.staged / name, context.job.output_format)
        figures, text = {"rows": n_rows}, counted(n_rows, noun)
        if mark:
            n_marked = figures[f"{mark}s"] = written.where(mark).count()
            text += f", with {counted(n_marked, mark)},"
        output.publish(summary | {"output": figures})
        context.console.show(
            f"Wrote {text} to {(output.destination.folder / name).shown}{next_step}"
        )
