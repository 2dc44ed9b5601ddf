"""Split a signal into overlapping frequency bands, and put it together again."""

from collections.abc import Sequence

import numpy as np
from scipy import fft


class Band:
    """One band of a tight frame, as a complex signal at a low sampling rate.

    It rises from the centre before it and falls to the centre after it, so the
    squares of all bands add up to one at every frequency.
    """

    def __init__(
        self, centres: Sequence[float], index: int, size: int, sfreq: float
    ) -> None:
        freqs = fft.rfftfreq(size, 1 / sfreq)
        ramp = np.interp(freqs, centres, np.arange(len(centres)) == index)
        inside = np.flatnonzero(ramp)
        self.bins = slice(inside[0], inside[-1] + 1)
        self.window = np.sin(np.pi / 2 * ramp[self.bins])
        length = fft.next_fast_len(int(1.2 * len(inside)) + 1)
        self.times = np.arange(length) * size / length  # in samples of the signal
        self.rate = sfreq * length / size
        # Independent real values in each complex sample.
        self.freedom = 2 * float(self.window @ self.window) / length

    def take(self, spectrum: np.ndarray) -> np.ndarray:
        """Give this band's signal, from a real FFT."""
        return fft.ifft(spectrum[:, self.bins] * self.window, len(self.times))

    def put(self, signal: np.ndarray, spectrum: np.ndarray) -> None:
        """Add a signal of this band to a real FFT."""
        spectrum[:, self.bins] += fft.fft(signal)[:, : len(self.window)] * self.window

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Read values that go with the signal's samples at this band's times."""
        return np.interp(self.times, np.arange(len(values)), values, right=0)


def mix(matrix: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Multiply a complex signal by a real matrix, at the cost of a real product."""
    return (matrix @ np.ascontiguousarray(signal).view(float)).view(complex)


def covariance(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the real part of a complex signal's weighted covariance."""
    root = np.sqrt(weights)
    if len(used := np.flatnonzero(weights)) < len(weights) / 2:
        signal, root = signal.take(used, axis=1), root[used]
    scaled = np.ascontiguousarray(signal).view(float) * np.repeat(root, 2)
    return scaled @ scaled.T / max(weights.sum(), 1e-12)


def power(signal: np.ndarray) -> np.ndarray:
    """Give the squared magnitude of a complex signal."""
    return signal.real**2 + signal.imag**2


def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverse square root of a covariance, and its square root."""
    values, axes = np.linalg.eigh(matrix)
    values = np.sqrt(np.maximum(values, 1e-10 * values[-1] + 1e-200))
    return (axes / values) @ axes.T, (axes * values) @ axes.T
