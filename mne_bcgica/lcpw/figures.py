"""Source maps on slices, drawn from the sources' places alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.report import Panel
from ..viz.style import AFTER, BEFORE, plain, unit_of

_KINDS = (("ERD", "Blues", AFTER), ("ERS", "Reds", BEFORE))
_CUTS = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # the axes across, up and through a slice
_AXIS_NAMES = ("x, left to right (mm)", "y, back to front (mm)", "z, upwards (mm)")
_PIXEL = 1.0  # mm
_MOST_ROWS = 16


def map_panel(
    title: str,
    places: np.ndarray,
    maps: Sequence[np.ndarray],
    clusters: Sequence[np.ndarray],
    ch_type: str,
) -> Panel:
    """Give the slices of an ERD and an ERS map; ``places`` are in mm."""
    return Panel(
        title,
        partial(draw_maps, places=places, maps=maps, clusters=clusters, kind=ch_type),
        "Slices through each map's peak (cross), in surface RAS, on one scale. Grey is "
        "the source space, and black lines are the clusters.",
        height=6.0,
    )


def table_panel(table: Any, ch_type: str) -> Panel:
    """Give the bars of the clusters' peaks, for those with the lowest p-values."""
    lowest = table[["erd_p", "ers_p"]].min(axis=1).nsmallest(_MOST_ROWS)
    shown = table.loc[lowest.index.sort_values()]
    return Panel(
        "Peaks and p-values",
        partial(draw_table, table=shown, kind=ch_type),
        "A map has a peak even where nothing changed: pale bars have p above 0.05.",
        height=1.4 + 0.45 * len(shown),
    )


def draw_maps(
    figure: Any,
    places: np.ndarray,
    maps: Sequence[np.ndarray],
    clusters: Sequence[np.ndarray],
    kind: str,
) -> None:
    """Draw a row of three slices for ERD, and one for ERS."""
    unit, scale = unit_of(kind)
    tree = KDTree(places)
    # Far enough to fill a grid's cells, and to give a cortical sheet some thickness.
    reach = float(np.clip(0.9 * np.median(tree.query(places, 2)[0][:, 1]), 3, 20))
    owner = np.full(len(places) + 1, -1)  # the last entry is for "no source near"
    for index, sources in enumerate(clusters):
        owner[sources] = index
    top = scale**2 * max(values.max() for values in maps)
    rows = figure.subplots(2, 3)
    for axes, values, (name, colors, _) in zip(rows, maps, _KINDS, strict=True):
        peak = places[values.argmax()]
        shown = np.append(np.where(values > 0, scale**2 * values, np.nan), np.nan)
        for ax, cut in zip(axes, _CUTS, strict=True):
            across, up, nearest = _slice(tree, peak, cut, reach)
            where = {"origin": "lower", "extent": (*across[[0, -1]], *up[[0, -1]])}
            ax.imshow(nearest < len(places), cmap="Greys", vmin=0, vmax=4, **where)
            image = ax.imshow(shown[nearest], cmap=colors, vmin=0, vmax=top, **where)
            for index in np.setdiff1d(owner[nearest], -1):
                inside = owner[nearest] == index
                ax.contour(across, up, inside, [0.5], colors="black", linewidths=0.8)
            ax.plot(peak[cut[0]], peak[cut[1]], "+", color="gold", markersize=8)
            ax.set(xlabel=_AXIS_NAMES[cut[0]], ylabel=_AXIS_NAMES[cut[1]])
            ax.set_title(f"{name}, {'xyz'[cut[2]]} = {round(peak[cut[2]])} mm", size=10)
        figure.colorbar(image, ax=axes, label=f"{name} power (({unit})²)", shrink=0.8)


def _slice(
    tree: KDTree, through: np.ndarray, cut: tuple[int, int, int], reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a slice's two axes, and the source nearest to each of its pixels."""
    across, up = (
        np.arange(tree.mins[axis] - 2 * reach, tree.maxes[axis] + 2 * reach, _PIXEL)
        for axis in cut[:2]
    )
    pixels = np.tile(through, (len(up), len(across), 1))
    pixels[..., cut[0]], pixels[..., cut[1]] = np.meshgrid(across, up)
    return across, up, tree.query(pixels, distance_upper_bound=reach)[1]


def draw_table(figure: Any, table: Any, kind: str) -> None:
    """Draw each cluster's peak ERD and ERS as bars, labelled with their p-values."""
    unit, scale = unit_of(kind)
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    rows = np.arange(len(table))
    for ax, (name, _, color) in zip(axes, _KINDS, strict=True):
        p_values = table[f"{name.lower()}_p"]
        bars = ax.barh(rows, scale**2 * table[f"{name.lower()}_power"], color=color)
        for bar, p in zip(bars, p_values, strict=True):
            bar.set_alpha(1.0 if p <= 0.05 else 0.3)
        ax.bar_label(bars, [f"p = {p:.3f}" for p in p_values], padding=3)
        ax.set_xlabel(f"Peak {name} power (({unit})²)")
        ax.margins(x=0.35)
    axes[0].set_yticks(rows, [plain(name) for name in table["cluster"]])
    axes[0].invert_yaxis()
