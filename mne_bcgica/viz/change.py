"""Traces and spectra before and after a step, on one scale."""

from functools import partial
from typing import Any

import numpy as np
from scipy.signal import welch

from ..core.preview import Preview
from ..core.report import Panel
from .style import AFTER, BEFORE, plain, unit_of


def change_panels(preview: Preview | None, fmax: float | None = None) -> list[Panel]:
    """Give the traces and spectra of a preview; nothing if the step changed nothing."""
    if preview is None:
        return []
    return [
        Panel(
            "Traces before and after",
            partial(draw_traces, preview=preview),
            "A stretch where the step changed more than in most. Both sides have the "
            "same scale.",
            height=4.0,
        ),
        Panel(
            "Spectra before and after",
            partial(draw_spectra, preview=preview, fmax=fmax),
            f"Mean of {len(preview.ch_names)} channels, over stretches spread through "
            "the recording.",
        ),
    ]


def draw_traces(figure: Any, preview: Preview) -> None:
    """Draw one segment before and after, side by side."""
    unit, scale = unit_of(preview.ch_type)
    removed = (scale * (preview.before - preview.after)).var(axis=-1).sum(axis=-1)
    segment = np.argsort(removed)[int(0.8 * len(removed))]
    before, after = (
        scale * (data[segment] - np.median(data[segment], axis=-1, keepdims=True))
        for data in (preview.before, preview.after)
    )
    # Wide enough to read what is left; a far larger artifact runs off its lane.
    reach = [2.5 * np.percentile(np.abs(data), 99) for data in (before, after)]
    spacing = float(f"{min(reach[0], 4 * reach[1]) or reach[0] or 1.0:.1g}")
    times = preview.starts[segment] + np.arange(before.shape[-1]) / preview.sfreq
    lanes = -spacing * np.arange(len(before))
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, data, name, color in zip(
        axes, (before, after), ("Before", "After"), (BEFORE, AFTER), strict=True
    ):
        ax.plot(times, data.T + lanes, color=color, linewidth=0.5)
        ax.set(title=name, xlabel="Time (s)", xlim=(times[0], times[-1]))
    axes[0].set_yticks(lanes, [plain(name) for name in preview.ch_names])
    axes[0].set(
        ylim=(lanes[-1] - spacing, spacing), ylabel=f"{spacing:g} {unit} between traces"
    )


def draw_spectra(figure: Any, preview: Preview, fmax: float | None = None) -> None:
    """Draw the mean power spectrum before and after."""
    unit, scale = unit_of(preview.ch_type)
    length = min(preview.before.shape[-1], round(3 * preview.sfreq))
    ax = figure.subplots()
    for data, name, color in (
        (preview.before, "Before", BEFORE),
        (preview.after, "After", AFTER),
    ):
        freqs, power = welch(scale * data.astype(float), preview.sfreq, nperseg=length)
        shown = (freqs > 0) & (freqs <= (fmax or freqs[-1]))
        level = 10 * np.log10(power.mean(axis=(0, 1))[shown] + 1e-20)
        ax.plot(freqs[shown], level, color=color, linewidth=1, label=name)
    ax.set(xlabel="Frequency (Hz)", ylabel=f"Power (dB re 1 ({unit})²/Hz)")
    ax.margins(x=0)
    ax.legend()
