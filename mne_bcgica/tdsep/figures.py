"""Separated components: strength, and each one's trace, spectrum and map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.report import Panel
from ..core.store import record
from ..viz.maps import draw_maps_on
from ..viz.style import AFTER, BEFORE, unit_of

_ROWS = 8  # components in one picture
_FAST_SECONDS = 1.0  # shown of a component that would be a blur over the whole trace
_FAST_HZ = 15.0


@record("component view")
@dataclass
class ComponentView:
    """A stretch of each component, and the share of its power at each frequency."""

    traces: np.ndarray
    sfreq: float
    freqs: np.ndarray
    shares: np.ndarray


def component_panels(
    view: ComponentView,
    ica: Any,
    labels: Mapping[str, Sequence[int]],
    fates: Mapping[int, str],
    strengths: Mapping[str, np.ndarray],
) -> list[Panel]:
    """Give the strengths, then pages of components; ``fates`` marks those changed."""
    label_of = {number: name for name, found in labels.items() for number in found}
    names = [
        f"{number}: {label_of[number]}\n{fates.get(number, 'kept')}"
        for number in range(len(label_of))
    ]
    colors = [BEFORE if number in fates else AFTER for number in range(len(names))]
    panels = [
        Panel(
            "Strength on the sensors",
            partial(_draw_strengths, strengths=strengths, labels=labels),
            "The RMS of each component's projection back on the sensors.",
        )
    ]
    for first in range(0, len(names), _ROWS):
        rows = range(first, min(first + _ROWS, len(names)))
        panels.append(
            Panel(
                f"Components {rows[0]} to {rows[-1]}",
                partial(_draw_rows, view, ica, rows, names, colors),
                "Trace (in standard deviations), spectrum and map. Red components are "
                "removed whole, or filtered: only their drift or mains is removed.",
                height=0.6 + 0.95 * len(rows),
            )
        )
    return panels


def _draw_strengths(
    figure: Any,
    strengths: Mapping[str, np.ndarray],
    labels: Mapping[str, Sequence[int]],
) -> None:
    axes = figure.subplots(1, len(strengths), squeeze=False)[0]
    for ax, (ch_type, values) in zip(axes, strengths.items(), strict=True):
        unit, scale = unit_of(ch_type)
        for index, (label, found) in enumerate(labels.items()):
            if found:
                color = "0.6" if label == "other" else f"C{index}"
                ax.bar(found, scale * values[list(found)], color=color, label=label)
        ax.set(xlabel="Component", ylabel=f"RMS on {ch_type} ({unit})", yscale="log")
        ax.xaxis.get_major_locator().set_params(integer=True)
    axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")


def _draw_rows(
    view: ComponentView,
    ica: Any,
    rows: range,
    names: Sequence[str],
    colors: Sequence[str],
    figure: Any,
) -> None:
    axes = figure.subplots(len(rows), 3, squeeze=False, width_ratios=[5, 3, 1])
    for (left, middle, _), number in zip(axes, rows, strict=True):
        trace, shares = view.traces[number], view.shares[number]
        if shares[view.freqs > _FAST_HZ].sum() > 0.8:
            trace = trace[: round(_FAST_SECONDS * view.sfreq)]
        style = {"color": colors[number], "linewidth": 0.6}
        left.plot(np.arange(len(trace)) / view.sfreq, trace, **style)
        left.set_ylabel(names[number], rotation=0, ha="right", va="center")
        density = 10 * np.log10(shares[1:] / view.freqs[1] + 1e-12)
        middle.semilogx(view.freqs[1:], density, **style)
        middle.xaxis.set_major_formatter("{x:g}")
        middle.minorticks_off()
        middle.set_ylabel("dB/Hz", fontsize="small")
        for ax in (left, middle):
            ax.margins(x=0)
            ax.tick_params(labelsize="x-small")
    axes[-1, 0].set_xlabel("Time (s)")
    axes[-1, 1].set_xlabel("Frequency (Hz)")
    draw_maps_on(axes[:, 2], ica.info, ica.get_components()[:, rows])
