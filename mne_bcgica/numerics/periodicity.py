"""Whether a signal repeats itself as a scanner does, and after how long."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks
from scipy.signal.windows import tukey

_LOWEST = 14.0  # Hz; rhythms and the pulse artifact rule below
_MAINS = (50.0, 60.0)
_MAINS_WIDTH = 1.6  # Hz on each side: the main lobe of a tapered second
# Every slice period has a multiple here, and no heart beats this fast.
_SLICE_LAGS = (0.12, 0.3)
_OTHER_LINES = 0.01  # least share of power outside the largest line
_FINE = 4  # lags are tried in steps of 1 / _FINE samples


def scanner_band(n_fft: int, sfreq: float) -> np.ndarray:
    """Flag the bins of a real FFT above the brain's rhythms and off the mains."""
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    keep = freqs > _LOWEST
    for mains in _MAINS:
        keep &= np.abs((freqs + mains / 2) % mains - mains / 2) > _MAINS_WIDTH
    return keep


def slice_likeness(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the share of each window's fast activity that repeats slice after slice.

    ``windows`` has shape (..., times) and is about a second long. Mains, a lone
    sinusoid and a flat line all score 0.
    """
    n_times = windows.shape[-1]
    first, last = (round(lag * sfreq * _FINE) for lag in _SLICE_LAGS)
    if n_times * _FINE < 2 * last:
        return np.zeros(windows.shape[:-1])
    n_fft = fft.next_fast_len(n_times + last // _FINE, real=True)
    taper = np.hanning(n_times)
    centred = windows - windows.mean(axis=-1, keepdims=True)
    power = np.abs(fft.rfft(centred * taper, n_fft)) ** 2
    everything = power.sum(axis=-1, keepdims=True)
    power *= scanner_band(n_fft, sfreq)
    total = power.sum(axis=-1, keepdims=True)
    # What is a millionth of the whole is leakage from the mains or from drift.
    power = (power / np.where(total > 1e-6 * everything, total, np.inf)).astype("f4")
    of_taper = fft.irfft(np.abs(fft.rfft(taper, n_fft)) ** 2, _FINE * n_fft)
    repeats = fft.irfft(power, _FINE * n_fft)[..., first:last] * (_FINE * n_fft / 2)
    share = (repeats / (of_taper[first:last] / of_taper[0])).max(axis=-1)
    line = 2 * round(3 * n_fft / n_times) + 1
    largest = line * uniform_filter1d(power, line, mode="constant").max(axis=-1)
    return np.where(largest < 1 - _OTHER_LINES, np.clip(share, 0, 1), 0.0)


def likeness(first: np.ndarray, second: np.ndarray, lag: float, sfreq: float) -> float:
    """Correlate the fast activity of two stretches; the second is ``lag`` late."""
    n_times = len(first)
    a, b = fft.rfft(np.array([first, second]) * tukey(n_times, 0.5))
    turn = np.exp(2j * np.pi * fft.rfftfreq(n_times) * lag)
    keep = scanner_band(n_times, sfreq)
    scale = np.linalg.norm(a[keep]) * np.linalg.norm(b[keep])
    if scale <= 1e-4 * np.linalg.norm(a) * np.linalg.norm(b):
        return 0.0
    return float(np.vdot(a[keep], (b * turn)[keep]).real / scale)


class Matcher:
    """Finds a template again near a given place, to a fraction of a sample."""

    def __init__(self, template: np.ndarray, reach: int) -> None:
        self.length = len(template)
        self._reach = reach
        self._taper = tukey(self.length, 0.1)
        self._n_fft = fft.next_fast_len(self.length + reach, real=True)
        self._spectrum = fft.rfft(template * self._taper, self._n_fft).conj()
        self._omega = 2 * np.pi * fft.rfftfreq(self._n_fft)
        self.energy = float(np.linalg.norm(self._spectrum) ** 2)

    def match(self, signal: np.ndarray, near: float) -> tuple[float, float, float]:
        """Give the best place, and the template's gain and correlation there."""
        first = round(near)
        piece = cut(signal, first, first + self.length) * self._taper
        spectrum = fft.rfft(piece, self._n_fft)
        cross = spectrum * self._spectrum
        steps = np.arange(-self._reach * _FINE, self._reach * _FINE + 1)
        lag = steps[fft.irfft(cross, _FINE * self._n_fft)[steps].argmax()] / _FINE
        for _ in range(2):  # Newton's method, from within an eighth of a sample
            turned = cross * np.exp(1j * self._omega * lag)
            if (curvature := turned.real @ self._omega**2) <= 0:
                return near, 0.0, 0.0
            lag -= np.clip(turned.imag @ self._omega / curvature, -0.25, 0.25)
        shared = turned.real.sum()
        scale = np.sqrt(self.energy) * np.linalg.norm(spectrum)
        return first + lag, shared / self.energy, shared / scale


def cut(signal: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Copy ``signal[..., start:stop]``, with zeros where that lies outside it."""
    piece = np.zeros((*signal.shape[:-1], stop - start))
    low, high = max(start, 0), min(stop, signal.shape[-1])
    if low < high:
        piece[..., low - start : high - start] = signal[..., low:high]
    return piece


def advance(signal: np.ndarray, by: float, margin: int) -> np.ndarray:
    """Read a signal ``by`` (under one) samples later, giving up ``margin`` each end."""
    n_times = signal.shape[-1]
    level = signal.mean(axis=-1, keepdims=True)
    n_fft = fft.next_fast_len(n_times, real=True)
    spectrum = fft.rfft((signal - level) * tukey(n_times, 2 * margin / n_times), n_fft)
    spectrum *= np.exp(2j * np.pi * fft.rfftfreq(n_fft) * by)
    return fft.irfft(spectrum, n_fft)[..., margin : n_times - margin] + level


def repeat_lags(signal: np.ndarray, shortest: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the lags at which a signal resembles itself, and the correlation at each."""
    n_times = len(signal)
    n_fft = fft.next_fast_len(2 * n_times, real=True)
    longest = int(0.55 * n_times) * _FINE
    repeats = fft.irfft(np.abs(fft.rfft(signal, n_fft)) ** 2, _FINE * n_fft)[:longest]
    energy = np.cumsum(signal**2)
    whole = np.arange(longest) // _FINE
    scale = np.sqrt(energy[-1 - whole] * (energy[-1] - energy[whole]))
    repeats *= _FINE / np.maximum(scale, 1e-3 * energy[-1])
    peaks = find_peaks(repeats, height=0.5, distance=max(1, shortest * _FINE))[0]
    peaks = peaks[peaks >= shortest * _FINE]
    before, at, after = (repeats[peaks + step] for step in (-1, 0, 1))
    offset = (before - after) / (2 * np.minimum(before - 2 * at + after, -1e-12))
    return (peaks + offset) / _FINE, at - (before - after) * offset / 4


def comb_scores(signals: np.ndarray, lags: np.ndarray, sfreq: float) -> np.ndarray:
    """Score lags by how many spectral lines lie on the comb that each implies.

    This is a cepstrum in which every line counts alike, however tall. So the many
    faint lines that tell one slice from another outvote the few tall ones that all
    slices share. Scores are in standard deviations of chance, one row a signal.
    """
    n_times = signals.shape[-1]
    n_fft = fft.next_fast_len(2 * n_times, real=True)
    power = np.abs(fft.rfft(np.diff(signals) * tukey(n_times - 1, 0.5), n_fft)) ** 2
    level = np.log(power + 1e-14 * power.max(axis=-1, keepdims=True))
    level -= uniform_filter1d(level, max(9, round(4 * n_fft / sfreq)))
    lines = np.clip(level, -1, 3)
    lines -= lines.mean(axis=-1, keepdims=True)
    lines *= scanner_band(n_fft, sfreq)
    cepstrum = fft.irfft(lines.astype("f4"), _FINE * n_fft)[:, : n_times * _FINE]
    chance = 1.48 * np.median(np.abs(cepstrum[:, : cepstrum.shape[1] // 2 : 7]), axis=1)
    return cepstrum[:, np.round(lags * _FINE).astype(int)] / chance[:, None]
