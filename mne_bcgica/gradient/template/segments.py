"""Step 7: a scan cut into overlapping segments, aligned to a fraction of a sample."""

import numpy as np
from scipy import fft
from scipy.signal import CZT

from ..volumes.periodicity import advance

MARGIN = 24  # samples given up at each end when a stretch is shifted


class Segments:
    """Windows, one a volume, that add up to one where volumes follow each other.

    ``starts`` are the volumes' first instants in samples, and need not be whole.
    Each window fades in and out over ``ramp`` samples, centred on its ends. The work
    is done in ``dtype``.
    """

    def __init__(
        self, starts: np.ndarray, period: float, ramp: int, dtype: type
    ) -> None:
        self.starts, self.period, self.ramp, self.dtype = starts, period, ramp, dtype
        self.firsts = np.round(starts).astype(int) - ramp // 2 - 1
        delays = starts - np.round(starts)
        self.length = int(period) + ramp + 4
        self.n_fft = fft.next_fast_len(self.length, real=True)
        times = np.arange(self.length) - ramp // 2 - 1.0
        self.window = (self._fade(times) - self._fade(times - period)).astype(dtype)

        times = times - delays[:, None]
        spans = np.minimum(np.r_[np.diff(starts), period], period + 1)
        windows = self._fade(times) - self._fade(times - spans[:, None])
        self._windows = windows.astype(dtype)
        self._areas = self._windows.sum(axis=1)
        # The outermost windows have no neighbour to make up for their fading.
        self._outer = np.maximum(
            [self._fade(times[0]), self._fade(period - times[-1])], 0.1
        )
        self._locked = not delays.any()
        if not self._locked:
            turns = np.exp(2j * np.pi * np.outer(delays, fft.rfftfreq(self.n_fft)))
            self._phases = turns.astype(np.result_type(dtype, 1j))
            self._inverse_phases = self._phases.conj()
        self._padded = np.zeros((len(starts), self.n_fft), dtype)

    def _fade(self, times: np.ndarray) -> np.ndarray:
        through = np.clip(times / self.ramp + 0.5, 0, 1)
        return through - np.sin(2 * np.pi * through) / (2 * np.pi)

    def spectra(self, signal: np.ndarray) -> np.ndarray:
        """Give the spectrum of each volume, as if it had begun on a sample."""
        rows = self._padded[:, : self.length]
        for first, row in zip(self.firsts, rows, strict=True):
            row[:] = signal[first : first + self.length]
        rows -= (np.vecdot(rows, self._windows) / self._areas)[:, None]
        rows *= self._windows
        spectra = fft.rfft(self._padded)
        if not self._locked:
            spectra *= self._phases
        return spectra

    def combine(self, spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give the waveforms of sums of volumes, one for each row of ``weights``."""
        return fft.irfft(_mix(weights, spectra), self.n_fft)[:, : self.length]

    def overlap_add(
        self, waves: np.ndarray, courses: np.ndarray, n_times: int
    ) -> np.ndarray:
        """Lay windowed waveforms on every volume, each scaled by its course."""
        waves = waves.astype(self.dtype, copy=False)
        if self._locked:
            rows = courses.astype(self.dtype) @ waves
        else:
            spectra = _mix(courses, fft.rfft(waves, self.n_fft))
            spectra *= self._inverse_phases
            rows = fft.irfft(spectra, self.n_fft, overwrite_x=True)[:, : self.length]
        rows[[0, -1]] /= self._outer
        signal: np.ndarray = np.zeros(n_times, self.dtype)
        for first, row in zip(self.firsts, rows, strict=True):
            signal[first : first + self.length] += row
        return signal


def power_of(values: np.ndarray) -> np.ndarray:
    """Give squared magnitudes, with no square root on the way."""
    return values.real**2 + values.imag**2


def _mix(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Multiply real weights with complex rows, at the cost of a real product."""
    parts = spectra.view(spectra.real.dtype)
    return (weights.astype(parts.dtype) @ parts).view(spectra.dtype)


class Harmonics:
    """Fourier series over ``period`` samples of waveforms that fade with ``window``."""

    def __init__(self, period: float, window: np.ndarray) -> None:
        self._window, self.period = window, period
        self.count = round(period) // 2 + 1
        self.cycles = np.arange(self.count) / period  # a sample
        self._whole = period == round(period)
        if not self._whole:
            turn = np.exp(-2j * np.pi / period)
            self._forward = CZT(len(window), self.count, turn)
            self._back = CZT(self.count, len(window), turn.conj())

    def analyse(self, waves: np.ndarray) -> np.ndarray:
        """Give the coefficient of each harmonic, on the scale of an FFT."""
        if not self._whole:
            return self._forward(waves)
        period = int(self.period)
        folded = waves[:, :period].copy()
        folded[:, : max(waves.shape[1] - period, 0)] += waves[:, period:]
        return fft.rfft(folded, period)

    def synthesise(self, series: np.ndarray) -> np.ndarray:
        """Give the windowed waveforms that have these coefficients."""
        if self._whole:
            waves = fft.irfft(series, int(self.period))
            waves = np.hstack([waves, waves])[:, : len(self._window)]
        else:
            # A harmonic at half the sampling rate is its own mirror image.
            twice = np.clip(self.period - 2 * np.arange(self.count) + 1, 0, 2)
            waves = self._back(series * twice).real / self.period
        return waves * self._window


def patch_gaps(
    data: np.ndarray, valid: np.ndarray, segments: Segments
) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite samples that are not valid with the same part of the nearest volume.

    This makes whole volumes of the first, the last and the spoilt ones. It returns
    the share of each volume that was patched, and whether nothing is left unpatched.
    """
    n_bad = np.r_[0, np.cumsum(~valid)]
    firsts, length = segments.firsts, segments.length
    share = (n_bad[firsts + length] - n_bad[firsts]) / length
    whole = np.ones(len(share), bool)
    done = valid.copy()

    def patch(start: int, stop: int, lags: np.ndarray) -> bool:
        """Fill one gap from the first lag that leads to valid samples."""
        steps = np.round(lags).astype(int)
        low, high = start - 1 - MARGIN + steps, stop + 1 + MARGIN + steps
        clean = (low >= 0) & (high <= len(done))
        clean[clean] = n_bad[high[clean]] == n_bad[low[clean]]
        if not clean.any():
            return False
        best = clean.argmax()
        source = data[:, low[best] : high[best]]
        piece = advance(source, lags[best] - steps[best], MARGIN)
        # Tilt the piece to meet its neighbours, or the step would count as artifact.
        jumps = [
            data[:, at] - piece[:, end]
            for at, end in ((start - 1, 0), (stop, -1))
            if 0 <= at < len(done) and done[at]
        ] or [np.zeros(len(data))]
        piece += np.linspace(jumps[0], jumps[-1], piece.shape[1], axis=1)
        data[:, start:stop] = piece[:, 1:-1]
        done[start:stop] = True
        return True

    for volume in np.flatnonzero(share):
        first = firsts[volume]
        missing = ~done[first : first + length]
        edges = first + np.flatnonzero(np.diff(missing, prepend=False, append=False))
        lags = segments.starts - segments.starts[volume]
        lags = lags[np.argsort(np.abs(lags), kind="stable")]
        for start, stop in edges.reshape(-1, 2):
            # Long gaps go in halves, since no one volume may have all that is needed.
            cuts = np.linspace(start, stop, 2 + 2 * (stop - start) // length)
            pieces = np.c_[cuts[:-1], cuts[1:]].astype(int)
            for low, high in pieces[:: 1 if start and done[start - 1] else -1]:
                whole[volume] &= patch(low, high, lags)
    return share, whole
