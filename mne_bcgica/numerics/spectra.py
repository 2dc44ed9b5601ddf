"""Spectra and band covariances of segments."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import get_window

MAINS = (50.0, 60.0)  # Hz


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
        for start in window_starts(segment.shape[1], length):
            yield np.fft.rfft(segment[:, start : start + length] * taper)


def window_starts(total: int, length: int) -> np.ndarray:
    """Place windows from end to end, overlapping by half or more."""
    if total < length:
        return np.array([], dtype=int)
    count = int(np.ceil(2 * (total - length) / length)) + 1
    return np.linspace(0, total - length, count).round().astype(int)
