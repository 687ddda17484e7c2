"""Writes a report as one HTML page that needs no other file."""

from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from stream_alloc.experiment import Experiment
from stream_alloc.files.writing import replacing
from stream_alloc.presentation.labels import label_parts
from stream_alloc.presentation.scale import Scale
from stream_alloc.reports import charts, terms
from stream_alloc.reports.content import IntervalHistory, Pictures, ReportText, Tile
from stream_alloc.reports.templating import render

_LABELLED_BINS = 60
_OVERLAID_TREATMENTS = 3
_MOST_PANELS = 12


class _Panel(NamedTuple):
    """One chart of how some treatments' intervals narrowed in one bin."""

    bin: str
    treatments: list[int]
    svg: Markup


def write_report(
    path: Path,
    kind: str,
    experiment: Experiment,
    findings: ReportText,
    pictures: Pictures | None,
) -> None:
    """Write the page to `path`. `kind` names the command that it comes from, as in "Plan"."""
    renamed = pictures.treatments if pictures else ()
    page = render(
        "page.html",
        kind=kind,
        name=experiment.name,
        findings=findings,
        treatments=renamed or experiment.treatments,
        pictures=_draw(experiment, pictures) if pictures else None,
    )
    with replacing(path) as file:
        file.write(page)


def _draw(experiment: Experiment, pictures: Pictures) -> dict[str, object]:
    scale = Scale(experiment)
    panels, columns = _panels(pictures.interval_histories, scale, pictures.assigned.subjects[-1])
    occupied = sum(tile.treatment is not None for tile in pictures.tiles)
    return {
        "allocation": charts.allocation(pictures.assigned),
        "panels": panels,
        "columns": columns,
        "hides_bins": len({panel.bin for panel in panels}) < occupied,
        "scale": scale.label,
        "confidence": f"{100 * (1 - experiment.elimination.error):.10g}%",
        "regret": charts.regret(pictures.regret) if pictures.regret else None,
        "about_regret": terms.explain_regret(experiment),
        "map": _map_rows(pictures.tiles),
        "is_dense": len(pictures.tiles) > _LABELLED_BINS and not pictures.tiles[0].covariate,
        "is_anonymous": bool(pictures.treatments),
        "captions": pictures.captions,
    }


def _panels(bins: list[IntervalHistory], scale: Scale, end: float) -> tuple[list[_Panel], int]:
    """Draw the charts of intervals, and choose how many go side by side."""
    views = [(bin, treatments) for bin in bins for treatments in _groups(bin)][:_MOST_PANELS]
    columns = 2 if len(views) == 4 else min(3, len(views)) or 1
    size = (charts.WIDE, charts.HALF, charts.THIRD)[columns - 1]
    return [
        _Panel(bin.bin, treatments, charts.intervals(bin, treatments, scale, end, size))
        for bin, treatments in views
    ], columns


def _groups(bin: IntervalHistory) -> list[list[int]]:
    """Choose which treatments share a chart. Many would blur, so then each joins the leader."""
    treatments = list(range(bin.welfare.shape[1]))
    if len(treatments) <= _OVERLAID_TREATMENTS:
        return [treatments]
    last = np.nan_to_num(bin.welfare[-1, :, 0], nan=-np.inf)
    leader = max(treatments, key=lambda each: (each not in bin.exits, last[each]))
    return [[each, leader] for each in treatments if each != leader]


def _map_rows(tiles: list[Tile]) -> list[tuple[str, list[tuple[str, Tile]]]]:
    """Arrange the tiles in rows, so that the last covariate runs across and the others down."""
    parts = [
        ([tile.covariate, tile.bin] if tile.covariate else label_parts(tile.bin), tile)
        for tile in tiles
    ]
    return [
        (heading, [(label[-1], tile) for label, tile in row])
        for heading, row in groupby(parts, key=lambda each: ", ".join(each[0][:-1]))
    ]
