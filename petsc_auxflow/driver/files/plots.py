"""Pictures of a run and of a sweep."""

import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...numerics import Array, Mask
from .store import Record

_WIDE = 2
"""A domain this many times as wide as high has its panels above each other."""
_THINNEST = 25
"""A domain more slender than this is stretched, so that it can be seen."""
_DECADES = 100
"""An axis whose values differ by more than this factor is logarithmic."""
_TITLE, _LABEL = 70, 40
"""The characters that fit into a line above a plot, and beside one."""

Curves = dict[str, tuple[list[Any], list[float]]]


class Picture(NamedTuple):
    """Values at the same reference points of each cell of a plane mesh."""

    axes: str
    reference: Array
    points: Array
    fields: dict[str, Array]
    unyielded: Mask


def plain(text: str | float, width: int = 0) -> str | float:
    """Keep Matplotlib from reading a name as a formula, and break a long one into lines."""
    if not isinstance(text, str):
        return text
    return (textwrap.fill(text, width) if width else text).replace("$", r"\$")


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
    axes.legend()


def write_convergence(path: Path, record: Record) -> None:
    """Save a run's convergence history."""
    figure, axes = new_figure(1, 1, (6, 4))
    plot_residuals(axes, {record["reason"]: record["residuals"]})
    axes.set_title(plain(record["law"], _TITLE), fontsize=9)
    figure.savefig(path)


def write_picture(path: Path, picture: Picture) -> None:
    """Draw each field, and on the first one the unyielded cells."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline
    from scipy.spatial import Delaunay

    cells, count, _ = picture.points.shape
    triangles = count * np.arange(cells)[:, None, None] + Delaunay(picture.reference).simplices
    x, y = picture.points.reshape(-1, 2).T
    ratio, panels = np.ptp(x) / np.ptp(y), len(picture.fields)
    if ratio > _WIDE:
        figure, _ = new_figure(panels, 1, (9, panels * (1.1 + 7 / min(ratio, 8))))
    else:
        figure, _ = new_figure(1, panels, (panels * (1.8 + 3.5 * max(ratio, 1 / 8)), 4.4))
    for number, (name, values) in enumerate(picture.fields.items()):
        axes, title = figure.axes[number], name
        finite = np.nan_to_num(values.ravel(), posinf=0, neginf=0)
        colours = axes.tricontourf(x, y, triangles.reshape(-1, 3), finite, 24, antialiased=False)
        figure.colorbar(colours, ax=axes, aspect=8 if ratio > _WIDE else 20)
        if number == 0 and picture.unyielded.any():
            rigid = picture.points.reshape(-1, 2)[triangles[picture.unyielded].reshape(-1, 3)]
            # Triangles that turn in opposite senses would leave seams between them.
            is_reversed = np.linalg.det(rigid[:, 1:] - rigid[:, :1]) < 0
            rigid[is_reversed] = rigid[is_reversed, ::-1]
            outline = Outline.make_compound_path_from_polys(rigid)
            pale = PathPatch(outline, facecolor="white", alpha=0.6, linewidth=0, snap=False)
            axes.add_patch(pale)
            title += "; pale is unyielded"
        aspect = "equal" if 1 / _THINNEST < ratio < _THINNEST else "auto"
        axes.set(title=title, xlabel=picture.axes[0], ylabel=picture.axes[1], aspect=aspect)
        axes.margins(0)
        for side, extent in (("x", min(ratio, 2)), ("y", min(1 / ratio, 1))):
            axes.locator_params(side, nbins=max(2, round(4 * extent)), steps=[1, 2, 5, 10])
        axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    figure.savefig(path)


def write_curves(path: Path, against: str, panels: dict[str, Curves]) -> None:
    """Draw a panel for each result. Values along the axis are numbers or, if not all are, text."""
    figure, _ = new_figure(len(panels), 1, (6.4, 1 + 3.2 * len(panels)))
    for axes, (name, curves) in zip(figure.axes, panels.items(), strict=True):
        for xs, ys in curves.values():
            style = "o" if (is_text := any(isinstance(x, str) for x in xs)) else "o-"
            axes.plot([plain(x, _LABEL) for x in xs], ys, style, markersize=4)
            if is_text:
                for text in axes.get_xticklabels():
                    text.set(rotation=30, horizontalalignment="right")
        xs, ys = ([v for curve in curves.values() for v in curve[i]] for i in (0, 1))
        axes.set(xlabel=plain(against), ylabel=plain(name, _LABEL))
        if _is_wide(xs):
            axes.set(xscale="log", yscale="log" if _is_wide(ys) else "linear")
        axes.grid(alpha=0.3)
        if any(curves):
            axes.legend(axes.lines, [plain(label, _TITLE) for label in curves], fontsize=8)
    figure.savefig(path)


def write_profile(path: Path, name: str, profile: dict[str, list[float | None]]) -> None:
    """Draw the values along a line, with a gap where it leaves the mesh."""
    last = "B" if "B" in profile else "shear_rate"
    panels = [[n for n in profile if n.startswith(start)] for start in ("u", "p", last)]
    panels = list(filter(None, panels))
    figure, _ = new_figure(len(panels), 1, (6.4, 0.6 + 2.2 * len(panels)))
    for axes, names in zip(figure.axes, panels, strict=True):
        for each in names:
            axes.plot(profile["distance"], np.array(profile[each], dtype=float), label=each)
        axes.set(ylabel="B (T)" if names[0] == "B" else names[0][0] if names[1:] else names[0])
        axes.locator_params("x", nbins=5)
        axes.grid(alpha=0.3)
        if len(names) > 1:
            axes.legend()
    figure.axes[0].set_title(plain(name, _TITLE))
    figure.axes[-1].set_xlabel("distance along the line")
    figure.savefig(path)


def _is_wide(values: list[Any]) -> bool:
    if any(isinstance(value, str) for value in values):
        return False
    return bool(0 < _DECADES * np.nanmin([*values, np.inf]) <= np.nanmax([*values, 0]))
