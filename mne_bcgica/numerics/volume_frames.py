"""A scan cut into overlapping volumes that line up to a fraction of a sample."""

import numpy as np
from scipy import fft
from scipy.signal import CZT

from .periodicity import advance

MARGIN = 24  # samples given up at each end when a stretch is shifted


class Frames:
    """Windows, one a volume, that add up to one where volumes follow each other.

    ``starts`` are the volumes' first instants in samples, and need not be whole.
    Each window fades in and out over ``ramp`` samples, centred on its ends.
    """

    def __init__(self, starts: np.ndarray, period: float, ramp: int) -> None:
        self.starts, self.period, self.ramp = starts, period, ramp
        self.firsts = np.round(starts).astype(int) - ramp // 2 - 1
        self.delays = starts - np.round(starts)
        self.length = int(period) + ramp + 4
        self.n_fft = fft.next_fast_len(self.length, real=True)
        self.times = np.arange(self.length) - ramp // 2 - 1.0
        spans = np.minimum(np.r_[np.diff(starts), period], period + 1)
        times = self.times - self.delays[:, None]
        self._windows = self._fade(times) - self._fade(times - spans[:, None])
        self.window = self._fade(self.times) - self._fade(self.times - period)
        self.locked = not self.delays.any()
        if not self.locked:
            turns = np.outer(self.delays, fft.rfftfreq(self.n_fft))
            self._turns = np.exp(2j * np.pi * turns)

    def _fade(self, times: np.ndarray) -> np.ndarray:
        through = np.clip(times / self.ramp + 0.5, 0, 1)
        return through - np.sin(2 * np.pi * through) / (2 * np.pi)

    def cut(self, signal: np.ndarray) -> np.ndarray:
        """Give the windowed volumes of one channel, less their means, in rows."""
        rows = np.lib.stride_tricks.sliding_window_view(signal, self.length)[
            self.firsts
        ]
        level = np.einsum("vt,vt->v", rows, self._windows) / self._windows.sum(axis=1)
        rows -= level[:, None]
        rows *= self._windows
        return rows

    def spectra(self, signal: np.ndarray) -> np.ndarray:
        """Give the spectrum of each volume, as if it had begun on a sample."""
        spectra = fft.rfft(self.cut(signal), self.n_fft)
        if not self.locked:
            spectra *= self._turns
        return spectra

    def combine(self, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give sums of aligned volumes, one for each row of ``weights``."""
        if self.locked:
            return weights @ self.cut(signal)
        sums = (weights @ self.spectra(signal).view(float)).view(complex)
        return fft.irfft(sums, self.n_fft)[:, : self.length]

    def spread(
        self, waves: np.ndarray, courses: np.ndarray, n_times: int
    ) -> np.ndarray:
        """Lay windowed waveforms on every volume, each scaled by its course."""
        if self.locked:
            rows = courses @ waves
        else:
            spectra = (courses @ fft.rfft(waves, self.n_fft).view(float)).view(complex)
            spectra *= self._turns.conj()
            rows = fft.irfft(spectra, self.n_fft)[:, : self.length]
        signal = np.zeros(n_times)
        for first, row in zip(self.firsts, rows, strict=True):
            signal[first : first + self.length] += row
        # The outermost windows have no neighbour to make up for their fading.
        for index, part in ((0, np.s_[: self.ramp + 2]), (-1, np.s_[-self.ramp - 4 :])):
            fade = self._fade(
                self.times - self.delays[index] - (index < 0) * self.period
            )
            fade = np.maximum(1 - fade if index else fade, 0.1)
            signal[self.firsts[index] :][: self.length][part] /= fade[part]
        return signal


class Harmonics:
    """Fourier series over one period of the windowed waveforms of ``frames``."""

    def __init__(self, frames: Frames, period: float) -> None:
        self._window, self._period = frames.window, period
        self.count = int(np.floor(frames.period + 0.5)) // 2 + 1
        self._whole = period == round(period)
        if not self._whole:
            turn = np.exp(-2j * np.pi / period)
            self._forward = CZT(frames.length, self.count, turn)
            self._back = CZT(self.count, frames.length, turn.conj())

    def analyse(self, waves: np.ndarray) -> np.ndarray:
        """Give the coefficient of each harmonic, on the scale of an FFT."""
        if not self._whole:
            return self._forward(waves)
        period = int(self._period)
        folded = waves[:, :period].copy()
        folded[:, : waves.shape[1] - period] += waves[:, period:]
        return fft.rfft(folded)

    def synthesise(self, series: np.ndarray) -> np.ndarray:
        """Give the windowed waveforms that have these coefficients."""
        if self._whole:
            waves = fft.irfft(series, int(self._period))
            waves = np.hstack([waves, waves[:, : len(self._window) - waves.shape[1]]])
        else:
            # A harmonic at half the sampling rate is its own mirror image.
            twice = np.clip(self._period - 2 * np.arange(self.count) + 1, 0, 2)
            waves = self._back(series * twice).real / self._period
        return waves * self._window


def patch_gaps(
    data: np.ndarray, valid: np.ndarray, frames: Frames
) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite samples that are not valid with the same part of the nearest volume.

    This makes whole volumes of the first, the last and the spoilt ones. It returns
    the share of each volume that was patched, and whether nothing is left unpatched.
    """
    n_bad = np.r_[0, np.cumsum(~valid)]
    share = (
        n_bad[frames.firsts + frames.length] - n_bad[frames.firsts]
    ) / frames.length
    whole = np.ones(len(share), bool)
    done = valid.copy()
    for volume in np.flatnonzero(share):
        first = frames.firsts[volume]
        missing = ~done[first : first + frames.length]
        edges = first + np.flatnonzero(np.diff(missing, prepend=False, append=False))
        lags = frames.starts - frames.starts[volume]
        lags = lags[np.argsort(np.abs(lags), kind="stable")]
        for start, stop in edges.reshape(-1, 2):
            # Long gaps go in halves, since no one volume may have all that is needed.
            cuts = np.linspace(start, stop, 2 + 2 * (stop - start) // frames.length)
            pieces = np.c_[cuts[:-1], cuts[1:]].astype(int)
            for low, high in pieces[:: 1 if start and done[start - 1] else -1]:
                whole[volume] &= _patch(data, done, n_bad, low, high, lags)
    return share, whole


def _patch(
    data: np.ndarray,
    done: np.ndarray,
    n_bad: np.ndarray,
    start: int,
    stop: int,
    lags: np.ndarray,
) -> bool:
    """Fill one gap from the first lag that leads to valid samples."""
    steps = np.round(lags).astype(int)
    low, high = start - 1 - MARGIN + steps, stop + 1 + MARGIN + steps
    usable = (low >= 0) & (high <= len(done))
    usable[usable] = n_bad[high[usable]] == n_bad[low[usable]]
    if not usable.any():
        return False
    best = usable.argmax()
    piece = advance(data[:, low[best] : high[best]], lags[best] - steps[best], MARGIN)
    # Tilt the piece to meet its neighbours, or the step would count as artifact.
    steps_at_ends = [
        data[:, at] - piece[:, end]
        for at, end in ((start - 1, 0), (stop, -1))
        if 0 <= at < len(done) and done[at]
    ] or [np.zeros(len(data))]
    piece += np.linspace(steps_at_ends[0], steps_at_ends[-1], piece.shape[1], axis=1)
    data[:, start:stop] = piece[:, 1:-1]
    done[start:stop] = True
    return True
