"""A fitted model run over a recording, some windows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import mne
import numpy as np

from ...core.channels import list_names
from ...core.data import check_finite, continuous_spans, good_samples, true_runs
from ...core.limits import check_memory
from ...core.log import progress
from ...core.store import record
from . import tuned
from .fit import ContinuousFit, Group
from .interference import Interference
from .models import BACKGROUND, DRIFT, MAINS_PART, SIGNAL
from .smoothing import Settings, smooth_windows
from .windows import Window, cover

PARTS = ("signal", "drift", "mains", "background", "sensor", "interference")
_MODELLED = {
    "signal": SIGNAL,
    "drift": DRIFT,
    "mains": MAINS_PART,
    "background": BACKGROUND,
}
# Seconds. A margin is twice the time in which the slowest drift is forgotten.
WINDOW, _MARGIN, _FADE = 20.0, 2.0, 0.5
_BATCH_VALUES = 2**23  # of the series in the windows that are smoothed together
_WORKING_COPIES = 8
_FEWEST_SAMPLES = 1000  # a window with fewer good ones borrows the fit's covariance
_WILD = 10.0  # usual standard deviations by which a bad span departs from its surround


@record("continuous findings")
@dataclass
class Findings:
    """What was found in one group of channels, window by window."""

    kind: str
    times: list[float] = field(default_factory=list)  # of the windows' middles
    n_outer: list[int] = field(default_factory=list)
    n_shared: list[int] = field(default_factory=list)
    varied: list[float] = field(default_factory=list)  # share of the series and time
    jumps: list[tuple[str, float]] = field(default_factory=list)  # channel and time


def denoise(
    fit: ContinuousFit, raw: mne.io.BaseRaw, settings: Settings, names: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, np.ndarray], list[Findings]]:
    """Give the denoised channels, their parts of these ``names``, and the findings."""
    picks = [fit.picks(raw, group) for group in fit.groups]
    edges = np.cumsum([0, *map(len, picks)])
    window = max(map(len, picks)) * min(WINDOW * fit.sfreq, raw.n_times)
    values = len(names) * edges[-1] * raw.n_times + _WORKING_COPIES * window
    check_memory(8 * float(values), f"Denoising {raw.duration:.0f} s")
    parts = {name: np.zeros((edges[-1], raw.n_times)) for name in names}
    findings = []
    for group, own, (first, last) in zip(
        fit.groups, picks, pairwise(edges), strict=True
    ):
        out = {name: part[first:last] for name, part in parts.items()}
        job = _Pass(raw, own, group, out, good_samples(raw), Findings(group.kind))
        for windows in progress(list(job.batches()), f"Denoising {group.kind.upper()}"):
            job.add(windows, fit.fmax, settings)
        job.finish()
        findings.append(job.findings)
    return np.concatenate(picks), parts, findings


@dataclass
class _Pass:
    """One group of channels on its way through a recording."""

    raw: mne.io.BaseRaw
    picks: np.ndarray
    group: Group
    out: dict[str, np.ndarray]
    good: np.ndarray
    findings: Findings

    def __post_init__(self) -> None:
        self.sfreq = float(self.raw.info["sfreq"])
        self.live = np.zeros(len(self.picks), bool)
        self.offsets: np.ndarray | None = None
        self.offsets_of: list[tuple[Window, np.ndarray]] = []

    def batches(self) -> Iterator[list[Window]]:
        """Give the windows, in lists of one length that fit in memory."""
        sizes = [round(seconds * self.sfreq) for seconds in (WINDOW, _MARGIN, _FADE)]
        windows = [w for span in self._stretches() for w in cover(*span, *sizes)]
        windows.sort(key=lambda w: w.stop - w.start)
        for length, alike in groupby(windows, key=lambda w: w.stop - w.start):
            same, most = list(alike), _BATCH_VALUES // (length * len(self.group.whole))
            count = -(-len(same) // max(most, 1))
            for i in range(count):
                yield same[i * len(same) // count : (i + 1) * len(same) // count]

    def add(
        self, windows: list[Window], fmax: float | None, settings: Settings
    ) -> None:
        """Denoise some windows, and add each one's share to the output."""
        group, length = self.group, windows[0].stop - windows[0].start
        series = np.empty((len(group.whole), len(windows), length))
        for i, window in enumerate(windows):
            series[:, i] = self._series(window)
        cores, models = [w.core for w in windows], (group.whole, group.slow)
        parts, varied = smooth_windows(series, cores, models, fmax, settings)
        self.findings.varied += varied.tolist()
        patterns = group.scales[:, None] * group.mixing
        for name in self.out.keys() & _MODELLED:
            for i, window in enumerate(windows):
                rows = np.array([own[_MODELLED[name], i, window.core] for own in parts])
                _mix(patterns, rows, window.weights, self.out[name][:, window.used])

    def finish(self) -> None:
        """Give the sensors what no other part has, and refuse dead channels."""
        if not self.live.all():
            names = list_names(np.array(self.group.ch_names)[~self.live].tolist())
            raise ValueError(
                f"These channels are flat here, but were not in the fit: {names}. "
                "Mark them as bad and fit again."
            )
        for window, offsets in self.offsets_of:
            self.out["drift"][:, window.used] += offsets * window.weights
        if "sensor" in self.out:
            others = [part for name, part in self.out.items() if name != "sensor"]
            for i, pick in enumerate(self.picks):
                row = self.raw.get_data([pick])[0]
                self.out["sensor"][i] = row - sum(part[i] for part in others)
            if self.group.fields is not None:
                self._return_room(self.group.fields.outer)

    def _return_room(self, outer: np.ndarray) -> None:
        """Count as interference the outer fields that no component could hold."""
        mixing, scales = self.group.mixing, self.group.scales[:, None]
        beyond = np.linalg.qr(outer - mixing @ (mixing.T @ outer))[0]
        courses = (beyond / scales).T @ self.out["sensor"]
        for i, pattern in enumerate(beyond * scales):
            self.out["sensor"][i] -= (row := pattern @ courses)
            self.out["interference"][i] += row

    def _series(self, window: Window) -> np.ndarray:
        """Read a window, and give its series without jumps and interference."""
        group, used = self.group, window.used
        data = self.raw.get_data(self.picks, window.start, window.stop)
        with np.errstate(invalid="ignore"):
            means = data.mean(axis=1, keepdims=True)
        check_finite(means, group.ch_names)
        if not self.live.all():
            self.live |= np.any(data != data[:, :1], axis=1)
        data -= means
        data *= 1 / group.scales[:, None]
        for channel, sample in group.steps.remove_jumps(data):
            if window.core.start <= sample < window.core.stop:
                jump = group.ch_names[channel], (window.start + sample) / self.sfreq
                self.findings.jumps += [jump] * (jump not in self.findings.jumps)
        found = self._interference(data, window)
        self.findings.times.append((used.start + used.stop) / 2 / self.sfreq)
        self.findings.n_outer.append(found.n_outer)
        self.findings.n_shared.append(len(found.filters) - found.n_outer)
        if "interference" in self.out:  # offsets count as drift; their change may not
            self.offsets = means if self.offsets is None else self.offsets
            moved = (means - self.offsets) / group.scales[:, None]
            patterns = group.scales[:, None] * found.patterns
            shift = patterns @ (found.filters @ moved)
            field = patterns @ (found.filters @ data[:, window.core]) + shift
            self.out["interference"][:, used] += field * window.weights
            self.offsets_of.append((window, means - shift))
        if group.space == "channels":
            return data
        return (group.unmixing - group.unmixing @ found.patterns @ found.filters) @ data

    def _interference(self, data: np.ndarray, window: Window) -> Interference:
        group = self.group
        if group.fields is None:
            return Interference(np.empty((len(data), 0)), np.empty((0, len(data))), 0)
        good = self.good[window.start : window.stop]
        total, count = group.band.scatter(data, good)
        wanted = max(_FEWEST_SAMPLES, 2 * tuned.SAMPLES_PER_CHANNEL * len(data))
        borrowed = max(min(wanted, group.n_samples) - count, 0)
        covariance = (total + borrowed * group.covariance) / (count + borrowed)
        return group.fields.find(covariance, count + borrowed)

    def _stretches(self) -> list[tuple[int, int]]:
        """Cut at the joins, and about bad spans that would ring into good data."""
        cuts = set()
        for first, last in continuous_spans(self.raw):
            cuts |= {first, last}
            for start, stop in true_runs(~self.good[first:last]):
                if self._is_wild(first + start, first + stop, first, last):
                    cuts |= {first + start, first + stop}
        return list(pairwise(sorted(cuts)))

    def _is_wild(self, start: int, stop: int, first: int, last: int) -> bool:
        if stop - start > WINDOW * self.sfreq:
            return True
        before = min(start - first, 1)
        data = self.raw.get_data(self.picks, start - before, min(stop + 1, last))
        inside = data[:, before : before + stop - start]
        with np.errstate(invalid="ignore"):
            filled = stop - start > 1 and not np.ptp(inside, axis=1).any()
            return filled or bool(
                np.any(np.ptp(data, axis=1) > 2 * _WILD * self.group.sizes)
            )


def _mix(
    patterns: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add a window's series to the channels; where it is alone, just write them."""
    alone = np.flatnonzero(weights == 1)
    first, stop = (alone[0], alone[-1] + 1) if len(alone) else (0, 0)
    np.matmul(patterns, rows[:, first:stop], out=out[:, first:stop])
    for shared in (slice(first), slice(stop, None)):
        out[:, shared] += patterns @ (rows[:, shared] * weights[shared])
