"""Source maps on slices of an MRI, and the clusters' peaks as bars."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.report import Panel
from ..viz.change import change_panels
from ..viz.style import AFTER, BEFORE, plain, unit_of
from . import spaces
from .anatomy import Anatomy, find_anatomy
from .sensors import TYPES
from .tables import KINDS, SIGNIFICANT, strictest

_STYLES = (("ERD", "winter", AFTER), ("ERS", "autumn", BEFORE))  # none has grey in it
_CUTS = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes across, up and through a slice
_AXIS_NAMES = ("x, left to right (mm)", "y, back to front (mm)", "z, upwards (mm)")
_PIXEL = 1.0  # mm
_CELL = 0.9  # of a grid's spacing: just over the way to a cell's corner
_REACH = (3.0, 20.0)  # mm; gives a cortical sheet thickness, and lone sources an end
_OPAQUE = 0.6  # of the highest peak; lower values let the anatomy through
_BRIGHT = 99.5  # the percentile of a slice's intensity
_LIGHTEST = 0.6  # of white, so that the outlines stand out
_NO_MRI_GREY = 0.6
_MOST_ROWS = 16


def panels(step: Any) -> list[Panel]:
    """Give the maps and the table of a fitted LCPW, and what ``apply`` changed."""
    anatomy = find_anatomy(step.forward, step.subjects_dir)
    kind = next(kind for kind in TYPES if kind in step._recipe_.types)
    draw = partial(
        draw_maps,
        places=spaces.surface_ras(step.forward),
        clusters=[] if step.clusters is None else [c.sources for c in step.clusters_],
        kind=kind,
        anatomy=anatomy,
    )
    caption = (
        "Slices through each map's peak (cross), in surface RAS, on one scale. White "
        "lines are the clusters. Under them is "
    )
    if anatomy:
        caption += f"{anatomy.name}."
    else:
        caption += (
            "the source space; for anatomy, pass subjects_dir or, on the template "
            "head, install mne-bcgica[fmri]."
        )
    maps = {"ERD and ERS": (step.erd_, step.ers_)}
    if step.outside_erd_ is not None:
        maps["Outside the clusters"] = step.outside_erd_, step.outside_ers_
    slices = [
        Panel(title, partial(draw, maps=[s.data[:, 0] for s in pair]), caption, 6.0)
        for title, pair in maps.items()
    ]
    bars = _table_panel(step.table_[: len(step.clusters_)], kind)
    return [*slices, bars, *change_panels(step._preview_)]


def _table_panel(table: Any, ch_type: str) -> Panel:
    """Give the bars of the clusters' peaks, for those with the lowest p-values."""
    lowest = table[[f"{kind}_p" for kind in KINDS]].min(axis=1).nsmallest(_MOST_ROWS)
    shown = table.loc[lowest.index.sort_values()]
    corrected = "corrected " if "erd_p_corrected" in table else ""
    return Panel(
        f"Peaks and {corrected}p-values",
        partial(draw_table, table=shown, kind=ch_type),
        "A map has a peak even where nothing changed: pale bars have p above "
        f"{SIGNIFICANT}.",
        height=1.4 + 0.45 * len(shown),
    )


def draw_maps(
    figure: Any,
    places: np.ndarray,
    maps: Sequence[np.ndarray],
    clusters: Sequence[np.ndarray],
    kind: str,
    anatomy: Anatomy | None,
) -> None:
    """Draw a row of three slices for ERD, and one for ERS; ``places`` are in mm."""
    unit, scale = unit_of(kind)
    tree = KDTree(places)
    reach = float(np.clip(_CELL * spaces.grid_spacing(places), *_REACH))
    owner = np.full(len(places) + 1, -1)  # the last entry is for "no source near"
    for index, sources in enumerate(clusters):
        owner[sources] = index
    top = scale**2 * max(values.max() for values in maps)
    rows = figure.subplots(2, 3)
    for axes, values, (name, colors, _) in zip(rows, maps, _STYLES, strict=True):
        peak = places[values.argmax()]
        shown = np.append(scale**2 * values, 0)
        floor = shown[shown > 0].min(initial=top)  # the map's level with no source
        opacity = ((shown - floor) / (_OPAQUE * (top - floor) or 1)).clip(0, 1)
        opacity[shown == top] = 1
        for ax, cut in zip(axes, _CUTS, strict=True):
            across, up, pixels = _slice(tree, peak, cut, margin=2 * reach)
            nearest = tree.query(pixels, distance_upper_bound=reach)[1]
            where = {"origin": "lower", "extent": (*across[[0, -1]], *up[[0, -1]])}
            if anatomy:
                grey = anatomy.at(pixels)
                grey /= np.percentile(grey, _BRIGHT) or 1
            else:
                grey = _NO_MRI_GREY * (nearest < len(places))
            ax.imshow(grey, cmap="gray", vmin=0, vmax=1 / _LIGHTEST, **where)
            image = ax.imshow(
                shown[nearest],
                colors,
                vmin=0,
                vmax=top,
                alpha=opacity[nearest],
                **where,
            )
            for index in np.setdiff1d(owner[nearest], -1):
                inside = owner[nearest] == index
                ax.contour(across, up, inside, [0.5], colors="white", linewidths=1.0)
            ax.plot(peak[cut[0]], peak[cut[1]], "+", color="black", markersize=8)
            ax.set(xlabel=_AXIS_NAMES[cut[0]], ylabel=_AXIS_NAMES[cut[1]])
            ax.set_title(f"{name}, {'xyz'[cut[2]]} = {round(peak[cut[2]])} mm", size=10)
        figure.colorbar(image, ax=axes, label=f"{name} power (({unit})²)", shrink=0.8)


def _slice(
    tree: KDTree, through: np.ndarray, cut: tuple[int, int, int], margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a slice's two axes, and the place of each of its pixels."""
    across, up = (
        np.arange(tree.mins[axis] - margin, tree.maxes[axis] + margin, _PIXEL)
        for axis in cut[:2]
    )
    pixels = np.tile(through, (len(up), len(across), 1))
    pixels[..., cut[0]], pixels[..., cut[1]] = np.meshgrid(across, up)
    return across, up, pixels


def draw_table(figure: Any, table: Any, kind: str) -> None:
    """Draw each cluster's peak ERD and ERS as bars, labelled with their p-values."""
    unit, scale = unit_of(kind)
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    rows = np.arange(len(table))
    for ax, (name, _, color) in zip(axes, _STYLES, strict=True):
        p_values = strictest(table, f"{name.lower()}_p")
        bars = ax.barh(rows, scale**2 * table[f"{name.lower()}_power"], color=color)
        for bar, p in zip(bars, p_values, strict=True):
            bar.set_alpha(1.0 if p <= SIGNIFICANT else 0.3)
        ax.bar_label(bars, [f"p = {p:.3f}" for p in p_values], padding=3)
        ax.set_xlabel(f"Peak {name} power (({unit})²)")
        ax.margins(x=0.35)
    axes[0].set_yticks(rows, [plain(name) for name in table["cluster"]])
    axes[0].invert_yaxis()
