"""What no template can remove: clipping, and the ringing at the ends of a run."""

import numpy as np

from .. import tuned

_LEAST_CLIPPED = 4  # samples at the very same extreme; chance gives one or two
_NEAR = 2e-3  # of the range


def clipped_samples(signal: np.ndarray) -> np.ndarray:
    """Step 7: give one channel's samples at the end of the amplifier's range."""
    low, high = signal.min(), signal.max()
    found = [np.array([], int)]
    for rail in (low, high) if low < high else ():
        at_rail = signal == rail
        if np.count_nonzero(at_rail) < _LEAST_CLIPPED:
            continue
        # Peaks that are merely rounded thin out towards the top; clipped ones pile up.
        samples = np.flatnonzero(at_rail)
        close = np.abs(signal - rail) < _NEAR * (high - low)
        near = np.count_nonzero(close) - len(samples)
        # With no noise at all, the top of an artifact is the same in every volume.
        if len(samples) > near and (near or (np.diff(samples) == 1).any()):
            found.append(samples)
    return np.sort(np.concatenate(found))


def bridge_ringing(signal: np.ndarray, zone: slice, usual: slice, lag: int) -> None:
    """Step 12: replace what rings in ``zone`` of one channel by a smooth step.

    The first gradients of a run meet a filter at rest, and the last leave it ringing,
    so for some milliseconds the artifact is unlike that of any other volume.
    """
    nearby, edge = signal[usual], signal[zone]
    if min(len(nearby), len(edge)) <= 2 * lag:
        return
    limit = tuned.RINGING * np.quantile(np.abs(nearby[lag:] - nearby[:-lag]), 0.995)
    steep = np.flatnonzero(np.abs(edge[lag:] - edge[:-lag]) > limit)
    at_limits = [zone.start == 0, zone.stop == len(signal)]
    if len(steep):
        first, last = max(steep[0] - lag, 0), min(steep[-1] + 2 * lag, len(edge) - 1)
        ends = edge[[first, last]]
        # An end that still rings has nothing beyond it to go by.
        at_ends = np.array([steep[0] == 0, steep[-1] == len(edge) - lag - 1])
        ends = np.where(at_ends & at_limits, ends[::-1], ends)
        through = np.sin(np.linspace(0, np.pi / 2, last - first + 1)) ** 2
        edge[first : last + 1] = ends[0] + (ends[1] - ends[0]) * through
