"""Keep strong spectral lines, such as mains or a pump's, out of the mean beat.

A line leaves a trace in any average. Cut off at each beat's ends, that trace spreads
over all frequencies, and would be subtracted from the EEG's own bands.
"""

import numpy as np
from scipy import ndimage, signal

_LOWEST = 20.0  # Hz; below this a steady heart has strong lines of its own
_WIDTH = 3.0  # Hz, of a notch
_MOST_LINES = 6
# Tuned on mb.simulation: over the 10 Hz around, and over the mean below _LOWEST.
_PROMINENCE, _STRENGTH = 30.0, 2.0


def without_lines(data: np.ndarray, leading: np.ndarray, sfreq: float) -> np.ndarray:
    """Notch out of ``data`` the lines that dominate its ``leading`` directions."""
    length = round(2 * sfreq)  # bins of 0.5 Hz
    frames = leading[:, : leading.shape[1] // length * length].reshape(-1, length)
    power = (np.abs(np.fft.rfft(frames * np.hanning(length))) ** 2).sum(axis=0)
    freqs = np.fft.rfftfreq(length, 1 / sfreq)
    floor = _PROMINENCE * ndimage.median_filter(power, 21, mode="mirror")
    floor = np.maximum(floor, _STRENGTH * power[freqs < _LOWEST].mean())
    peaks = signal.find_peaks(power * (freqs > _LOWEST - 1), floor)[0]
    peaks = peaks[freqs[peaks] >= _LOWEST]
    for peak in peaks[np.argsort(-power[peaks])][:_MOST_LINES]:
        near = slice(peak - 2, peak + 3)
        line = np.average(freqs[near], weights=power[near])
        notch = signal.iirnotch(line, line / _WIDTH, sfreq)
        data = signal.filtfilt(*notch, data).astype(data.dtype, order="F")
    return data
