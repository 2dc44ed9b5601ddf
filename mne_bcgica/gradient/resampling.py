"""Step 15: resampling a signal that arrives in pieces and is too long to hold."""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import fft
from scipy.signal import firwin
from scipy.special import erfc

# The gain falls from 1 to 0 between 0.9 and 1 of the lower Nyquist frequency.
_EDGE_CENTRE, _EDGE_WIDTH = 0.95, 0.014
_RINGING = 192  # samples at the lower rate, after which that edge's response is 1e-8
# Larger inputs are transformed in single precision, which is twice as fast.
_SINGLE_VALUES = 1e7
_ROWS = 8  # transformed together, which fills the processor's vector registers
_BLOCK = 16  # margins in a block: more wastes less on overlap, fewer fits the cache
# Slow samples to each side, in which a Kaiser window falls by 95 dB over an octave.
DECIMATION_REACH = 12


def decimate_inner(data: np.ndarray, factor: int) -> np.ndarray:
    """Keep every ``factor``-th sample, giving up ``DECIMATION_REACH`` at each end.

    It is flat up to half the new Nyquist frequency, and lets nothing alias. The
    filter of ``numerics.resampling`` would: it is only 6 dB down at that frequency,
    and the artifact is ten thousand times what may be left of it.
    """
    hop, count = DECIMATION_REACH * factor, data.shape[1] // factor
    n_hops = -(-count // DECIMATION_REACH)
    if short := n_hops * hop - data.shape[1]:
        data = np.pad(data, ((0, 0), (0, short)))
    hops, taps = data.reshape(len(data), n_hops, hop), _polyphase(factor)
    out = hops[:, :-2] @ taps[0]
    out += hops[:, 1:-1] @ taps[1]
    out += hops[:, 2:] @ taps[2]
    return out.reshape(len(data), -1)[:, : count - 2 * DECIMATION_REACH]


@cache
def _polyphase(factor: int) -> np.ndarray:
    """Give the matrices that take three hops of input to the middle one's output."""
    hop = DECIMATION_REACH * factor
    taps = np.r_[firwin(2 * hop + 1, 0.75 / factor, window=("kaiser", 9.4)), [0] * hop]
    offsets = np.arange(3 * hop)[:, None] - np.arange(0, hop, factor)
    return taps[offsets].reshape(3, hop, -1)


def resample_pieces(
    pieces: Iterable[np.ndarray], ratio: float, out: np.ndarray
) -> None:
    """Fill ``out`` (channels, times) with consecutive pieces at ``ratio`` their rate.

    The first samples of input and output coincide.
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
