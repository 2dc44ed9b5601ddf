"""Figures of heartbeats and of what a pulse cleaner did."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np

from ..core.report import Panel
from ..core.store import record
from ..viz.maps import draw_maps
from ..viz.style import AFTER, BEFORE, NEUTRAL
from .model.components import LAGS

PULSE_BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 24)}
BANDS = PULSE_BANDS | {"gamma": (30, 80)}  # Hz
_SIDES = (("Before", BEFORE), ("After", AFTER))
_MOST_MAPS = 24
_MOST_CURVES, _KEPT_CURVES = 12, 3


def bands_at(sfreq: float) -> dict[str, tuple[int, int]]:
    """Give the bands of which a sampling rate holds a good part."""
    return BANDS if sfreq >= 100 else PULSE_BANDS


@record("pulse checks")
@dataclass
class PulseChecks:
    """Measures of a cleaned excerpt. Pairs are before and after; lists go by band."""

    sfreq: float
    info: mne.Info
    mean_beats: np.ndarray  # (2, channels, lags), from a third of a cycle before
    cycle_rms: np.ndarray  # (2, lags)
    shares: list[float]  # of the power that repeats with the beats, before and after
    autocorrelations: np.ndarray  # (2, lags)
    patterns: np.ndarray  # (channels, patterns) of what was removed
    pattern_shares: np.ndarray
    inps: float
    kept: list[float]  # the known signal's size afterwards, over its size before
    error: list[float]  # the power of what changed in it, over its own
    locked_left: list[float]  # not for gamma, which the pulse does not reach

    def summary(self) -> dict[str, object]:
        """Give the main figures as text."""

        def by_band(values: list[float]) -> str:
            return ", ".join(
                f"{b} {v:.0%}" for b, v in zip(BANDS, values, strict=False)
            )

        before, after = self.shares
        return {
            "Power in the mean beat": f"{before:.1%} before, {after:.1%} after",
            "Power still following the cardiac cycle": by_band(self.locked_left),
            "Size kept of a known added signal": by_band(self.kept),
            "INPS (fall in power at the heart's harmonics)": f"{self.inps:.1f} dB",
        }


def interval_panel(beats: np.ndarray) -> Panel:
    """Give the picture of the intervals between beats."""

    def draw(figure: Any) -> None:
        ax, intervals = figure.subplots(), np.diff(beats)
        top = 2.4 * np.median(intervals)
        shown = np.minimum(intervals, 0.98 * top)
        ax.plot(beats[1:], shown, ".-", color=NEUTRAL, lw=0.5, ms=3)
        ax.set(xlabel="Time (s)", ylabel="Interval (s)", ylim=(0, top))

    text = "A missed beat shows as a doubled interval, a false one as two short ones."
    return Panel("Beat intervals", draw, text, height=2.4)


def component_panel(info: mne.Info, patterns: np.ndarray, titles: list[str]) -> Panel:
    """Give the maps of the pulse components."""
    caption = "With the share of each component's power that follows the heart."
    if len(titles) > _MOST_MAPS:
        caption += f" The first {_MOST_MAPS} of {len(titles)} are shown."
    titles, patterns = titles[:_MOST_MAPS], patterns[:, :_MOST_MAPS]
    draw = partial(draw_maps, info=info, patterns=patterns, titles=titles)
    return Panel("Pulse components", draw, caption, 0.4 + 1.4 * -(-len(titles) // 8))


def autocorrelation_panel(
    curves: np.ndarray, chosen: list[int], beats: np.ndarray
) -> Panel:
    """Give the autocorrelations of the pulse components and of the next few."""
    kept = [i for i in range(len(curves)) if i not in chosen][:_KEPT_CURVES]
    shown = chosen[: _MOST_CURVES - len(kept)] + kept
    n_rows = -(-len(shown) // 3)

    def draw(figure: Any) -> None:
        axes = figure.subplots(n_rows, 3, sharex=True, sharey=True, squeeze=False)
        for ax, index in zip(axes.flat, shown, strict=False):
            fate, color = ("pulse", BEFORE) if index in chosen else ("kept", AFTER)
            ax.plot(LAGS, curves[index], color=color, linewidth=1)
            ax.set(title=f"IC {index}, {fate}", xlim=LAGS[[0, -1]], ylim=(-1, 1))
            if len(beats) > 1:
                ax.axvline(np.median(np.diff(beats)), color=NEUTRAL, ls=":", lw=1)
        for ax in axes.flat[len(shown) :]:
            ax.set_visible(False)
        figure.supxlabel("Lag (s)", fontsize="medium")
        figure.supylabel("Correlation", fontsize="medium")

    caption = (
        "A component that carries the pulse peaks again after one heartbeat (dotted); "
        "less so if the heart is irregular, or if it holds only what varies between "
        "beats. The last are the most beat-locked of those that were kept."
    )
    return Panel("Autocorrelations of the components", draw, caption, 0.5 + n_rows)


def check_panels(checks: PulseChecks) -> list[Panel]:
    """Give the pictures of what is left of the pulse and of the brain."""
    titles = [f"{share:.1%}" for share in checks.pattern_shares]
    maps = partial(draw_maps, info=checks.info, patterns=checks.patterns, titles=titles)
    return [
        Panel(
            "Beat-locked average",
            partial(_draw_mean_beats, checks=checks),
            "Each line is a channel. Subtracting a mean beat always flattens the "
            "average, so look at the right as well: clean EEG is as large in one part "
            "of the cycle as in another.",
        ),
        Panel(
            "What survives of a known signal",
            partial(_draw_survival, checks=checks),
            "Faint simulated brain activity was added to this recording, which was "
            "then cleaned again. Left: its size afterwards, and how far it stands "
            "above all that changed in it. Right: the power that still follows the "
            "heart.",
            height=2.8,
        ),
        Panel(
            "Autocorrelation",
            partial(_draw_autocorrelation, checks=checks),
            "Mean over channels. A pulse artifact shows as peaks one beat apart.",
            height=2.4,
        ),
        Panel(
            "Patterns of what was removed",
            maps,
            "Principal components, with their share of the removed power.",
            height=1.9,
        ),
    ]


def _draw_mean_beats(figure: Any, checks: PulseChecks) -> None:
    length = checks.mean_beats.shape[-1]
    lags = (np.arange(length) - length // 3) / checks.sfreq
    *sides, right = figure.subplots(1, 3, sharex=True)
    sides[1].sharey(sides[0])
    for ax, mean, rms, (name, color) in zip(
        sides, checks.mean_beats, checks.cycle_rms, _SIDES, strict=True
    ):
        ax.plot(lags, 1e6 * mean.T, color=color, linewidth=0.5)
        ax.set(title=name, xlabel="Time from beat (s)", xlim=lags[[0, -1]])
        right.plot(lags, 1e6 * rms, color=color, label=name)
    sides[0].set_ylabel("Average (µV)")
    right.set(title="Size of single beats", xlabel="Time from beat (s)")
    right.set(ylabel="RMS (µV)", ylim=(0, None))
    right.legend()


def _draw_survival(figure: Any, checks: PulseChecks) -> None:
    names = [f"{name}\n{low}–{high} Hz" for name, (low, high) in BANDS.items()]
    left, right = figure.subplots(1, 2, sharey=True)
    bars = left.bar(names[: len(checks.kept)], 100 * np.array(checks.kept), color=AFTER)
    snrs = -10 * np.log10(np.maximum(checks.error, 1e-6))
    labels = [f"{k:.0%}\n{db:.0f} dB" for k, db in zip(checks.kept, snrs, strict=True)]
    left.bar_label(bars, labels, fontsize="small")
    left.set(title="Known signal kept", ylabel="Percent", ylim=(0, 130))
    bars = right.bar(
        names[: len(PULSE_BANDS)], 100 * np.array(checks.locked_left), color=BEFORE
    )
    right.bar_label(bars, fmt="%.0f%%", fontsize="small")
    right.set(title="Beat-locked power left")


def _draw_autocorrelation(figure: Any, checks: PulseChecks) -> None:
    ax = figure.subplots()
    lags = np.arange(checks.autocorrelations.shape[1]) / checks.sfreq
    for values, (name, color) in zip(checks.autocorrelations, _SIDES, strict=True):
        ax.plot(lags, values, color=color, linewidth=1, label=name)
    ax.set(xlabel="Lag (s)", ylabel="Correlation", xlim=lags[[0, -1]])
    ax.legend()
