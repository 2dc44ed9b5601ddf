"""Split a signal into overlapping frequency bands, and put it together again.

Signals keep their precision, single or double. Covariances are always double.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

# Of each variance. Sums in single precision err by about a tenth of this, which
# could make a nearly singular covariance indefinite.
_ROUNDING = 1e-5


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
        padded = np.zeros((len(spectrum), len(self.times)), spectrum.dtype)
        window = self.window.astype(spectrum.real.dtype)
        np.multiply(spectrum[:, self.bins], window, out=padded[:, : len(window)])
        return fft.ifft(padded, overwrite_x=True)

    def put(self, signal: np.ndarray, spectrum: np.ndarray) -> None:
        """Add a signal of this band to a real FFT."""
        window = self.window.astype(spectrum.real.dtype)
        spectrum[:, self.bins] += fft.fft(signal)[:, : len(window)] * window

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Read values that go with the signal's samples at this band's times."""
        return np.interp(self.times, np.arange(len(values)), values, right=0)


def mix(matrix: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Multiply a complex signal by a real matrix, at the cost of a real product."""
    pairs = np.ascontiguousarray(signal).view(signal.real.dtype)
    return (matrix.astype(pairs.dtype, copy=False) @ pairs).view(signal.dtype)


def covariance(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the real part of a complex signal's weighted covariance."""
    root = np.sqrt(weights).astype(signal.real.dtype)
    if len(used := np.flatnonzero(weights)) < len(weights) / 2:
        signal, root = signal.take(used, axis=1), root[used]
    scaled = np.ascontiguousarray(signal).view(root.dtype) * np.repeat(root, 2)
    matrix = (scaled @ scaled.T).astype(float) / max(weights.sum(), 1e-12)
    if root.dtype == np.float32:
        matrix.flat[:: len(matrix) + 1] *= 1 + _ROUNDING
    return matrix


def power(signal: np.ndarray) -> np.ndarray:
    """Give the squared magnitude of a complex signal."""
    return signal.real**2 + signal.imag**2


def roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverse square root of a covariance, and its square root."""
    values, axes = np.linalg.eigh(matrix)
    values = np.sqrt(np.maximum(values, 1e-10 * values[-1] + 1e-200))
    return (axes / values) @ axes.T, (axes * values) @ axes.T
