"""Work at a low sampling rate, and bring the result back."""

import numpy as np
from scipy import signal

_WINDOW = ("kaiser", 7.0)  # errors 70 dB down, below three quarters of Nyquist


def decimate(data: np.ndarray, factor: int) -> np.ndarray:
    """Keep every ``factor``-th sample, from the first, without aliasing."""
    if factor == 1:
        return data
    data = data - data[..., :1]  # an offset would ripple through the filter
    return signal.resample_poly(data, 1, factor, -1, _WINDOW, "antireflect")


def interpolate(data: np.ndarray, factor: int, n_times: int) -> np.ndarray:
    """Undo :func:`decimate`, giving ``n_times`` samples."""
    if factor > 1:
        data = signal.resample_poly(data, factor, 1, -1, _WINDOW, "antireflect")
    return data[..., :n_times]


def band_pass(
    data: np.ndarray, sfreq: float, low: float, high: float | None = None
) -> np.ndarray:
    """Filter with no delay. An upper edge beyond the data's reach is left out."""
    if high is None or high >= 0.45 * sfreq:
        sos = signal.butter(2, low, "highpass", fs=sfreq, output="sos")
    else:
        sos = signal.butter(2, (low, high), "bandpass", fs=sfreq, output="sos")
    pad = min(data.shape[-1] - 1, round(sfreq / low))
    return signal.sosfiltfilt(sos, data, padtype="even", padlen=pad)
