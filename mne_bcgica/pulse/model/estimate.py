"""The pulse artifact in a few minutes of EEG, given the middle of each beat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from ...numerics.filters import band_pass
from ..heartbeats.tracking import SHORTEST, interval_cost
from .bands import Band, covariance
from .cycle_wiener import (
    CycleBand,
    brain_references,
    fit_cycle_filter,
    roots,
    shrink_waveform,
)
from .loops import predict_from_loops
from .regression import AFTER, BEFORE, regress, spline_design

# Hz. Wide bands, since a covariance needs many more values than there are channels.
# In the last, variation is too faint to matter and only the mean beat is removed.
_WIDE = (1.5, 6.0, 12.0, 22.0, 36.0)
# Few channels can afford narrower bands, and the mean over two ways of placing them.
_NARROW = ((1.0, 4.0, 8.0, 14.0, 24.0, 36.0), (2.0, 6.0, 11.0, 18.0, 36.0))
_FEW_CHANNELS = 40
_TILT = 1.5  # Hz; above this the spectrum is tilted up, so slow waves weigh less
_KNOT_RATE = 100.0  # Hz, for the mean beat
_COARSE_KNOT_RATE = 45.0  # Hz, for its slow changes and for searches
_LEADING = 12  # directions that are enough to see bursts and cut-off beats in
_BEATS_PER_DRIFT = 70
_DRIFT_DOUBT = 2.0  # drift must stand out more than the mean beat: often there is none
_EDGE = 0.4  # s; a beat closer to an end than this is partly cut off


def estimate_pulse(
    data: np.ndarray,
    sfreq: float,
    beats: np.ndarray,
    good: np.ndarray,
    loops: np.ndarray,
) -> np.ndarray:
    """Estimate the artifact in ``data`` (channels, times), to be subtracted.

    ``beats`` are in fractional samples. Only ``good`` samples are learnt from.
    ``loops`` are motion sensors on the same times, of which there may be none.
    """
    pole, pad = np.exp(-2 * np.pi * _TILT / sfreq), round(sfreq)
    n_channels, n_times = data.shape
    tilted = band_pass(np.r_[data, loops], sfreq, 0.25)
    tilted = np.pad(tilted[:, 1:] - pole * tilted[:, :-1], ((0, 0), (pad + 1, pad)))
    weights = np.pad(good[1:].astype(float), (pad + 1, pad))
    present = np.pad(np.ones(n_times - 1), (pad + 1, pad))
    scale = np.median(np.abs(tilted[:, np.flatnonzero(weights)[::7]]), axis=1)
    scale = np.where(scale > 0, scale, np.inf)[:, None]
    tilted /= scale
    # The work is done in the space that the data span, which may be smaller.
    strengths, axes = np.linalg.eigh(
        (tilted[:n_channels] * weights) @ tilted[:n_channels].T
    )
    span = axes[:, strengths > 1e-10 * strengths[-1]]
    rank = span.shape[1]
    if not rank:
        return np.zeros_like(data)
    tilted = np.r_[span.T @ tilted[:n_channels], tilted[n_channels:]]

    beats, steady = _settle_beats(tilted[:rank], sfreq, beats + pad, weights, pad)
    parts = _fit_waveforms(tilted, sfreq, beats, steady)
    residual = (tilted - sum(parts)) * present
    motion = np.zeros_like(residual[:rank])
    if len(loops):
        motion = predict_from_loops(residual[:rank], residual[rank:], sfreq, weights)
    parts = [part[:rank] for part in parts]
    parts.insert(0, residual[:rank] - motion)
    layouts = _NARROW if rank <= _FEW_CHANNELS else [_WIDE]
    refined = (
        _refine(parts, sfreq, beats, weights, steady, centres) for centres in layouts
    )
    artifact = motion + sum(refined) / len(layouts)
    artifact = signal.lfilter([1], [1, -pole], artifact)[:, pad:-pad]
    artifact -= artifact.mean(axis=1, keepdims=True)
    return np.nan_to_num(scale[:n_channels], posinf=0) * span @ artifact


def _settle_beats(
    data: np.ndarray, sfreq: float, beats: np.ndarray, weights: np.ndarray, pad: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the beats that the ends cut off, and weights that pass over bursts."""
    n_times = data.shape[1]
    margin = pad + _EDGE * sfreq
    beats = beats[(beats > margin) & (beats < n_times - margin)]
    times = np.arange(n_times)
    inner = weights * (times > beats[0]) * (times < beats[-1])
    design = spline_design(beats, n_times, sfreq, _COARSE_KNOT_RATE)
    steady = np.ones(n_times)
    data = data[-_LEADING:]
    for _ in range(2):
        waveform = regress(design, data, inner * steady)
        residual = data - (design @ waveform).T
        size = ndimage.uniform_filter1d(
            (residual**2).sum(0) * weights, round(sfreq / 2)
        )
        usual = np.median(size[inner > 0]) + 1e-200
        steady = 1 / np.maximum(size / (3 * usual), 1) ** 2

    sphere = roots((residual * inner * steady) @ residual.T / inner.sum())[0]
    search = _EdgeSearch(sphere @ residual, weights, waveform @ sphere, sfreq)
    pace, step = np.median(np.diff(beats)), 0.004 * sfreq
    early = np.arange(pad - AFTER * sfreq, margin + 0.1 * sfreq, step)
    late = np.arange(
        n_times - margin - 0.1 * sfreq, n_times - pad + BEFORE * sfreq, step
    )
    before = search.extend(beats[0], early[early < beats[0]], pace)
    after = search.extend(beats[-1], late[late > beats[-1]], pace)
    steady = ndimage.minimum_filter1d(steady, round(sfreq / 2))  # with its flanks
    return np.r_[before[::-1], beats, after], weights * steady


@dataclass
class _EdgeSearch:
    """Fits the mean beat to a sphered residual where only a part of a beat shows."""

    residual: np.ndarray
    weights: np.ndarray
    waveform: np.ndarray
    sfreq: float

    def extend(self, beat: float, places: np.ndarray, pace: float) -> list[float]:
        """Add beats outwards from ``beat``, among ``places``, while any fits."""
        found = []
        while len(places := places[np.abs(places - beat) > SHORTEST * self.sfreq]):
            odds = self._log_odds(places) - interval_cost(np.abs(places - beat) / pace)
            if odds.max() < 2:
                break
            best = places[odds.argmax()]
            places, beat = places[(places - best) * (best - beat) > 0], float(best)
            one = spline_design(
                np.array([beat]), len(self.weights), self.sfreq, _COARSE_KNOT_RATE
            )
            self.residual = self.residual - (one @ self.waveform).T
            found.append(beat)
        return found

    def _log_odds(self, places: np.ndarray) -> np.ndarray:
        """Give the evidence for a beat at each place, against none."""
        rate = 8 * self.sfreq  # the waveform is tabulated this finely
        middle = np.array([BEFORE * rate + 1])
        table = spline_design(
            middle, int((BEFORE + AFTER) * rate) + 3, rate, _COARSE_KNOT_RATE
        )
        table = table @ self.waveform
        first = max(0, int(places.min() - BEFORE * self.sfreq))
        times = np.arange(
            first, min(len(self.weights), int(places.max() + AFTER * self.sfreq))
        )
        rows = (middle + 8 * (times - places[:, None])).round().astype(int)
        rows = np.clip(rows, 0, len(table) - 1)
        overlap = self.residual[:, times].T @ table.T
        gain = 2 * overlap[np.arange(len(times)), rows] - (table**2).sum(axis=1)[rows]
        return gain @ self.weights[times] / 8  # about one sample in four is new


def _fit_waveforms(
    data: np.ndarray, sfreq: float, beats: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Fit the mean beat, then its changes along ever faster cosines over the beats."""
    n_times = data.shape[1]
    design = spline_design(beats, n_times, sfreq, min(_KNOT_RATE, sfreq))
    mean = np.ascontiguousarray((design @ regress(design, data, weights)).T)
    parts, residual = [mean], data - mean
    for order in range(1, 1 + round(len(beats) / _BEATS_PER_DRIFT)):
        sizes = np.cos(np.pi * order * (np.arange(len(beats)) + 0.5) / len(beats))
        design = spline_design(beats, n_times, sfreq, _COARSE_KNOT_RATE, sizes)
        parts.append((design @ regress(design, residual, weights)).T)
        residual -= parts[-1]
    return [mean, sum(parts[1:], np.zeros_like(mean))]


def _refine(
    parts: list[np.ndarray],
    sfreq: float,
    beats: np.ndarray,
    weights: np.ndarray,
    steady: np.ndarray,
    centres: Sequence[float],
) -> np.ndarray:
    """Give the fitted waveforms, less their noise, plus the variation about them.

    ``parts`` are the residual, the mean beats and their drift.
    """
    n_times = len(weights)
    size = fft.next_fast_len(n_times, real=True)
    centres = [centre for centre in centres if centre < 0.45 * sfreq]
    bands = [Band(centres, index, size, sfreq) for index in range(len(centres))]
    spectra = [fft.rfft(part, size) for part in parts]
    signals = [[band.take(spectrum) for spectrum in spectra] for band in bands[:-1]]
    signals.append([bands[-1].take(spectrum) for spectrum in spectra[:2]])
    cycles = [
        CycleBand(band, rest, mean + drift, weights, steady, beats, sfreq)
        for band, (rest, mean, drift) in zip(bands[:-1], signals, strict=False)
    ]
    filters = list(map(fit_cycle_filter, cycles, brain_references(cycles)))

    artifact = np.zeros_like(spectra[0])
    # A waveform longer than the cycle has more freedom than an average has.
    overlap = np.clip((BEFORE + AFTER) * sfreq / np.median(np.diff(beats)), 1, 1.3)
    terms = ((1, 1.0), (round(len(beats) / _BEATS_PER_DRIFT), _DRIFT_DOUBT))
    for index, (band, (rest, *fits)) in enumerate(zip(bands, signals, strict=True)):
        usable = band.sample(steady)
        filtered = index < len(filters)
        brain = covariance(
            rest - 0.9 * filters[index](rest) if filtered else rest, usable
        )
        kept = np.zeros_like(rest)
        for fit, (count, doubt) in zip(fits, terms, strict=False):
            if share := count * overlap / len(beats):
                freedom = band.freedom * usable.sum() * share
                kept += shrink_waveform(fit, usable, doubt * share * brain, freedom)
        if filtered:
            kept += filters[index](rest + sum(fits) - kept)
        band.put(kept, artifact)
    return fft.irfft(artifact, size)[:, :n_times]
