"""The studies' figures, as PNG. This module needs the report extra."""

import io
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cmc_spark.experiments.methods import LEVEL
from cmc_spark.experiments.trials import HISTOGRAM_EDGES
from cmc_spark.experiments.worlds import SalesMatrix

_COLOURS = {
    "cmc-als": "#1f5fa8",
    "cmc*-als": "#6fb1e8",
    "cmc-als exact": "#1a7f37",
    "cmc-cvx": "#c4570a",
    "cmc*-cvx": "#f0a868",
    "als": "#444444",
    "cvx": "#aaaaaa",
}
_MOST_TICKS = 8


def _grid(n_rows: int, n_columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(2.9 * n_columns, 5.5), 2.5 * n_rows + 0.5), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def _by_rank(table: pd.DataFrame) -> Figure:
    panels = {"coverage": "published_coverage", "length_mean": "published_length"}
    panels |= {"delta": ""} if table["delta"].max() > 1e-3 else {}
    figure, grid = _grid(len(panels), table["setting"].nunique())
    for column, (setting, rows) in zip(grid.T, table.groupby("setting", sort=False), strict=True):
        column[0].set_title(setting)
        column[0].axhline(LEVEL, color="black", linestyle="--", linewidth=0.8)
        column[-1].set_xlabel("rank")
        ranks = sorted(set(rows["rank"]))
        for axes, (ours, theirs) in zip(column, panels.items(), strict=True):
            axes.set_xticks(ranks[:: -(-len(ranks) // _MOST_TICKS)])
            for method, line in rows.sort_values("rank").groupby("method"):
                colour = _COLOURS[method]
                axes.plot(line["rank"], line[ours], "o-", color=colour, markersize=3, label=method)
                if theirs in line:
                    axes.plot(line["rank"], line[theirs], "x", color=colour)
        # Tight limits would make the trials' noise look like an effect.
        low, high = column[0].get_ylim()
        column[0].set_ylim(min(low, LEVEL - 0.02), max(high, LEVEL + 0.01))
        if "delta" in panels:
            column[2].set_ylim(0, 1.1 * table["delta"].max())
    for axes, label in zip(grid[:, 0], ("coverage", "mean length", "gap Delta"), strict=False):
        axes.set_ylabel(label)
    has_published = table.get("published_coverage", pd.Series()).notna().any()
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        title="lines: this run; crosses: published" if has_published else None,
    )
    return figure


def _local(rows: list[dict]) -> Figure:
    figure, grid = _grid(1, 1)
    coverage = pd.DataFrame(rows).groupby("probability")["coverage"]
    grid[0, 0].errorbar(coverage.mean().index, coverage.mean(), coverage.std().fillna(0), fmt="o-")
    grid[0, 0].axhline(LEVEL, color="black", linestyle="--", linewidth=0.8)
    grid[0, 0].set(xlabel="probability of being observed", ylabel="local coverage of cmc-als")
    return figure


def _histograms(rows: list[dict]) -> Figure:
    figure, grid = _grid(2, len(rows))
    normal = np.exp(-(HISTOGRAM_EDGES**2) / 2) / np.sqrt(2 * np.pi)
    for (scores, bounds), row in zip(grid.T, rows, strict=True):
        scores.stairs(row["density"], HISTOGRAM_EDGES, fill=True, color="#9dc0e8")
        scores.plot(HISTOGRAM_EDGES, normal, color="black", linewidth=1)
        scores.set(title=f"{row['setting']}, rank {row['rank']}", xlabel="als score, and N(0, 1)")
        for method in ("als", "cmc-als"):
            for ends, label in zip(row[method], (method, None), strict=True):
                bounds.plot(ends, color=_COLOURS[method], linewidth=0.8, label=label)
        bounds.plot(row["truth"], ".", color="#c4570a", markersize=4, label="truth")
        bounds.set_xlabel("50 missing cells")
    grid[1, 0].legend(frameon=False, fontsize=8)
    return figure


def _heat_maps(rows: list[dict]) -> Figure:
    figure, grid = _grid(2, len(rows))
    for column, row in zip(grid.T, rows, strict=True):
        name = f"{row['setting'].split('_')[0]}, d = {row['rank']:,}"
        titles = {"true": f"P: {name}", "estimated": f"estimate, mean error {row['error']:.3f}"}
        for axes, (kind, title) in zip(column, titles.items(), strict=True):
            image = axes.imshow(row[kind], vmin=0.25, vmax=0.75, cmap="RdBu_r")
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
    figure.colorbar(image, ax=grid, label="probability")
    return figure


def _description(sales: SalesMatrix) -> Figure:
    figure, grid = _grid(1, 2)
    grid[0, 0].semilogy(np.linalg.svd(sales.values, compute_uv=False)[:60], ".")
    grid[0, 0].set(xlabel="component", ylabel="singular value")
    grid[0, 1].hist(sales.values.ravel(), 60, color="#9dc0e8")
    grid[0, 1].set(xlabel="entry", ylabel="count")
    return figure


def draw(
    rows: list[dict], table: pd.DataFrame, sales: SalesMatrix | None
) -> Iterator[tuple[str, bytes]]:
    figures = {name: _by_rank(part) for name, part in table.groupby("study") if name != "defaults"}
    for name, drawn in (("local", _local), ("histograms", _histograms), ("heatmaps", _heat_maps)):
        if part := [row for row in rows if row["study"] == name]:
            figures[name] = drawn(part)
    if sales is not None:
        figures["sales-matrix"] = _description(sales)
    for name, figure in figures.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=80)
        yield f"{name}.png", buffer.getvalue()
