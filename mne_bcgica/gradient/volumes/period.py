"""Steps 2 and 3: where a scanner is running, and its period, from the signal alone.

The guide is the slope of one channel. Places are in samples.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import correlate, find_peaks, resample
from scipy.signal.windows import tukey

from .. import tuned
from ..spans import Span, merge_spans
from .periodicity import FINE, cut, is_fast, scanner_band

PAUSE_SECONDS = 0.3  # a longer silence ends a stretch of scanning
_BIN_SECONDS = 0.02  # so that five bins make a tenth of a second
_CLOCK_ERROR = 1e-4  # of the amplifier against the scanner, at most
_TR_UNIT = 0.005  # s; a TR is set in multiples of this
_ALIAS_SECONDS = 0.45  # a shorter repeat on whole samples is aliasing, not a TR
_LONGEST_BURST = 5.0  # s of gradients in one volume of sparse scanning
_LONGEST_TR = 30.0  # s, in sparse scanning
_LONGEST_CONTINUOUS_TR = 6.0
SLICE_PERIODS = _SHORTEST_SLICE, _LONGEST_SLICE = 0.02, 0.35  # s


class Envelope:
    """The power of the guide over time, less the stretches that are dealt with."""

    def __init__(self, guide: np.ndarray, sfreq: float) -> None:
        self._guide, self._sfreq = guide, sfreq
        self.bin = max(2, round(_BIN_SECONDS * sfreq))
        bins = guide[: len(guide) // self.bin * self.bin].reshape(-1, self.bin)
        self._power = np.einsum("bt,bt->b", bins, bins)

    def forget(self, start: int, stop: int) -> None:
        """Leave a stretch out from now on."""
        self._power[start // self.bin : -(-stop // self.bin)] = 0

    def is_dense(self, start: int, stop: int) -> bool:
        """Step 2: tell whether a stretch is fast and mostly loud, unlike a pulse."""
        power = uniform_filter1d(self._power[start // self.bin : stop // self.bin], 5)
        sample = self._guide[start:stop][: round(10 * self._sfreq)]
        duty = np.mean(power / power.max()) ** 2 / np.mean((power / power.max()) ** 2)
        return duty > tuned.LEAST_DUTY and is_fast(sample, self._sfreq)

    def stretches(self) -> list[Span]:
        """Step 2: give the stretches about as loud as the loudest, by energy."""
        n_pause = round(PAUSE_SECONDS * self._sfreq / self.bin)
        if len(self._power) < 2 * n_pause:
            return []
        tenths = self._power[: len(self._power) // 5 * 5].reshape(-1, 5).mean(axis=1)
        if not (level := median_filter(tenths, 5, mode="constant").max()):
            return []
        loud = np.flatnonzero(self._power > tuned.LOUD * level)
        firsts, lasts = merge_spans(np.c_[loud, loud + 1], n_pause - 1).T
        energy = np.r_[0, np.cumsum(np.minimum(self._power, level))]
        order = np.argsort(energy[firsts] - energy[lasts], kind="stable")
        return [(int(firsts[i] * self.bin), int(lasts[i] * self.bin)) for i in order]

    def bursts(self, stretches: list[Span]) -> np.ndarray:
        """Step 3: give the onsets of the first stretch and, if short, of its likes."""
        (start, stop), reach = stretches[0], 3 * self.bin
        if stop - start > _LONGEST_BURST * self._sfreq:
            return np.array([float(start)])
        alike = sorted(a for a, b in stretches if abs(b - a - stop + start) <= reach)
        breaks = np.flatnonzero(np.diff(alike) > _LONGEST_TR * self._sfreq)
        onsets = next(group for group in np.split(alike, breaks + 1) if start in group)
        template = self._guide[start:stop]
        near = (
            cut(self._guide, at - reach, at + stop - start + reach) for at in onsets
        )
        # Slices are alike, so a coarse look could favour the one next to the right one.
        fits = (correlate(piece, template) for piece in near)
        best = [resample(fit, FINE * len(fit)).argmax() / FINE for fit in fits]
        return onsets - reach + np.array(best) - (len(template) - 1)


def find_period(
    guide: np.ndarray, signals: np.ndarray, sfreq: float
) -> tuple[float | None, bool]:
    """Step 3: give a stretch's period, and whether it is that of volumes.

    Otherwise it is that of slices, which none of the ``signals`` (channels of the
    same stretch) tells apart.
    """
    lags, heights = _repeat_lags(guide, _SHORTEST_SLICE * sfreq)
    if not len(lags):
        return None, False
    factor, allowance = tuned.LAG_MISMATCH
    lags = lags[1 - heights < factor * (1 - heights.max()) + allowance]
    if lags[0] > _LONGEST_SLICE * sfreq:
        return float(lags[0]), True
    scores = _comb_scores(signals, lags, sfreq)
    padded = np.pad(scores, ((0, 0), (1, 1)), "edge")
    beside = np.maximum(np.maximum(padded[:, :-2], padded[:, 2:]), 0)
    scores = (scores - tuned.COMB_MARGIN * beside).max(axis=0)
    # Aliasing and rounding repeat after the few slices that fill whole samples.
    whole = np.abs(lags - np.round(lags)) < tuned.JITTER
    whole &= ~whole[0]
    scores[whole & (lags < _ALIAS_SECONDS * sfreq)] = 0
    is_round = _is_round(lags / sfreq, _TR_UNIT)
    scores[whole & ~is_round] /= 3  # it takes thrice the evidence
    # A true period comes back at twice the lag; if there is no room, it must be round.
    again = np.interp(2 * lags, lags, scores) > tuned.COMB_ECHO * scores
    scores *= np.where(2 * lags < lags[-1], again, is_round)
    scores[lags > _LONGEST_CONTINUOUS_TR * sfreq] = 0
    counts = lags[scores.argmax()] / lags  # the best may be a multiple of the period
    divides = np.abs(counts - np.round(counts)) * lags < 1
    least = max(tuned.CLEAR_COMB, tuned.COMB_DIVISOR * scores.max())
    best = np.flatnonzero(divides & (scores > least))
    period = float(lags[best[0] if len(best) else 0])
    if period > _LONGEST_SLICE * sfreq:
        return period, True
    period = lags[0]
    for lag in lags:  # ever more repeats measure it ever better
        count = round(lag / period)
        if abs(lag - count * period) < 1 / FINE:
            period = lag / count
    return float(period), False


def likely_tr(slice_period: float, sfreq: float) -> float:
    """Step 3: give a whole number of slices that lasts a round time near 2 s."""
    lengths = slice_period * np.arange(1, 4 * sfreq / slice_period)
    seconds = lengths / sfreq
    cost = np.abs(np.log(seconds / 2))
    for unit in (0.5, 0.1):
        cost += ~_is_round(seconds, unit)
    return float(lengths[cost.argmin()])


def _is_round(seconds: np.ndarray, unit: float) -> np.ndarray:
    """Flag the multiples of ``unit``, as far as two clocks agree."""
    return np.abs(seconds - unit * np.round(seconds / unit)) < _CLOCK_ERROR * seconds


def _repeat_lags(signal: np.ndarray, shortest: float) -> tuple[np.ndarray, np.ndarray]:
    """Step 3: give the lags and heights of the peaks of the autocorrelation."""
    n_times = len(signal)
    n_fft = fft.next_fast_len(2 * n_times, real=True)
    longest = int(0.55 * n_times) * FINE  # just over half, so two volumes are enough
    repeats = fft.irfft(np.abs(fft.rfft(signal, n_fft)) ** 2, FINE * n_fft)[:longest]
    energy = np.cumsum(signal**2)
    whole = np.arange(longest) // FINE
    scale = np.sqrt(energy[-1 - whole] * (energy[-1] - energy[whole]))
    repeats *= FINE / np.maximum(scale, 1e-3 * energy[-1])
    peaks = find_peaks(repeats, height=0.5, distance=max(1, shortest * FINE))[0]
    peaks = peaks[peaks >= shortest * FINE]
    before, at, after = (repeats[peaks + step] for step in (-1, 0, 1))
    offset = (before - after) / (2 * np.minimum(before - 2 * at + after, -1e-12))
    return (peaks + offset) / FINE, at - (before - after) * offset / 4


def _comb_scores(signals: np.ndarray, lags: np.ndarray, sfreq: float) -> np.ndarray:
    """Step 3: score lags by how many spectral lines lie on the comb that each implies.

    This is a cepstrum in which every line counts alike, however tall. So the many
    faint lines that tell one slice from another outvote the few tall ones that all
    slices share. Scores are z-scores, one row a signal.
    """
    n_times = signals.shape[-1]
    n_fft = fft.next_fast_len(2 * n_times, real=True)
    power = np.abs(fft.rfft(np.diff(signals) * tukey(n_times - 1, 0.5), n_fft)) ** 2
    level = np.log(power + 1e-14 * power.max(axis=-1, keepdims=True))
    level -= uniform_filter1d(level, max(9, round(4 * n_fft / sfreq)))  # the 4 Hz floor
    lines = np.clip(level, *tuned.LINE_LEVELS)
    lines -= lines.mean(axis=-1, keepdims=True)
    lines *= scanner_band(n_fft, sfreq)
    cepstrum = fft.irfft(lines.astype("f4"), FINE * n_fft)[:, : n_times * FINE]
    sample = cepstrum[:, : cepstrum.shape[1] // 2 : 7]  # a stride prime to FINE
    sd = 1.48 * np.median(np.abs(sample), axis=1)  # of a Gaussian, from its median size
    return cepstrum[:, np.round(lags * FINE).astype(int)] / sd[:, None]
