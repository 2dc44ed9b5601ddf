"""The pulse artifact in a few minutes of EEG: docs/methods/pulse/cleaner.md."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, signal

from ...numerics.filters import band_pass
from ..heartbeats.tracking import SHORTEST, interval_cost
from .bands import Band, covariance, roots
from .cycle_wiener import CycleBand, brain_references, fit_cycle_filter, shrink_waveform
from .lines import without_lines
from .loops import predict_from_loops
from .regression import AFTER, BEFORE, predict, regress, spline_design

# Tuned on scenes/pulse_raw.fif.gz and mb.simulation, whose artifacts are modelled.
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
_DRIFT_MARGIN = 2.0  # drift must stand out more than the mean beat: often there is none
_MOST_OVERLAP = 1.3  # a waveform longer than the cycle is freer than an average is
_VARIATION_TAKEN = 0.9  # not all, so that the brain's covariance keeps its rank
_ROWS = 8  # filtered at a time, so that they stay in the cache
_EDGE = 0.4  # s; a beat closer to an end than this is partly cut off
_EDGE_ODDS = 2.0  # the log odds that such a beat needs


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
    rows = [*data, *loops]
    tilted = np.zeros((len(rows), n_times + 2 * pad))
    for some in (slice(i, i + _ROWS) for i in range(0, len(rows), _ROWS)):
        fast = band_pass(np.array(rows[some]), sfreq, 0.25)
        tilted[some, pad + 1 : -pad] = fast[:, 1:] - pole * fast[:, :-1]
    weights = np.pad(good[1:].astype(float), (pad + 1, pad))
    scale = np.median(np.abs(tilted[:, np.flatnonzero(weights)[::7]]), axis=1)
    scale = np.where(scale > 0, scale, np.inf)[:, None]
    tilted /= scale
    # The work is done in the space that the data span, which may be smaller.
    eeg, sensors = np.split(tilted, [n_channels])
    learnt = eeg[:, pad + 1 : -pad] if good.all() else eeg * weights
    strengths, axes = np.linalg.eigh(learnt @ learnt.T)
    span = axes[:, strengths > 1e-10 * strengths[-1]]
    if not (rank := span.shape[1]):
        return np.zeros_like(data)
    # On principal axes each row has its own scale, so single precision is enough.
    # Times run slowest in memory, as the regressions need.
    tilted = np.concatenate([eeg.T @ span, sensors.T], axis=1, dtype=np.float32).T

    notched = without_lines(tilted, tilted[:rank][-3:], sfreq)
    leading = notched[:rank][-_LEADING:].astype(float)
    beats, outlier_weights = _settle(leading, sfreq, beats + pad, weights, pad)
    mean, drift = _fit_waveforms(notched, sfreq, beats, outlier_weights)
    residual = tilted - mean - drift
    residual[:, : pad + 1] = residual[:, -pad:] = 0
    motion: np.ndarray | float = 0.0
    if len(loops):
        own, sensed = np.split(residual.astype(float, order="C"), [rank])
        motion = predict_from_loops(own, sensed, sfreq, weights)
        residual[:rank] -= motion
    parts = [residual[:rank], mean[:rank], drift[:rank]]
    layouts = _NARROW if rank <= _FEW_CHANNELS else [_WIDE]
    each = (_refine(parts, sfreq, beats, weights, outlier_weights, c) for c in layouts)
    artifact = motion + sum(each) / len(layouts)
    artifact = signal.lfilter([1], [1, -pole], artifact)[:, pad:-pad]
    artifact -= artifact.mean(axis=1, keepdims=True)
    return np.nan_to_num(scale[:n_channels], posinf=0) * span @ artifact


def _settle(
    data: np.ndarray, sfreq: float, beats: np.ndarray, weights: np.ndarray, pad: int
) -> tuple[np.ndarray, np.ndarray]:
    """Step 1: add the beats that the ends cut off. Also give outlier weights."""
    n_times, margin, width = data.shape[1], pad + _EDGE * sfreq, round(sfreq / 2)
    beats = beats[(beats > margin) & (beats < n_times - margin)]
    times = np.arange(n_times)
    inner = weights * (times > beats[0]) * (times < beats[-1])
    design = spline_design(beats, n_times, sfreq, _COARSE_KNOT_RATE)
    robust = np.ones(n_times)
    for _ in range(2):  # reweighted least squares, from three times the usual power
        waveform = regress(design, data, inner * robust)
        residual = data - (design @ waveform).T
        size = ndimage.uniform_filter1d((residual**2).sum(0) * weights, width)
        robust = np.maximum(size / (3 * np.median(size[inner > 0]) + 1e-200), 1) ** -2

    sphere = roots((residual * inner * robust) @ residual.T / inner.sum())[0]
    residual, waveform = sphere @ residual, waveform @ sphere
    pace, step, inmost = np.median(np.diff(beats)), 0.004 * sfreq, margin + 0.1 * sfreq
    early = np.arange(pad - AFTER * sfreq, inmost, step)
    late = np.arange(n_times - inmost, n_times - pad + BEFORE * sfreq, step)
    found = list(beats)
    for beat, places, way in ((beats[0], early, -1), (beats[-1], late, 1)):
        while len(places := places[way * (places - beat) > SHORTEST * sfreq]):
            odds = _log_likelihood_ratio(residual, weights, waveform, sfreq, places)
            odds -= interval_cost(np.abs(places - beat) / pace)
            if odds.max() < _EDGE_ODDS:
                break
            found.append(beat := places[odds.argmax()])
            one = spline_design(np.array([beat]), n_times, sfreq, _COARSE_KNOT_RATE)
            residual -= (one @ waveform).T
    return np.sort(found), weights * ndimage.minimum_filter1d(robust, width)  # flanks


def _log_likelihood_ratio(
    data: np.ndarray, good: np.ndarray, wave: np.ndarray, sfreq: float, at: np.ndarray
) -> np.ndarray:
    """Weigh a beat at each place against none, in sphered data that may cut it off."""
    fine = 8  # the waveform is tabulated at this many points a sample
    rate = fine * sfreq
    middle, length = np.array([BEFORE * rate + 1]), int((BEFORE + AFTER) * rate) + 3
    table = spline_design(middle, length, rate, _COARSE_KNOT_RATE) @ wave
    first, last = int(at.min() - BEFORE * sfreq), int(at.max() + AFTER * sfreq)
    times = np.arange(max(first, 0), min(last, len(good)))
    rows = (middle + fine * (times - at[:, None])).clip(0, length - 1)
    rows = rows.round().astype(int)
    overlap = (data[:, times].T @ table.T)[np.arange(len(times)), rows]
    gain = overlap - (table**2).sum(axis=1)[rows] / 2
    return gain @ good[times] / 4  # about one sample in four is independent


def _fit_waveforms(
    data: np.ndarray, sfreq: float, beats: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step 2: fit the mean beat, then its drift along cosines over the beats."""
    n_times = data.shape[1]
    design = spline_design(beats, n_times, sfreq, min(_KNOT_RATE, sfreq))
    mean = predict(design, data, weights)
    drift = np.zeros_like(mean)
    for order in range(1, 1 + round(len(beats) / _BEATS_PER_DRIFT)):
        sizes = np.cos(np.pi * order * (np.arange(len(beats)) + 0.5) / len(beats))
        design = spline_design(beats, n_times, sfreq, _COARSE_KNOT_RATE, sizes)
        drift += predict(design, data - mean - drift, weights)
    return mean, drift


def _refine(
    parts: list[np.ndarray],
    sfreq: float,
    beats: np.ndarray,
    weights: np.ndarray,
    outlier_weights: np.ndarray,
    centres: Sequence[float],
) -> np.ndarray:
    """Do steps 2 and 4 by band. ``parts`` are the residual, mean beat and drift."""
    n_times = len(weights)
    size = fft.next_fast_len(n_times, real=True)
    centres = [centre for centre in centres if centre < 0.45 * sfreq]
    bands = [Band(centres, index, size, sfreq) for index in range(len(centres))]
    spectra = [fft.rfft(part, size) for part in parts]
    signals = [[band.take(spectrum) for spectrum in spectra] for band in bands[:-1]]
    signals.append([bands[-1].take(spectrum) for spectrum in spectra[:2]])
    cycles = [
        CycleBand(band, rest, mean + drift, weights, outlier_weights, beats, sfreq)
        for band, (rest, mean, drift) in zip(bands[:-1], signals, strict=False)
    ]
    filters = list(map(fit_cycle_filter, cycles, brain_references(cycles)))

    artifact, period = np.zeros_like(spectra[0]), np.median(np.diff(beats))
    overlap = np.clip((BEFORE + AFTER) * sfreq / period, 1, _MOST_OVERLAP)
    terms = ((1, 1.0), (round(len(beats) / _BEATS_PER_DRIFT), _DRIFT_MARGIN))
    for index, (band, (rest, *fits)) in enumerate(zip(bands, signals, strict=True)):
        sampled, filtered = band.sample(outlier_weights), index < len(filters)
        brain = rest - _VARIATION_TAKEN * filters[index](rest) if filtered else rest
        brain, kept = covariance(brain, sampled), np.zeros_like(rest)
        for fit, (count, margin) in zip(fits, terms, strict=False):
            if share := count * overlap / len(beats):
                freedom = band.freedom * sampled.sum() * share
                kept += shrink_waveform(fit, sampled, margin * share * brain, freedom)
        if filtered:
            kept += filters[index](rest + sum(fits) - kept)
        band.put(kept, artifact)
    return fft.irfft(artifact, size)[:, :n_times]
