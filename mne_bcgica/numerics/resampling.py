"""Work at a low sampling rate, and bring the result back.

Both directions filter block by block with one matrix product. That gives what
``scipy.signal.resample_poly`` gives, several times as fast.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

WINDOW = ("kaiser", 7.0)  # errors 70 dB down, below three quarters of Nyquist
_REACH = 10  # slow samples that the filter looks to each side
_BLOCK = 40  # slow samples
_CACHE = 2**17  # values filtered at a time


def decimate(data: np.ndarray, factor: int) -> np.ndarray:
    """Keep every ``factor``-th sample, from the first, without aliasing."""
    if factor == 1:
        return data
    length = -(-data.shape[-1] // factor)
    return _by_blocks(data, _down(factor), _BLOCK * factor, _REACH * factor, length)


def interpolate(data: np.ndarray, factor: int, n_times: int) -> np.ndarray:
    """Undo :func:`decimate`, giving ``n_times`` samples."""
    if factor == 1:
        return data[..., :n_times]
    return _by_blocks(data, _up(factor), _BLOCK, _REACH, n_times)


def _taps(offsets: np.ndarray, factor: int) -> np.ndarray:
    """Read the low-pass filter at offsets from its centre, in fast samples."""
    taps = signal.firwin(2 * _REACH * factor + 1, 1 / factor, window=WINDOW)
    return np.pad(taps, 1).take(offsets + _REACH * factor + 1, mode="clip")


@cache
def _down(factor: int) -> np.ndarray:
    fast = np.arange(-_REACH * factor, (_BLOCK + _REACH) * factor)
    return _taps(fast[:, None] - factor * np.arange(_BLOCK), factor)


@cache
def _up(factor: int) -> np.ndarray:
    slow = np.arange(-_REACH, _BLOCK + _REACH)
    return factor * _taps(factor * slow[:, None] - np.arange(_BLOCK * factor), factor)


def _by_blocks(
    data: np.ndarray, matrix: np.ndarray, hop: int, reach: int, length: int
) -> np.ndarray:
    count = -(-length // matrix.shape[1])
    rows = data.reshape(-1, data.shape[-1])
    out = np.empty((len(rows), count, matrix.shape[1]))
    pad = ((0, 0), (reach, count * hop + reach - data.shape[-1]))
    step = max(1, _CACHE // data.shape[-1])
    for first in range(0, len(rows), step):
        padded = np.pad(rows[first : first + step], pad, "reflect", reflect_type="odd")
        blocks = sliding_window_view(padded, len(matrix), axis=1)[:, ::hop]
        np.matmul(np.ascontiguousarray(blocks), matrix, out=out[first : first + step])
    return out.reshape(*data.shape[:-1], count * matrix.shape[1])[..., :length]
