"""What no template can remove: clipping, and the ringing at the ends of a run."""

import numpy as np

_LEAST_CLIPPED = 4  # samples at the very same extreme; chance gives one or two
_RINGING = 2.0  # times the steepest slopes of the corrected data nearby


def clipped_samples(signal: np.ndarray) -> np.ndarray:
    """Give the samples of one channel that sit at the end of the amplifier's range."""
    low, high = signal.min(), signal.max()
    close = 1e-4 * (high - low)
    found = [np.array([], int)]
    if close > 0:
        for rail, near in ((low, signal < low + close), (high, signal > high - close)):
            if np.count_nonzero(near) < _LEAST_CLIPPED:
                continue
            samples = np.flatnonzero(near)
            at_rail = samples[signal[samples] == rail]
            # The peaks of an artifact that is not clipped thin out towards the top.
            piled_up = len(at_rail) >= max(_LEAST_CLIPPED, len(samples) / 2)
            if piled_up and (
                (np.diff(at_rail) == 1).any()
                or len(at_rail)
                > 2 * _count_within(signal, rail, 20 * close) - 2 * len(at_rail)
                > 0
            ):
                found.append(at_rail)
    return np.sort(np.concatenate(found))


def _count_within(signal: np.ndarray, value: float, distance: float) -> int:
    return int(np.count_nonzero(np.abs(signal - value) < distance))


def merge_samples(samples: np.ndarray, apart: int, pad: int) -> np.ndarray:
    """Give (start, stop) rows around groups of sorted samples less than ``apart``."""
    if not len(samples):
        return np.empty((0, 2), int)
    breaks = np.flatnonzero(np.diff(samples) > apart)
    return np.c_[
        samples[np.r_[0, breaks + 1]] - pad, samples[np.r_[breaks, -1]] + 1 + pad
    ]


def merge_spans(spans: np.ndarray) -> np.ndarray:
    """Join the (start, stop) rows that touch or overlap."""
    starts, stops = np.sort(spans, axis=0).T
    breaks = np.flatnonzero(starts[1:] > stops[:-1])
    return np.c_[starts[np.r_[0, breaks + 1]], stops[np.r_[breaks, -1]]]


def bridge_ringing(signal: np.ndarray, zone: slice, usual: slice, lag: int) -> None:
    """Replace what rings in ``zone`` of one corrected channel by a straight line.

    The first gradients of a run meet a filter at rest, and the last leave it ringing,
    so for some milliseconds the artifact is unlike that of any other volume.
    """
    calm, edge = signal[usual], signal[zone]
    if min(len(calm), len(edge)) <= 2 * lag:
        return
    limit = _RINGING * np.quantile(np.abs(calm[lag:] - calm[:-lag]), 0.995)
    steep = np.flatnonzero(np.abs(edge[lag:] - edge[:-lag]) > limit)
    if len(steep):
        first, last = max(steep[0] - lag, 0), min(steep[-1] + 2 * lag, len(edge) - 1)
        edge[first : last + 1] = np.linspace(edge[first], edge[last], last - first + 1)
