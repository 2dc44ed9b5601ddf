"""Step 14: resampling a signal that arrives in pieces and is too long to hold."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from scipy import fft
from scipy.special import erfc

# The gain falls from 1 to 0 between 0.9 and 1 of the lower Nyquist frequency.
_EDGE_CENTRE, _EDGE_WIDTH = 0.95, 0.014
_RINGING = 192  # samples at the lower rate, after which that edge's response is 1e-8
# Larger inputs are transformed in single precision, which is twice as fast.
_SINGLE_VALUES = 1e7
_ROWS = 8  # transformed together, which fills the processor's vector registers
_BLOCK = 16  # margins in a block: more wastes less on overlap, fewer fits the cache


def resample_pieces(
    pieces: Iterable[np.ndarray], ratio: float, out: np.ndarray, stim: np.ndarray
) -> None:
    """Fill ``out`` (channels, times) with consecutive pieces at ``ratio`` their rate.

    The first samples of input and output coincide. Rows ``stim`` are not filtered:
    each new sample takes the first value that is not zero among those it replaces.
    """
    up, down = Fraction(ratio).limit_denominator(50_000).as_integer_ratio()
    units = -(-_RINGING // min(up, down))
    margin = units * down
    size = down * fft.next_fast_len(max(3, _BLOCK * _RINGING // min(up, down)), True)
    new_size, new_margin = size // down * up, units * up
    n_bins = min(size, new_size) // 2 + 1
    edge = (np.arange(n_bins) * 2 / min(size, new_size) - _EDGE_CENTRE) / _EDGE_WIDTH
    gain = erfc(edge) / 2 * up / down
    block = np.empty((len(out), size))
    dtype = np.float32 if out.size / ratio > _SINGLE_VALUES else np.float64
    gain, work = gain.astype(dtype), np.empty((_ROWS, size), dtype)
    held, written = margin, 0

    def flush() -> None:
        nonlocal written
        if not written:
            block[:, :margin] = _mirrored(block[:, margin:held], margin)[:, ::-1]
        if held < size:
            block[:, held:] = _mirrored(block[:, held - 1 :: -1], size - held)
        part = out[:, written : written + new_size - 2 * new_margin]
        for first in range(0, len(out), _ROWS):
            rows = slice(first, first + _ROWS)
            level = block[rows, margin, None]  # an offset would use up the precision
            varying = np.subtract(block[rows], level, out=work[: len(level)])
            whole = fft.irfft(fft.rfft(varying)[:, :n_bins] * gain, new_size)
            part[rows] = level + whole[:, new_margin : new_margin + part.shape[1]]
        for row in stim:
            edges = np.arange(part.shape[1] + 1) * down // up
            part[row] = _first_codes(block[row, margin:held], edges)
        written += part.shape[1]
        block[:, : 2 * margin] = block[:, -2 * margin :]

    for piece in pieces:
        while piece.shape[1]:
            count = min(piece.shape[1], size - held)
            block[:, held : held + count] = piece[:, :count]
            piece, held = piece[:, count:], held + count
            if held == size:
                flush()
                held = 2 * margin
    while written < out.shape[1]:
        flush()
        held = max(held - size + 2 * margin, margin + 1)


def _mirrored(data: np.ndarray, count: int) -> np.ndarray:
    """Continue data beyond their first sample, nearest first, with no step or kink."""
    inward = np.minimum(np.arange(1, count + 1), data.shape[1] - 1)
    return 2 * data[:, :1] - data[:, inward]


def _first_codes(codes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Give the first value that is not zero between each pair of edges."""
    starts = np.minimum(edges[:-1], len(codes) - 1)
    coded = np.r_[np.flatnonzero(codes), edges[-1] + len(codes)]
    following = coded[np.searchsorted(coded, starts)]
    return codes[np.where(following < edges[1:], following, starts)]
