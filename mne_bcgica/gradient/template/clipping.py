"""What no template can remove: clipping, and the ringing at the ends of a run."""

import numpy as np

_LEAST_CLIPPED = 4  # samples at the very same extreme; chance gives one or two
_NEAR = 2e-3  # of the range
_RINGING = 2.0  # times the steepest slopes of the corrected data nearby


def clipped_samples(signal: np.ndarray) -> np.ndarray:
    """Give the samples of one channel that sit at the end of the amplifier's range."""
    low, high = signal.min(), signal.max()
    found = [np.array([], int)]
    for rail in (low, high) if low < high else ():
        at_rail = signal == rail
        if np.count_nonzero(at_rail) < _LEAST_CLIPPED:
            continue
        # Peaks that are merely rounded thin out towards the top; clipped ones pile up.
        samples = np.flatnonzero(at_rail)
        near = np.count_nonzero(np.abs(signal - rail) < _NEAR * (high - low)) - len(
            samples
        )
        # With no noise at all, the top of an artifact is the same in every volume.
        if len(samples) > near and (near or (np.diff(samples) == 1).any()):
            found.append(samples)
    return np.sort(np.concatenate(found))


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
    """Replace what rings in ``zone`` of one corrected channel by a smooth step.

    The first gradients of a run meet a filter at rest, and the last leave it ringing,
    so for some milliseconds the artifact is unlike that of any other volume.
    """
    calm, edge = signal[usual], signal[zone]
    if min(len(calm), len(edge)) <= 2 * lag:
        return
    limit = _RINGING * np.quantile(np.abs(calm[lag:] - calm[:-lag]), 0.995)
    steep = np.flatnonzero(np.abs(edge[lag:] - edge[:-lag]) > limit)
    at_limits = [zone.start == 0, zone.stop == len(signal)]
    if len(steep):
        first, last = max(steep[0] - lag, 0), min(steep[-1] + 2 * lag, len(edge) - 1)
        ends = edge[[first, last]]
        # An end that still rings has nothing beyond it to go by.
        ringing = (
            np.array([steep[0] == 0, steep[-1] == len(edge) - lag - 1]) & at_limits
        )
        ends = np.where(ringing, ends[::-1], ends)
        through = np.sin(np.linspace(0, np.pi / 2, last - first + 1)) ** 2
        edge[first : last + 1] = ends[0] + (ends[1] - ends[0]) * through
