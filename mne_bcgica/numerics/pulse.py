"""The pulse artifact in a few minutes of EEG, given the middle of each beat."""

import numpy as np
from scipy import fft, ndimage, signal

from .bands import Band, covariance
from .beats import SHORTEST
from .cycle_wiener import (
    CycleBand,
    brain_references,
    fit_cycle_filter,
    roots,
    shrink_waveform,
)
from .locked import AFTER, BEFORE, regress, spline_design
from .loops import predict_from_loops
from .rates import band_pass

# Hz. Wide bands, since a covariance needs many more values than there are channels.
# In the last, variation is too faint to matter and only the mean beat is removed.
_CENTRES = (2.0, 7.0, 14.0, 24.0, 36.0)
_TILT = 1.5  # Hz; above this the spectrum is tilted up, so slow waves weigh less
_KNOT_RATE = 100.0  # Hz, for the mean beat
_DRIFT_KNOT_RATE = 45.0  # Hz, for its slow changes
_BEATS_PER_DRIFT = 50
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
    artifact = motion + _refine(residual[:rank] - motion, parts, sfreq, beats, weights)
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
    design = spline_design(beats, n_times, sfreq, _DRIFT_KNOT_RATE)
    steady = np.ones(n_times)
    data = data[-12:]  # the strongest directions show all of this
    for _ in range(2):
        waveform = regress(design, data, inner * steady)
        residual = data - (design @ waveform).T
        size = ndimage.uniform_filter1d(
            (residual**2 * weights).sum(0), round(sfreq / 2)
        )
        steady = (
            1 / np.maximum(size / (3 * np.median(size[inner > 0]) + 1e-200), 1) ** 2
        )

    sphere = roots((residual * inner * steady) @ residual.T)[0]
    residual, waveform = sphere @ residual, waveform @ sphere
    for side in (-1, 1):
        for _ in range(3):
            outermost = beats[0] if side < 0 else beats[-1]
            end = pad - AFTER * sfreq if side < 0 else n_times - pad + BEFORE * sfreq
            places = np.arange(
                outermost + side * SHORTEST * sfreq, end, side * sfreq / 250
            )
            places = places[np.minimum(places, n_times - places) < margin + 0.1 * sfreq]
            pace = np.median(np.diff(beats))
            if (
                found := _cut_off_beat(
                    residual, weights, waveform, places, outermost, pace, sfreq
                )
            ) is None:
                break
            one = spline_design(np.array([found]), n_times, sfreq, _DRIFT_KNOT_RATE)
            residual = residual - (one @ waveform).T
            beats = np.sort(np.r_[beats, found])
    return beats, weights * steady


def _cut_off_beat(
    residual: np.ndarray,
    weights: np.ndarray,
    waveform: np.ndarray,
    places: np.ndarray,
    neighbour: float,
    pace: float,
    sfreq: float,
) -> float | None:
    """Give the place at which one more beat explains most, if it explains enough."""
    if not len(places):
        return None
    first = max(0, int(places.min() - BEFORE * sfreq))
    times = np.arange(first, min(len(weights), int(places.max() + AFTER * sfreq)))
    knots = ((times - places[:, None]) / sfreq + BEFORE) * _DRIFT_KNOT_RATE + 1
    grid = np.arange(0, len(waveform) - 1, 0.125)
    fine = np.array(
        [ndimage.map_coordinates(w, [grid], prefilter=False) for w in waveform.T]
    )
    fine = np.pad(fine, ((0, 0), (1, 1)))
    index = np.clip((knots * 8).round().astype(int) + 1, 0, fine.shape[1] - 1)
    overlap = (residual[:, times] * weights[times]).T @ fine
    gain = 2 * overlap[np.arange(len(times)), index].sum(axis=1)
    gain -= (fine**2).sum(axis=0)[index] @ weights[times]
    # The residual is sphered to a sum of squares of one; a value in four is new.
    evidence = gain * weights.sum() / 8
    evidence -= 2 * np.log1p((np.log(np.abs(places - neighbour) / pace) / 0.2) ** 2)
    return float(places[evidence.argmax()]) if evidence.max() > 2 else None


def _fit_waveforms(
    data: np.ndarray, sfreq: float, beats: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Fit the mean beat, then its changes along ever faster cosines over the beats."""
    n_times = data.shape[1]
    design = spline_design(beats, n_times, sfreq, min(_KNOT_RATE, sfreq))
    mean = (design @ regress(design, data, weights)).T
    parts, residual = [mean], data - mean
    for order in range(1, 1 + round(len(beats) / _BEATS_PER_DRIFT)):
        sizes = np.cos(np.pi * order * (np.arange(len(beats)) + 0.5) / len(beats))
        design = spline_design(beats, n_times, sfreq, _DRIFT_KNOT_RATE, sizes)
        parts.append((design @ regress(design, residual, weights)).T)
        residual = residual - parts[-1]
    return [mean, sum(parts[1:], np.zeros_like(mean))]


def _refine(
    residual: np.ndarray,
    parts: list[np.ndarray],
    sfreq: float,
    beats: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Give the fitted waveforms, less their noise, plus the variation about them."""
    n_times = residual.shape[1]
    size = fft.next_fast_len(n_times, real=True)
    centres = [centre for centre in _CENTRES if centre < 0.45 * sfreq]
    bands = [Band(centres, index, size, sfreq) for index in range(len(centres))]
    spectra = [fft.rfft(signal, size) for signal in (residual, *parts)]
    signals = [[band.take(spectrum) for spectrum in spectra] for band in bands]
    cycles = [
        CycleBand(band, rest, mean + drift, weights, beats, sfreq)
        for band, (rest, mean, drift) in zip(bands[:-1], signals, strict=False)
    ]
    filters = list(map(fit_cycle_filter, cycles, brain_references(cycles)))

    artifact = np.zeros_like(spectra[0])
    # A waveform longer than the cycle has more freedom than an average has.
    overlap = np.clip((BEFORE + AFTER) * sfreq / np.median(np.diff(beats)), 1, 1.3)
    terms = (1, round(len(beats) / _BEATS_PER_DRIFT))
    for index, (band, (rest, *fits)) in enumerate(zip(bands, signals, strict=True)):
        usable = band.sample(weights)
        variation = filters[index] if index < len(filters) else np.zeros_like
        brain = covariance(rest - 0.9 * variation(rest), usable)
        kept = np.zeros_like(rest)
        for fit, count in zip(fits, terms, strict=True):
            if count:
                share = count * overlap / len(beats)
                freedom = band.freedom * usable.sum() * share
                kept += shrink_waveform(fit, usable, share * brain, freedom)
        band.put(kept + variation(rest + sum(fits) - kept), artifact)
    return fft.irfft(artifact, size)[:, :n_times]
