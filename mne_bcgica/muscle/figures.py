"""The factors of an N-mode SVD, and the bursts and maps of muscles."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from ..core.report import Panel
from ..viz.maps import draw_maps, draw_maps_on
from ..viz.style import AFTER, BEFORE, NEUTRAL

_MOST_WAVES = 5


def draw_factors(
    figure: Any, core: np.ndarray, factors: Sequence[np.ndarray], info: mne.Info
) -> None:
    """Draw the three modes of an N-mode SVD."""
    channels, samples, segments = factors
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 2, 2])
    draw_maps_on([left], info, channels[:, :1])
    left.set_title("Channels")
    waves = samples[:, :_MOST_WAVES]
    lanes = -2 * np.abs(waves).max() * np.arange(waves.shape[1])
    times = np.arange(len(waves)) / info["sfreq"]
    middle.plot(times, waves + lanes, color=AFTER, linewidth=0.7)
    middle.set_yticks(lanes, [str(number) for number in range(len(lanes))])
    middle.set(title="Samples", xlabel="Time in the segment (s)", ylabel="Factor")
    power = np.sum((core @ segments.T) ** 2, axis=(0, 1))
    right.stairs(100 * power / (power.sum() or 1.0), fill=True, color=NEUTRAL)
    right.set(title="Segments", xlabel="Segment", ylabel="Share of power (%)")


def burst_panels(
    bursts: mne.Annotations, seconds: float, info: mne.Info, maps: np.ndarray
) -> list[Panel]:
    """Give the times of the bursts, and the strongest muscle maps if there are any."""
    panels = [
        Panel(
            "Bursts",
            partial(_draw_bursts, bursts=bursts, seconds=seconds),
            "No sample outside these spans changes. Trials are laid end to end.",
            height=1.6,
        )
    ]
    if maps.size:
        titles = [str(number) for number in range(maps.shape[1])]
        panels.append(
            Panel(
                "Muscle maps",
                partial(draw_maps, info=info, patterns=maps, titles=titles),
                "The patterns that stand out most in bursts; each may mix muscles.",
                height=1.8,
            )
        )
    return panels


def _draw_bursts(figure: Any, bursts: mne.Annotations, seconds: float) -> None:
    ax = figure.subplots()
    names = sorted({"muscle", *bursts.description})
    for row, name in enumerate(names):
        own = bursts.description == name
        spans = np.column_stack([bursts.onset[own], bursts.duration[own]])
        ax.broken_barh(spans, (row - 0.4, 0.8), color=BEFORE)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(0, seconds), ylim=(-0.5, len(names) - 0.5), xlabel="Time (s)")
