"""Mains lines, bandwidth and resampling of short trials with large drift."""

import numpy as np
from scipy import fft, ndimage, signal

from ...numerics.spectra import MAINS

_LINE_RATIO = 3.0  # a line stands this far above its neighbourhood, in power
_CLIFF = 30.0  # a fall in power within half an octave that only a filter makes
_LOWEST_CUT = 15.0  # Hz; below it the flank of the alpha peak could pass for a filter


def pooled_spectrum(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the spectrum of each channel of (trials, channels, times), over trials."""
    power, taper = np.zeros(1), signal.get_window("hann", data.shape[-1])
    for trial in data:
        power = power + np.abs(fft.rfft(taper * without_lines(trial, np.empty(0)))) ** 2
    power[:, 1 : (len(taper) + 1) // 2] *= 2
    return fft.rfftfreq(len(taper), 1 / sfreq), power / (
        len(data) * sfreq * taper @ taper
    )


def find_mains(
    freqs: np.ndarray, power: np.ndarray, stated: float | None
) -> float | None:
    """Give the mains frequency: the stated one, unless only another shows a line."""

    def height(line: float) -> float:
        apart, width = np.abs(freqs - line), max(1.0, freqs[1])
        around = (apart > 2 * width) & (apart <= 5 * width)
        if line >= freqs[-1] or not around.any():
            return 0.0
        peak = power[apart <= 0.6 * width].max()
        # The higher side, so that a filter's slope does not pass for a line.
        sides = [power[around & side] for side in (freqs < line, freqs > line)]
        return peak / max(np.median(side) for side in sides if len(side))

    if stated and height(stated) > _LINE_RATIO:
        return stated
    best = max(MAINS, key=height)
    return best if height(best) > _LINE_RATIO else stated


def find_cutoff(freqs: np.ndarray, power: np.ndarray) -> float:
    """Give the frequency above which a low-pass filter has left next to nothing."""
    smooth = ndimage.median_filter(power, 7, mode="nearest")
    above = np.maximum.accumulate(smooth[::-1])[::-1]
    # Two points, so that the far side of a peak does not pass for a filter.
    lower = np.minimum(
        *(np.interp(freqs / r, freqs, smooth) for r in (np.sqrt(2), 2.5))
    )
    fallen = (freqs > _LOWEST_CUT * np.sqrt(2)) & (above * _CLIFF < lower)
    if not fallen.any():
        return float(freqs[-1])
    edge = fallen.argmax()
    return float(freqs[np.argmax(above < np.sqrt(above[edge] * lower[edge]))])


def line_basis(n_times: int, cycles: np.ndarray, sidebands: bool = True) -> np.ndarray:
    """Give an offset, a ramp, and each line's sinusoids and sidebands, as rows.

    ``cycles`` counts cycles a sample. Sidebands let amplitude and phase change slowly.
    """
    centred = np.arange(n_times) - (n_times - 1) / 2
    ramp = centred / n_times
    rows = [np.ones(n_times), ramp]
    for line in cycles:
        waves = [np.cos(2 * np.pi * line * centred), np.sin(2 * np.pi * line * centred)]
        waves += [ramp * wave for wave in waves if sidebands]
        rows += waves
    return np.array(rows)


def without_lines(
    data: np.ndarray, cycles: np.ndarray, sidebands: bool = True
) -> np.ndarray:
    """Take a straight line and the mains out of each series, by least squares."""
    basis = line_basis(data.shape[-1], cycles, sidebands)
    return data - data @ np.linalg.pinv(basis, 1e-6) @ basis


class Resampler:
    """Changes the number of samples of trials, keeping their span.

    The cosine transform is cut or padded, which leaves white noise white. Trend and
    mains would ring at the ends, so they are fitted first and drawn anew at the new
    rate. ``cycles`` and ``kept`` count cycles an old sample. Given ``kept``, only the
    steady part of those lines stays: mains that is a little off its frequency swells
    through a trial, and would pass for a response.
    """

    def __init__(
        self, n_old: int, n_new: int, cycles: np.ndarray, kept: np.ndarray | None = None
    ) -> None:
        self.n_old, self.n_new = n_old, n_new
        self._old = line_basis(n_old, cycles)
        self._fit = np.linalg.pinv(self._old, 1e-6)
        self._dropped = np.zeros(len(self._old), bool)
        if kept is not None:
            steady = np.outer(np.isin(cycles, kept), [True, True, False, False])
            self._dropped[2:] = ~steady.ravel()
        self._new = line_basis(n_new, cycles * n_old / n_new)
        self._new[self._dropped] = 0

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """Resample along the last axis."""
        if self.n_old == self.n_new:
            return data - self.dropped(data)
        weights = data @ self._fit
        spectrum = fft.dct(data - weights @ self._old, norm="forward")
        return fft.idct(spectrum, n=self.n_new, norm="forward") + weights @ self._new

    def dropped(self, data: np.ndarray) -> np.ndarray:
        """Give the lines that resampling drops, at the old rate."""
        return data @ self._fit[:, self._dropped] @ self._old[self._dropped]
