"""A few minutes of EEG in narrow bands, from which motion is subtracted."""

import numpy as np
from scipy import fft, ndimage

from .bands import Band, covariance, mix, power

_LOW_CENTRES = (0.0, 0.4, 1.5)  # Hz; the first band holds the drift, and is left alone
STEP = 4.0  # Hz between the other centres; a band then resolves a quarter of a second
_PAD = 2.0  # s of mirror image at each end, which fades out
_BURST = 3.0  # times the power of the seconds around it, from where a frame weighs less
_AROUND = 7.0  # s; a state that lasts half of this is no burst
_EMPTY = 0.05  # of the mean variance, for a direction that the data do not span
_LOADING = 2e-3  # of that, for all the others
_ALL = slice(None)
FRAME = 0.05  # s between the times at which all bands are compared


class Subbands:
    """The bands of (rows, times) data, and the sum of what was taken from them."""

    def __init__(self, data: np.ndarray, sfreq: float, good: np.ndarray) -> None:
        self.n_times, self.pad = data.shape[1], min(round(_PAD * sfreq), len(good) - 1)
        self.size = fft.next_fast_len(self.n_times + 2 * self.pad, real=True)
        self.centres = np.r_[_LOW_CENTRES, np.arange(STEP, sfreq / 2, STEP)]
        self.bands = [
            Band(self.centres, index, self.size, sfreq)
            for index in range(1, len(self.centres))
        ]
        self.centres = self.centres[1:]
        spectrum = fft.rfft(self._padded(data), overwrite_x=True)
        self.signals = [band.take(spectrum) for band in self.bands]
        self._taken: dict[int, np.ndarray] = {}
        self._steady: dict[tuple[int, bytes], np.ndarray] = {}
        # The projector on what the data span, which an average reference makes less.
        sample = np.hstack([self.signals[i][:, ::3] for i in self.between(8, 12)])
        values, axes = np.linalg.eigh(covariance(sample, np.ones(sample.shape[1])))
        axes = axes[:, values > 1e-9 * values[-1]]
        self.span, self.rank = axes @ axes.T, axes.shape[1]
        # Each band's times, and those of the frames, in seconds from the first sample.
        self.times = [(band.times - self.pad) / sfreq for band in self.bands]
        self.frames = np.arange(0, self.n_times / sfreq, FRAME)
        self.good = good[(self.frames * sfreq).astype(int).clip(max=len(good) - 1)]

    def _padded(self, data: np.ndarray) -> np.ndarray:
        pad, out = self.pad, np.zeros((len(data), self.size))
        inner = out[:, pad : pad + self.n_times]
        ends, ramp = data[:, [0, -1]], np.linspace(0, 1, self.n_times)
        np.subtract(data, ends @ np.array([1 - ramp, ramp]), out=inner)
        fade = np.cos(np.linspace(0, np.pi / 2, pad)) ** 2
        out[:, :pad] = (inner[:, 1 : pad + 1] * fade)[:, ::-1]
        out[:, pad + self.n_times :][:, :pad] = inner[:, ::-1][:, 1 : pad + 1] * fade
        return out

    def between(self, low: float, high: float) -> np.ndarray:
        """Give the numbers of the bands whose centres lie in a range of Hz."""
        return np.flatnonzero((self.centres >= low) & (self.centres <= high))

    def smooth(self, index: int, values: np.ndarray, seconds: float) -> np.ndarray:
        """Give the running mean of values on a band's times, about so long."""
        width = seconds * self.bands[index].rate / np.sqrt(2 * np.pi)
        return ndimage.gaussian_filter1d(values, width, truncate=3)

    def to_frames(self, index: int, values: np.ndarray) -> np.ndarray:
        """Read values on a band's times at the frames."""
        return np.interp(self.frames, self.times[index], values)

    def from_frames(self, index: int, values: np.ndarray) -> np.ndarray:
        """Read values on the frames at a band's times; zero beyond the data."""
        return np.interp(self.times[index], self.frames, values, left=0, right=0)

    def steady_covariance(self, index: int, weights: np.ndarray) -> np.ndarray:
        """Give a band's covariance over weighted frames, passing over bursts.

        Empty directions get a variance too, so that it can be inverted. Bursts that
        are subtracted later hardly change it, so it is worked out once.
        """
        if (key := (index, weights.tobytes())) in self._steady:
            return self._steady[key]
        signal = self.signals[index]
        size = self.smooth(index, power(signal).sum(axis=0), 0.5)
        width = round(_AROUND * self.bands[index].rate) | 1
        limit = _BURST * ndimage.median_filter(size, width) + 1e-200
        outlier_weights = np.maximum(size / limit, 1) ** -2
        matrix = covariance(signal, self.from_frames(index, weights) * outlier_weights)
        loading = (1 + _LOADING) * np.eye(len(matrix)) - self.span
        self._steady[key] = matrix + _EMPTY * np.trace(matrix) / len(matrix) * loading
        return self._steady[key]

    def subtract(self, index: int, artifact: np.ndarray, during: slice = _ALL) -> None:
        """Take an artifact out of a band, or out of a stretch of it."""
        artifact = artifact if self.rank == len(artifact) else mix(self.span, artifact)
        if index not in self._taken:
            self._taken[index] = np.zeros(self.signals[index].shape, np.complex64)
        self.signals[index][:, during] -= artifact
        self._taken[index][:, during] += artifact

    def taken(self) -> np.ndarray | None:
        """Give all that was subtracted, as (rows, times); ``None`` if nothing was."""
        if not self._taken:
            return None
        spectrum = np.zeros((len(self.span), self.size // 2 + 1), np.complex64)
        for index, artifact in self._taken.items():
            self.bands[index].put(artifact, spectrum)
        total = fft.irfft(spectrum, self.size)[:, self.pad : self.pad + self.n_times]
        # Single precision must not add dimensions that the data lack.
        return total.astype(float) if self.rank == len(total) else self.span @ total
