"""Panels, and how they become one figure or a section of an ``mne.Report``."""

from __future__ import annotations  # naming mne.Report would import it

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import mne

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 9.0  # inches


@dataclass
class Panel:
    """One picture: ``draw`` fills the matplotlib figure or subfigure it is given."""

    title: str
    draw: Callable[[Any], object]
    caption: str = ""
    height: float = 3.2  # inches, at a width of nine


def show_panels(panels: Sequence[Panel], show: bool) -> Figure:
    """Lay panels out in one pyplot figure, in two columns if they are many."""
    import matplotlib.pyplot as plt

    columns = [panels] if len(panels) < 4 else [panels[0::2], panels[1::2]]
    height = max(sum(panel.height for panel in column) for column in columns)
    figure = plt.figure(figsize=(_WIDTH * len(columns), height), layout="constrained")
    sides = figure.subfigures(1, len(columns), squeeze=False)[0]
    for side, column in zip(sides, columns, strict=True):
        heights = [panel.height for panel in column]
        cells = side.subfigures(len(column), 1, squeeze=False, height_ratios=heights)
        for cell, panel in zip(cells[:, 0], column, strict=True):
            panel.draw(cell)
            cell.suptitle(panel.title, fontweight="bold")
    if show and plt.get_backend().lower() != "agg":
        plt.show()
    return figure


def add_panels(report: mne.Report, panels: Sequence[Panel], section: str) -> None:
    """Add each panel to a section of a report, as an image of its own."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    for panel in panels:
        figure = Figure(figsize=(_WIDTH, panel.height), layout="constrained")
        FigureCanvasAgg(figure)
        panel.draw(figure)
        # MNE puts titles and captions into the page as they are.
        report.add_figure(
            figure,
            escape(panel.title),
            caption=escape(panel.caption) or None,
            section=section,
            image_format="png",
            tags=("mne-bcgica",),
        )


def html_table(rows: Mapping[str, object]) -> str:
    """Render names and values as a table of plain text."""
    body = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f'<table class="table table-sm table-striped">{body}</table>'


def html_warnings(messages: Sequence[str]) -> str:
    """Render warnings as boxes of plain text."""
    return "".join(
        f'<div class="alert alert-warning">{escape(text)}</div>' for text in messages
    )
