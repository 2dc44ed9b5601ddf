"""Figures of BayesDenoiser: trials, their parts, the noise model and the fields."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np

from ..core.report import Panel
from ..core.store import record
from ..viz.maps import draw_maps_on
from ..viz.style import AFTER, BEFORE, NEUTRAL, plain, unit_of

_PARTS = ("Signal", "Drift", "Mains", "Background", "Sensor")


@record("trial view")
@dataclass
class TrialView:
    """One channel's trials, one trial's parts and fields, and one series' models."""

    info: mne.Info
    channel: int
    series: str
    times: np.ndarray
    before: np.ndarray  # (trials, times)
    after: np.ndarray
    trial: int
    parts: np.ndarray  # (5, times)
    peak: int
    maps: np.ndarray  # (5, channels), at the peak
    freqs: np.ndarray
    measured: np.ndarray
    modelled: np.ndarray
    process_times: np.ndarray
    process_noise: np.ndarray  # (3, times): 10th, 50th and 90th percentile over trials
    coherence: np.ndarray | None
    true_power: np.ndarray | None
    plain_coherence: np.ndarray | None = None  # of the trials as they were recorded

    @property
    def name(self) -> str:
        """The name of the channel that is shown."""
        return self.info.ch_names[self.channel]

    @property
    def unit(self) -> tuple[str, float]:
        """Its unit, and the factor from SI."""
        return unit_of(self.info.get_channel_types()[self.channel])


def bayes_panels(view: TrialView | None) -> list[Panel]:
    """Give the panels of a view; nothing before any trials were denoised."""
    if view is None:
        return []
    seen = view.name if view.series == view.name else f"{view.series} at {view.name}"
    rows = [
        (
            "Single trials before and after",
            _draw_trials,
            f"{view.name}, where the response is strongest. Each trial's median is "
            "taken off on the left. Both sides have the same scale.",
            4.6,
        ),
        ("The five parts", _draw_parts, f"Trial {view.trial} in {view.name}.", 4.6),
        (
            "Noise model",
            _draw_spectrum,
            f"The noise of {seen}: the trials less the signal. Steady mains has no "
            "density, so the model's curve leaves it out.",
            3.0,
        ),
        (
            "Variance over time",
            _draw_process_noise,
            f"The input that drives the signal of {seen}.",
            3.0,
        ),
        (
            "Field maps",
            _draw_fields,
            f"Trial {view.trial} at its peak, {view.times[view.peak]:.3f} s, on one "
            "scale. Drift is left out.",
            2.8,
        ),
    ]
    if not view.process_noise.any():  # the waves are the whole response
        rows = [row for row in rows if row[1] is not _draw_process_noise]
    if view.coherence is not None:
        caption = (
            "Coherence over trials, weighted by the truth's spectrum. It ignores "
            "scale, so where one source makes the response it is high in all channels."
        )
        rows.append(("Coherence with the truth", _draw_coherence, caption, 2.8))
    return [
        Panel(title, partial(draw, view=view), caption, height)
        for title, draw, caption, height in rows
    ]


def _draw_trials(figure: Any, view: TrialView) -> None:
    unit, scale = view.unit
    before = scale * (view.before - np.median(view.before, axis=1, keepdims=True))
    after = scale * view.after
    limit = max(np.percentile(np.abs(before), 95), np.percentile(np.abs(after), 99.5))
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(3, 2))
    extent = view.times[0], view.times[-1], -0.5, len(before) - 0.5
    style = {"cmap": "RdBu_r", "aspect": "auto", "origin": "lower", "extent": extent}
    for (top, bottom), data, title, color in zip(
        axes.T, (before, after), ("Before", "After"), (BEFORE, AFTER), strict=True
    ):
        image = top.imshow(
            data, vmin=-limit, vmax=limit, interpolation="nearest", **style
        )
        top.set_title(title)
        bottom.plot(
            view.times, data[:: -(-len(data) // 5)].T, color=color, linewidth=0.6
        )
        bottom.set_xlabel("Time (s)")
    axes[0, 0].set_ylabel("Trial")
    axes[0, 0].locator_params(axis="y", integer=True, min_n_ticks=1)
    axes[1, 0].set_ylabel(f"{plain(view.name)} ({unit})")
    figure.colorbar(image, ax=axes[0], label=unit)


def _draw_parts(figure: Any, view: TrialView) -> None:
    unit, scale = view.unit
    traces = scale * np.vstack([view.parts.sum(axis=0), view.parts])
    reach = 0.55 * np.ptp(traces, axis=1).max() or 1.0
    axes = figure.subplots(3, 2, sharex=True)
    colors = BEFORE, AFTER, *[NEUTRAL] * 4
    for ax, trace, name, color in zip(
        axes.flat, traces, ("Data", *_PARTS), colors, strict=True
    ):
        middle = (trace.max() + trace.min()) / 2
        ax.plot(view.times, trace, color=color, linewidth=0.7)
        ax.set(
            title=name, ylabel=unit, ylim=(middle - reach, middle + reach), xmargin=0
        )
    for ax in axes[-1]:
        ax.set_xlabel("Time (s)")


def _draw_spectrum(figure: Any, view: TrialView) -> None:
    unit, scale = view.unit
    ax = figure.subplots()
    for power, label, color in (
        (view.measured, "Measured", BEFORE),
        (view.modelled, "Model", AFTER),
    ):
        level = 10 * np.log10(scale**2 * power + 1e-30)
        ax.semilogx(view.freqs, level, color=color, label=label)
    ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set(xlabel="Frequency (Hz)", ylabel=f"Power (dB re 1 ({unit})²/Hz)", xmargin=0)
    ax.legend()


def _draw_process_noise(figure: Any, view: TrialView) -> None:
    unit, scale = view.unit
    low, middle, high = scale**2 * view.process_noise
    ax = figure.subplots()
    ax.fill_between(
        view.process_times, low, high, color=AFTER, alpha=0.25, label="80% of trials"
    )
    ax.plot(view.process_times, middle, color=AFTER, label="Median")
    ax.set(xlabel="Time (s)", ylabel=f"Input variance (({unit})²)", xmargin=0)
    ax.legend()


def _draw_fields(figure: Any, view: TrialView) -> None:
    noise = view.maps[2:].sum(axis=0)
    fields = np.column_stack([view.maps[0] + noise, noise, view.maps[0]])
    axes = _draw_channel_values(figure, view, fields * view.unit[1], view.unit[0])
    for ax, title in zip(axes, ("Data", "Noise", "Signal"), strict=True):
        ax.set_title(title)


def _draw_coherence(figure: Any, view: TrialView) -> None:
    assert view.coherence is not None and view.true_power is not None
    power = view.true_power / (view.true_power[_same_type(view)].max() or 1.0)
    maps = {
        "Recorded": view.plain_coherence,
        f"Denoised, median {np.median(view.coherence):.2f}": view.coherence,
        "True power, of its largest": power,
    }
    shown = {title: values for title, values in maps.items() if values is not None}
    values = np.column_stack(list(shown.values()))
    axes = _draw_channel_values(figure, view, values, "Fraction", fraction=True)
    for ax, title in zip(axes, shown, strict=True):
        ax.set_title(title)


def _same_type(view: TrialView) -> np.ndarray:
    types = np.array(view.info.get_channel_types())
    return np.flatnonzero(types == types[view.channel])


def _draw_channel_values(
    figure: Any, view: TrialView, values: np.ndarray, label: str, fraction: bool = False
) -> Any:
    """Map columns of values on one scale, for the type of the channel shown."""
    rows = _same_type(view)
    info, values = mne.pick_info(view.info, rows, verbose="error"), values[rows]
    axes = figure.subplots(1, values.shape[1])
    draw_maps_on(axes, info, values)
    high = 1.0 if fraction else np.abs(values).max() or 1.0
    if not axes[0].images:  # no positions
        for ax, column in zip(axes, values.T, strict=True):
            ax.clear()
            ax.bar(np.arange(len(column)), column, color=NEUTRAL)
            ax.set(
                xlabel="Channel", ylabel=label, ylim=(0 if fraction else -high, high)
            )
            ax.locator_params(axis="x", integer=True)
        return axes
    sizes = fraction or info.get_channel_types()[0] == "grad"  # a pair has no sign
    for ax in axes:
        ax.images[0].set(
            clim=(0 if sizes else -high, high), cmap="Reds" if sizes else "RdBu_r"
        )
    figure.colorbar(axes[0].images[0], ax=axes, label=label, shrink=0.8)
    return axes
