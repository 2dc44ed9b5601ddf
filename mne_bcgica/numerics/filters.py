"""The band-pass filter that the methods look at their data through."""

from functools import lru_cache

import numpy as np
from scipy import signal

HIGHEST_EDGE = 0.45  # of the sampling rate; nearer to Nyquist a filter rings for long


def band_pass(
    data: np.ndarray, sfreq: float, low: float, high: float = np.inf, pad: str = "even"
) -> np.ndarray:
    """Filter with no delay. An upper edge beyond the data's reach is left out.

    ``pad="odd"`` continues a trend past the ends, and ``"even"`` keeps the level.
    """
    sos = _design(float(sfreq), float(low), float(high))
    length = min(data.shape[-1] - 1, round(sfreq / low))
    # Without its first value, a flat channel gives zeros and not rounding noise.
    return signal.sosfiltfilt(sos, data - data[..., :1], padtype=pad, padlen=length)


@lru_cache(64)  # on a short trial the design takes longer than the filter
def _design(sfreq: float, low: float, high: float) -> np.ndarray:
    top = HIGHEST_EDGE * sfreq
    band = ((low, high), "bandpass") if high < top else (min(low, top), "highpass")
    return signal.butter(2, *band, fs=sfreq, output="sos")
