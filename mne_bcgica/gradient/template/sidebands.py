"""What a template leaves when the leads move within a volume.

Breathing and the pulse rock the leads, which modulates each line of the artifact
and gives it sidebands. They are removed by a Wiener filter that acts nowhere else.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

_SEGMENT_SECONDS = 4.0
_FIRST_LOOK = 7  # segments that decide whether a channel needs the filter
_SIDEBAND = 3.0  # Hz on each side of a line
_FLOOR_WIDTH = 12.0  # Hz
_LINE = 300.0  # height of a line of the artifact over the floor, in power
_N_TALLEST = 5
_HEADROOM = 30.0  # how far a line's modulation may exceed that of the tallest lines
_DEEPEST = 0.05  # modulation, in power; anything more is not a sideband
_WORTHWHILE = 0.01  # share of the power from the first line upwards


def remove_sidebands(
    signal: np.ndarray, artifact: np.ndarray, valid: np.ndarray, sfreq: float
) -> None:
    """Filter one corrected channel in place, if its ``artifact`` left sidebands."""
    length = fft.next_fast_len(round(_SEGMENT_SECONDS * sfreq), real=True)
    firsts = np.arange(0, len(signal) - length + 1, length // 2)
    firsts = firsts[[valid[first : first + length].all() for first in firsts]]
    if len(firsts) < _FIRST_LOOK:
        return
    few = firsts[np.linspace(0, len(firsts) - 1, _FIRST_LOOK).astype(int)]
    for chosen in (few, firsts):
        lines = _power(artifact, chosen[2::6], length, artifact.dtype)
        gains = _gains(
            _power(signal, chosen, length, artifact.dtype), lines, length / sfreq
        )
        if not gains.any():
            return

    # Filtering the slope lets spoilt samples be left out without making a step.
    slope = np.diff(signal, prepend=signal[0]) * (valid & np.roll(valid, 1))
    n_fft = fft.next_fast_len(len(signal) + length, real=True)
    freqs = fft.rfftfreq(n_fft)
    response = np.interp(freqs, fft.rfftfreq(length), gains)
    acting = np.flatnonzero(response)
    spectrum = fft.rfft(slope, n_fft) * response
    spectrum[acting] /= 1 - np.exp(-2j * np.pi * freqs[acting])
    signal -= fft.irfft(spectrum, n_fft)[: len(signal)]


def _power(
    signal: np.ndarray, firsts: np.ndarray, length: int, dtype: np.dtype
) -> np.ndarray:
    segments = np.array([signal[first : first + length] for first in firsts], dtype)
    segments -= segments.mean(axis=1, keepdims=True)
    segments *= _taper(length, dtype)
    spectra = fft.rfft(segments)
    return (spectra.real**2 + spectra.imag**2).mean(axis=0).astype(float)


@lru_cache(maxsize=1)
def _taper(length: int, dtype: np.dtype) -> np.ndarray:
    return np.hanning(length).astype(dtype)


def _gains(left: np.ndarray, lines: np.ndarray, bins_per_hz: float) -> np.ndarray:
    """Give the share of each bin of the spectrum ``left`` that is sideband.

    Movement modulates all lines. So a peak at one line alone is taken for a rhythm
    of the brain, and is kept.
    """
    gains = np.zeros(len(left))
    reach = round(_SIDEBAND * bins_per_hz)
    # The taper makes neighbouring bins alike, so every other one is enough.
    width = 2 * round(_FLOOR_WIDTH * bins_per_hz / 4) + 1
    floor = median_filter(left[::2], width, mode="mirror").repeat(2)[: len(left)]
    peaks = find_peaks(lines, height=_LINE * floor, distance=2 * reach + 1)[0]
    peaks = peaks[(peaks > 2 * reach) & (peaks < len(left) - reach)]
    if len(peaks) < 3:
        return gains
    bands = peaks[:, None] + np.arange(-reach, reach + 1)
    excess = np.where(left > 2 * floor, left - floor, 0)[bands]
    height = lines[bands].sum(axis=1)
    depth = excess.sum(axis=1) / height
    most = min(_HEADROOM * np.median(depth[np.argsort(height)[-_N_TALLEST:]]), _DEEPEST)
    excess *= np.minimum(most / np.maximum(depth, 1e-300), 1)[:, None]
    if excess.sum() > _WORTHWHILE * left[bands[0, 0] :].sum():
        gains[bands] = excess / np.maximum(left[bands], 1e-300)
    return gains
