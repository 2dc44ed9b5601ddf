"""The whole recording at a glance, and the cleaned EEG at a scale that can be read."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import signal

from ..core.data import spread, true_runs
from ..core.report import Panel
from ..core.store import record
from ..numerics.filters import band_pass
from ..numerics.resampling import decimate
from ..viz.style import AFTER, BEFORE, plain
from .decimated import WORKING_RATE, decimation

_BANDS = ((1.0, 30.0), (30.0, 100.0))  # Hz
_FRAME = 1.0  # s
_MEASURED, _SHOWN = 7, 32  # channels
_SECONDS = 10.0  # of the traces
_MOVEMENT, _BAD = "#e0a030", "#777777"


@record("overview")
@dataclass
class Overview:
    """The size of each second before and after, and one stretch of the result."""

    sizes: np.ndarray  # (before and after, bands, frames): the median channel's RMS
    bad: np.ndarray  # (spans, 2) in seconds
    traces: np.ndarray  # (channels, times)
    sfreq: float
    start: float
    ch_names: list[str]


def take_overview(
    raw: mne.io.BaseRaw, picks: np.ndarray, cleaned: np.ndarray, good: np.ndarray
) -> Overview:
    """Measure a recording and its ``cleaned`` picks, of which some samples are good."""
    sfreq = raw.info["sfreq"]
    length = round(_FRAME * sfreq)
    whole = raw.n_times - raw.n_times % length
    freqs, window = np.fft.rfftfreq(length, 1 / sfreq), signal.windows.tukey(length)
    bands = np.array(
        [(freqs > low - 0.5) & (freqs < high - 0.5) for low, high in _BANDS]
    )
    sizes = []
    for row in spread(np.arange(len(picks)), _MEASURED):
        pair = np.array([raw.get_data(picks[[row]])[0, :whole], cleaned[row, :whole]])
        frames = pair.reshape(2, -1, length)
        spectra = np.fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * window)
        sizes.append(2 * np.abs(spectra) ** 2 @ bands.T / (length * window @ window))

    count = min(raw.n_times, round(_SECONDS * sfreq))
    first, last = max(true_runs(good), key=np.ptp, default=(0, raw.n_times))
    start = int(np.clip((first + last - count) // 2, 0, raw.n_times - count))
    rows, factor = spread(np.arange(len(picks)), _SHOWN), decimation(raw, WORKING_RATE)
    traces = decimate(cleaned[rows, start : start + count], factor)
    return Overview(
        np.sqrt(np.median(sizes, axis=0)).swapaxes(1, 2).astype(np.float32),
        np.reshape(true_runs(~good), (-1, 2)) / sfreq,
        band_pass(traces, sfreq / factor, 0.5).astype(np.float32),
        sfreq / factor,
        start / sfreq,
        [raw.ch_names[pick] for pick in picks[rows]],
    )


def overview_panels(overview: Overview, movements: np.ndarray) -> list[Panel]:
    """Give both pictures; ``movements`` are (spans, 2) in seconds."""
    return [
        Panel(
            "The whole recording",
            partial(_draw_sizes, overview=overview, movements=movements),
            "The size of each second in the median of a few channels. Clean EEG is "
            "about level, with small peaks at blinks.",
            height=4.0,
        ),
        Panel(
            "The cleaned EEG",
            partial(_draw_traces, overview=overview),
            "The middle of the longest good stretch, at 0.5 to about 50 Hz.",
            height=max(2.5, 1.0 + 0.19 * len(overview.ch_names)),
        ),
    ]


def _draw_sizes(figure: Any, overview: Overview, movements: np.ndarray) -> None:
    shown = np.flatnonzero(overview.sizes.any(axis=(0, 2)))
    axes = figure.subplots(max(len(shown), 1), sharex=True, squeeze=False)[:, 0]
    edges = _FRAME * np.arange(overview.sizes.shape[-1] + 1)
    for ax, band in zip(axes, shown, strict=False):
        before, after = 1e6 * overview.sizes[:, band]
        ax.stairs(before, edges, baseline=None, color=BEFORE, label="Before")
        ax.stairs(after, edges, baseline=None, color=AFTER, label="After")
        for spans, lane, style in (
            (movements, (0.92, 0.08), {"color": _MOVEMENT, "label": "Movement"}),
            (overview.bad, (0, 1), {"color": _BAD, "alpha": 0.3, "label": "Bad span"}),
        ):
            bars = np.c_[spans[:, 0], np.diff(spans)]
            ax.broken_barh(bars, lane, transform=ax.get_xaxis_transform(), **style)
        label = "{:g}–{:g} Hz (µV)".format(*_BANDS[band])
        ax.set(yscale="log", ylabel=label, xlim=edges[[0, -1]])
        ax.set_ylim(np.median(after) / 4 + 1e-6, 2 * max(before.max(), 1e-6))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    axes[0].legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    axes[-1].set_xlabel("Time (s)")


def _draw_traces(figure: Any, overview: Overview) -> None:
    ax, traces = figure.subplots(), 1e6 * overview.traces
    spacing = float(f"{6 * np.median(traces.std(axis=1)) or 1.0:.1g}")
    lanes = -spacing * np.arange(len(traces))
    times = overview.start + np.arange(traces.shape[1]) / overview.sfreq
    ax.plot(times, traces.T + lanes, color=AFTER, linewidth=0.5)
    ax.set_yticks(lanes, [plain(name) for name in overview.ch_names], fontsize="small")
    ax.set(xlabel="Time (s)", ylabel=f"{spacing:g} µV between traces")
    ax.set(xlim=times[[0, -1]], ylim=(lanes[-1] - spacing, spacing))
