"""Whether a signal repeats itself as a scanner does, and just where."""

import numpy as np
from scipy import fft
from scipy.signal.windows import tukey

from .. import tuned

_LOWEST = 14.0  # Hz; rhythms and the pulse artifact rule below
_MAINS = (50.0, 60.0)
_MAINS_WIDTH = 1.6  # Hz on each side: the main lobe of a tapered second
# Every slice period has a multiple here, and no heart beats this fast.
_SLICE_LAGS = (0.12, 0.3)
_LINE_WIDTH = 7.0  # Hz on each side; slices never come slower than this
_FAST = 32.0  # Hz; a voltage that follows the gradients' slope is never all below
FINE = 4  # lags are tried in steps of 1 / FINE samples


def scanner_band(n_fft: int, sfreq: float) -> np.ndarray:
    """Flag the bins of a real FFT above the brain's rhythms and off the mains."""
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    keep = freqs > _LOWEST
    for mains in _MAINS:
        keep &= np.abs((freqs + mains / 2) % mains - mains / 2) > _MAINS_WIDTH
    return keep


def slice_likeness(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """Step 1: give the share of each window's fast activity that repeats by slices.

    ``windows`` has shape (..., times) and is about a second long; the result has lags
    for times. Any narrow band looks periodic, so the score holds only as far as the
    rest of the spectrum repeats at the same lag. Mains, a rhythm, a pulse artifact
    and a flat line score low.
    """
    n_times = windows.shape[-1]
    first, last = (round(lag * sfreq * FINE) for lag in _SLICE_LAGS)
    if n_times * FINE < 2 * last:
        return np.zeros((*windows.shape[:-1], 1))
    n_fft = fft.next_fast_len(n_times + last // FINE, real=True)
    taper = np.hanning(n_times)
    centred = windows - windows.mean(axis=-1, keepdims=True)
    power = np.abs(fft.rfft(centred * taper, n_fft)) ** 2
    with_mains = power[..., round(_LOWEST * n_fft / sfreq) :].sum(-1, keepdims=True)
    power *= scanner_band(n_fft, sfreq)
    total = power.sum(axis=-1, keepdims=True)
    total[total <= tuned.LEAKAGE * with_mains] = np.inf
    power = (power / total).astype("f4")
    spectra = np.array([power, power * _off_tallest(power, sfreq / n_fft)])
    repeats = fft.irfft(spectra, FINE * n_fft)[..., first:last] * (FINE * n_fft / 2)
    of_taper = fft.irfft(np.abs(fft.rfft(taper, n_fft)) ** 2, FINE * n_fft)
    whole, others = repeats / (of_taper[first:last] / of_taper[0]).astype("f4")
    others /= np.maximum(spectra[1].sum(axis=-1, keepdims=True), tuned.OTHER_LINES)
    share = np.minimum(whole, others + tuned.OTHERS_ALLOWANCE)
    fast = power[..., round(_FAST * n_fft / sfreq) :].sum(axis=-1, keepdims=True)
    return np.clip(share, 0, 1) * (fast > tuned.FAST_SHARE)


def _off_tallest(power: np.ndarray, resolution: float) -> np.ndarray:
    """Flag the bins that are not part of each spectrum's tallest line."""
    apart = np.abs(np.arange(power.shape[-1]) - power.argmax(axis=-1)[..., None])
    return apart * resolution > _LINE_WIDTH


def is_fast(signal: np.ndarray, sfreq: float) -> bool:
    """Step 2: tell whether most of the power is too fast for the heart or brain."""
    power = np.abs(fft.rfft(signal * np.hanning(len(signal)))) ** 2
    fast = fft.rfftfreq(len(signal), 1 / sfreq) > _FAST
    return bool(power[fast & scanner_band(len(signal), sfreq)].sum() > power.sum() / 2)


def likeness(first: np.ndarray, second: np.ndarray, lag: float, sfreq: float) -> float:
    """Step 4: correlate the fast activity under two slopes, the second ``lag`` late.

    As for slices, the tallest line is not enough.
    """
    cycles = fft.rfftfreq(len(first))
    keep = scanner_band(len(first), sfreq)
    slope = np.sin(2 * np.pi * np.clip(cycles, _LOWEST / sfreq, 0.25))
    a, b = fft.rfft(np.array([first, second]) * np.hanning(len(first))) * keep / slope
    shared = (a.conj() * b * np.exp(2j * np.pi * cycles * lag)).real
    power = np.abs([a, b]) ** 2
    others = _off_tallest(power[0], sfreq / len(first))
    if not (scale := np.sqrt(power[:, others].sum(axis=1).prod())):
        return 0.0
    whole = shared.sum() / np.sqrt(power.sum(axis=1).prod())
    return float(min(whole, shared[others].sum() / scale + tuned.OTHERS_ALLOWANCE))


class Matcher:
    """Finds a template again in ``signal``, to a fraction of a sample."""

    def __init__(self, signal: np.ndarray, template: np.ndarray, reach: int) -> None:
        self._signal, self.length, self._reach = signal, len(template), reach
        self._taper = tukey(self.length, 0.1)
        self._n_fft = fft.next_fast_len(self.length + reach, real=True)
        self._spectrum = fft.rfft(template * self._taper, self._n_fft).conj()
        self._omega = 2 * np.pi * fft.rfftfreq(self._n_fft)
        self.energy = float(np.linalg.norm(self._spectrum) ** 2)

    def volume_at(self, place: float) -> np.ndarray:
        """Give a template's length of the signal, from the sample nearest ``place``."""
        return cut(self._signal, round(place), round(place) + self.length)

    def match(self, near: float) -> tuple[float, float]:
        """Step 4: give the best correlation (0 at another size), and its place."""
        spectrum = fft.rfft(self.volume_at(near) * self._taper, self._n_fft)
        cross = spectrum * self._spectrum
        steps = np.arange(-self._reach * FINE, self._reach * FINE + 1)
        lag = steps[fft.irfft(cross, FINE * self._n_fft)[steps].argmax()] / FINE
        for _ in range(2):  # Newton's method, from within an eighth of a sample
            turned = cross * np.exp(1j * self._omega * lag)
            if (curvature := turned.real @ self._omega**2) <= 0:
                return 0.0, near
            lag -= np.clip(turned.imag @ self._omega / curvature, -1 / FINE, 1 / FINE)
        shared, (least, most) = turned.real.sum(), tuned.VOLUME_GAINS
        scale = np.sqrt(self.energy) * np.linalg.norm(spectrum)
        return shared / scale * (least < shared / self.energy < most), round(near) + lag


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
