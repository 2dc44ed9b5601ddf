"""Sensor maps of spatial patterns."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..core.channels import with_positions
from .style import NEUTRAL, plain

_MAPPED_TYPES = ("mag", "eeg", "grad")  # when several are there, the first is drawn
_FEWEST = 4  # sensors that a map can be interpolated from
_SAME_PLACE = 1e-4  # metres


def draw_maps(
    figure: Any,
    info: mne.Info,
    patterns: np.ndarray,
    titles: Sequence[str],
    columns: int = 8,
) -> None:
    """Fill a figure or subfigure with a grid of titled maps.

    ``patterns`` is (channels of ``info``, maps). Each map has its own colour scale.
    """
    if not len(titles):
        figure.text(0.5, 0.5, "No components", ha="center", va="center")
        return
    columns = min(columns, len(titles))
    axes = figure.subplots(-(-len(titles) // columns), columns, squeeze=False).ravel()
    draw_maps_on(axes[: len(titles)], info, patterns)
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(plain(title), fontsize="small")
    for ax in axes[len(titles) :]:
        ax.set_axis_off()


def draw_maps_on(axes: Sequence[Any], info: mne.Info, patterns: np.ndarray) -> None:
    """Draw one column of ``patterns`` on each of ``axes``.

    One sensor type is drawn. Where no map can be made, each channel gets a bar.
    """
    placed = _mappable(info)
    types = np.array(info.get_channel_types())
    for ax, pattern in zip(axes, patterns.T, strict=True):
        if placed is None:
            _draw_bars(ax, pattern, types)
        else:
            rows = [info.ch_names.index(name) for name in placed.ch_names]
            with mne.use_log_level("error"):
                mne.viz.plot_topomap(
                    pattern[rows], placed, axes=ax, contours=0, res=48, show=False
                )


def _mappable(info: mne.Info) -> mne.Info | None:
    """Choose sensors of one type that MNE can draw a map of."""
    types = np.array(info.get_channel_types())
    for ch_type in _MAPPED_TYPES:
        picks = np.flatnonzero(types == ch_type)
        if len(picks) < _FEWEST:
            continue
        placed = with_positions(mne.pick_info(info, picks, verbose="error"))
        if placed is None:
            continue
        placed["bads"] = []
        xyz = np.array([channel["loc"][:3] for channel in placed["chs"]])
        together = np.linalg.norm(xyz[:, None] - xyz, axis=-1) < _SAME_PLACE
        if ch_type == "grad":  # MNE draws the size of each planar pair
            kept = together.sum(axis=1) == 2
        else:
            kept = ~np.tril(together, -1).any(axis=1)
        if kept.sum() >= _FEWEST * (2 if ch_type == "grad" else 1):
            return mne.pick_info(placed, np.flatnonzero(kept), verbose="error")
    return None


def _draw_bars(ax: Any, pattern: np.ndarray, types: np.ndarray) -> None:
    heights = np.zeros(len(pattern))
    for ch_type in np.unique(types):
        values = pattern[types == ch_type]
        heights[types == ch_type] = values / (np.abs(values).max() or 1.0)
    ax.bar(np.arange(len(heights)), heights, color=NEUTRAL)
    ax.set(xticks=[], yticks=[], ylim=(-1.1, 1.1))
    ax.set_xlabel("Channel", fontsize="small")
