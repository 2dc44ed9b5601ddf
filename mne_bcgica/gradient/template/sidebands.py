"""Step 12: what a template leaves when the leads move within a volume.

Breathing and the pulse rock the leads, which modulates each line of the artifact
and gives it sidebands. They are removed by a Wiener filter that acts nowhere else.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from .. import tuned
from .segments import power_of

_SEGMENT_SECONDS = 4.0
_FIRST_LOOK = 7  # segments that decide whether a channel needs the filter
_FLOOR_WIDTH = 12.0  # Hz
_N_TALLEST = 5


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
    taper = np.hanning(length).astype(artifact.dtype)
    for chosen in (few, firsts):
        lines = _welch(artifact, chosen[2::6], taper)  # noiseless, so a few will do
        gains = _gains(_welch(signal, chosen, taper), lines, length / sfreq)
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


def _welch(signal: np.ndarray, firsts: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Give the mean periodogram of chosen segments, in the precision of ``taper``."""
    segments = np.array([signal[i : i + len(taper)] for i in firsts], taper.dtype)
    segments -= segments.mean(axis=1, keepdims=True)
    segments *= taper
    return power_of(fft.rfft(segments)).mean(axis=0).astype(float)


def _gains(left: np.ndarray, lines: np.ndarray, bins_per_hz: float) -> np.ndarray:
    """Give the share of each bin of the spectrum ``left`` that is sideband.

    Movement modulates all lines. So a peak at one line alone is taken for a rhythm
    of the brain, and is kept.
    """
    gains = np.zeros(len(left))
    reach = round(tuned.SIDEBAND * bins_per_hz)
    # The taper makes neighbouring bins alike, so every other one is enough.
    width = 2 * round(_FLOOR_WIDTH * bins_per_hz / 4) + 1
    floor = median_filter(left[::2], width, mode="mirror").repeat(2)[: len(left)]
    peaks = find_peaks(lines, tuned.LINE_HEIGHT * floor, distance=2 * reach + 1)[0]
    peaks = peaks[(peaks > 2 * reach) & (peaks < len(left) - reach)]
    if len(peaks) < 3:
        return gains
    bands = peaks[:, None] + np.arange(-reach, reach + 1)
    excess = np.where(left > 2 * floor, left - floor, 0)[bands]
    height = lines[bands].sum(axis=1)
    depth = excess.sum(axis=1) / height
    usual = np.median(depth[np.argsort(height)[-_N_TALLEST:]])
    most = min(tuned.DEPTH_MARGIN * usual, tuned.DEEPEST)
    excess *= np.minimum(most / np.maximum(depth, 1e-300), 1)[:, None]
    if excess.sum() > tuned.WORTHWHILE * left[bands[0, 0] :].sum():
        gains[bands] = excess / np.maximum(left[bands], 1e-300)
    return gains
