"""Spectra and band covariances of segments, and local fits of drift and lines."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import get_window

MAINS = (50.0, 60.0)  # Hz
_LINE_SECONDS = 1.0  # with a quadratic envelope, this follows a line to about 1.5 Hz
_DRIFT_SECONDS = 2.0  # a cubic over this follows what is slower than about 1 Hz


def window_length(segments: Sequence[np.ndarray], most: int) -> int:
    """Give the longest window, up to ``most``, that half of the samples can fill."""
    lengths = np.sort([segment.shape[1] for segment in segments])
    middle = np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)
    return int(min(most, lengths[middle]))


def power_spectra(segments: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Give each row's share of its power in each bin, with no detrending."""
    power = np.zeros((len(segments[0]), length // 2 + 1))
    for spectrum in _windows(segments, length):
        power += np.abs(spectrum) ** 2
    power[:, 0] /= 2  # every other bin stands for a negative frequency too
    return power / np.maximum(power.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def band_covariance(
    segments: Sequence[np.ndarray], length: int, bins: np.ndarray
) -> np.ndarray:
    """Give the covariance within some frequency bins, up to a factor."""
    covariance = np.zeros((len(segments[0]),) * 2)
    for spectrum in _windows(segments, length):
        covariance += (spectrum[:, bins] @ spectrum[:, bins].conj().T).real
    return covariance


def _windows(segments: Sequence[np.ndarray], length: int) -> Iterator[np.ndarray]:
    taper = get_window("hann", length)
    for segment in segments:
        for start in _starts(segment.shape[1], length):
            yield np.fft.rfft(segment[:, start : start + length] * taper)


def _starts(total: int, length: int) -> np.ndarray:
    """Place windows from end to end, overlapping by half or more."""
    if total < length:
        return np.array([], dtype=int)
    count = int(np.ceil(2 * (total - length) / length)) + 1
    return np.linspace(0, total - length, count).round().astype(int)


def fit_drift(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the part of (..., times) data that is slower than about 1 Hz."""
    length = min(data.shape[-1], round(_DRIFT_SECONDS * sfreq))
    return _fit_locally(data, _polynomials(length, max(1, int(1.5 * length / sfreq))))


def fit_lines(data: np.ndarray, sfreq: float, freqs: Sequence[float]) -> np.ndarray:
    """Give the part of (..., times) data that is slowly changing sines at ``freqs``."""
    length = min(data.shape[-1], round(_LINE_SECONDS * sfreq))
    envelopes = _polynomials(length, round(2 * length / sfreq))
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, freqs)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    basis = (waves[:, :, None] * envelopes[:, None]).reshape(length, -1)
    return _fit_locally(data, basis, nuisance=_polynomials(length, 2))


def _polynomials(length: int, degree: int) -> np.ndarray:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree)


def _fit_locally(
    data: np.ndarray, basis: np.ndarray, nuisance: np.ndarray | None = None
) -> np.ndarray:
    """Fit a basis in sliding windows and blend the fits.

    Unlike a filter this does not ring at the ends, which matters for a short trial
    under an artifact a hundred times its size.
    """
    length, count = basis.shape
    taper = np.hanning(length + 2)[1:-1]
    design = basis if nuisance is None else np.hstack([basis, nuisance])
    # Weights keep other frequencies from leaking into the fit.
    root = np.sqrt(taper)
    solver = (np.linalg.pinv(design * root[:, None], rcond=1e-8) * root)[:count]
    fit, weight = np.zeros(data.shape), np.zeros(data.shape[-1])
    for start in _starts(data.shape[-1], length):
        window = slice(start, start + length)
        fit[..., window] += data[..., window] @ solver.T @ basis.T * taper
        weight[window] += taper
    return fit / weight
