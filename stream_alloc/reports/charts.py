"""Draws a report's charts as SVG. The names of treatments and bins stay in the page around them."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from stream_alloc.presentation.scale import Scale
from stream_alloc.reports.content import POLICY_NAMES, Curve, IntervalHistory
from stream_alloc.reports.templating import colour
from stream_alloc.simulation.world import Floats

_INK, _GREY = "#1c2733", "#8894a0"
_RIVAL_LINES = {
    POLICY_NAMES["as_run"]: ("#b3402f", "-"),
    POLICY_NAMES["even_split"]: (_GREY, "--"),
    POLICY_NAMES["ucb1"]: ("#7a5aa6", "-."),
    POLICY_NAMES["beta_thompson"]: ("#3a8f8a", ":"),
}
_MOST_POINTS = 250
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "stream-alloc",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.limits": (-5, 12),
    "axes.formatter.useoffset": False,
    "grid.color": "#e6eaee",
    "figure.constrained_layout.use": True,
}
WIDE, HALF, THIRD = (9.2, 2.9), (4.6, 2.9), (3.1, 2.4)


def allocation(assigned: Curve) -> Markup:
    """Draw each treatment's share of new subjects over time."""
    given = np.diff(assigned.values, axis=0)
    shares = given / np.maximum(given.sum(axis=1, keepdims=True), 1e-9)
    with _axes(WIDE, "Share of new subjects") as axes:
        colours = list(map(colour, range(shares.shape[1])))
        axes.stackplot(
            assigned.subjects, np.vstack([shares, shares[-1]]).T, colors=colours, step="post"
        )
        axes.set(xlim=(0, assigned.subjects[-1]), ylim=(0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        return _svg(axes)


def regret(curves: dict[str, Curve]) -> Markup:
    """Draw the regret of the design, which comes first, beside that of its rivals."""
    with _axes(WIDE, "Regret so far") as axes:
        (name, design), *rivals = curves.items()
        axes.plot(*design, color=_INK, linewidth=2.6, label=name)
        for name, curve in rivals:
            shade, dashes = _RIVAL_LINES[name]
            axes.plot(*curve, color=shade, linestyle=dashes, linewidth=1.6, label=name)
        axes.set(xlim=(0, design.subjects[-1]), ylim=(0, None))
        axes.legend(frameon=False, loc="upper left")
        return _svg(axes)


def intervals(
    bin: IntervalHistory,
    treatments: Sequence[int],
    scale: Scale,
    end: float,
    size: tuple[float, float],
) -> Markup:
    """Draw how these treatments' estimates and intervals changed in one bin."""
    welfare = scale.sign * np.where(np.isfinite(bin.welfare), bin.welfare, np.nan)
    for treatment, subjects in bin.exits.items():
        welfare[bin.subjects > subjects, treatment] = np.nan
    exits = [bin.exits[each] for each in treatments if each in bin.exits]
    if len(exits) == len(treatments) - 1:  # little happens after the last of them
        end = min(end, 1.5 * max(exits))
        welfare[bin.subjects > end] = np.nan
    with _axes(size, scale.name) as axes:
        for treatment in treatments:
            known = np.flatnonzero(~np.isnan(welfare[:, treatment, 0]))
            if not len(known):
                continue
            points = known[np.unique(np.linspace(0, len(known) - 1, _MOST_POINTS).astype(int))]
            x, (estimate, low, high) = bin.subjects[points], welfare[points, treatment].T
            shade = colour(treatment)
            axes.fill_between(x, low, high, color=shade, alpha=0.17, linewidth=0, step="post")
            axes.step(x, estimate, color=shade, linewidth=1.6, where="post")
            axes.plot([x[-1]] * 2, [low[-1], high[-1]], color=shade, linewidth=1.2)
            mark, width = ("X", 10) if treatment in bin.exits else ("o", 5)
            axes.plot(x[-1], estimate[-1], mark, color=shade, ms=width, mec="white", zorder=4)
        axes.set_xlim(0, 1.02 * end)
        _zoom(axes, welfare[:, treatments])
        return _svg(axes)


def _zoom(axes: Axes, welfare: Floats) -> None:
    """Fit the vertical axis to the later intervals, since the first ones span the whole range."""
    shown = []
    for treatment in welfare.transpose(1, 0, 2):
        known = treatment[~np.isnan(treatment[:, 0])]
        later = known[len(known) // 3 :].ravel()
        shown += later[~np.isnan(later)].tolist()
    if shown and (margin := 0.15 * (max(shown) - min(shown))):
        axes.set_ylim(
            max(min(shown) - margin, np.nanmin(welfare) - margin / 5),
            min(max(shown) + margin, np.nanmax(welfare) + margin / 5),
        )


@contextmanager
def _axes(size: tuple[float, float], label: str) -> Iterator[Axes]:
    with matplotlib.style.context(["default", _STYLE]):
        axes = Figure(size).subplots()
        axes.set(xlabel="Subjects so far", ylabel=label)
        axes.xaxis.set_major_locator(
            MaxNLocator(int(size[0]) + 1, integer=True, steps=[1, 2, 5, 10])
        )
        axes.xaxis.set_major_formatter("{x:,.0f}" if size == WIDE else EngFormatter(sep=""))
        yield axes


def _svg(axes: Axes) -> Markup:
    text = io.StringIO()
    figure = axes.figure
    assert isinstance(figure, Figure)
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(text, format="svg", metadata=unsigned, transparent=True)
    svg = text.getvalue()
    # Inside a page it needs no prologue or namespaces, and its groups' ids would clash.
    return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"', "", svg[svg.index("<svg") :]))
