"""Convergence plots."""

from pathlib import Path
from typing import Any


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    """Return a figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns)


def plot_residuals(axes: Any, histories: dict[str, list[float | None]]) -> None:
    """Draw residual norms against steps."""
    for label, residuals in histories.items():
        axes.semilogy([r or float("nan") for r in residuals], "o-", markersize=3, label=label)
    axes.set(xlabel="steps", ylabel="residual norm")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")


def write_plot(path: Path, record: dict[str, Any]) -> None:
    """Save a run's convergence history."""
    figure, axes = new_figure(1, 1, (6, 4))
    plot_residuals(axes, {record["reason"]: record["residuals"]})
    axes.set_title(record["law"], fontsize=9)
    figure.savefig(path)
