"""What no template can remove: clipping, pauses, and the ringing at a run's ends."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from .. import tuned

_LEAST_CLIPPED = 4  # samples at the very same extreme; chance gives one or two
_NEAR = 2e-3  # of the range


class Rails:
    """Counts, piece by piece, how often each channel is at its lowest and highest."""

    def __init__(self, n_channels: int) -> None:
        self._ends = np.outer([1, -1], np.full(n_channels, np.inf))
        self._counts = np.zeros((2, n_channels), int)

    def see(self, data: np.ndarray) -> None:
        """Take in the next samples."""
        extremes = np.minimum, np.maximum
        for extreme, ends, counts in zip(
            extremes, self._ends, self._counts, strict=True
        ):
            own = extreme.reduce(data, axis=1)
            for row in np.flatnonzero(extreme(own, ends) == own):
                counts[row] *= own[row] == ends[row]
                counts[row] += np.count_nonzero(data[row] == own[row])
                ends[row] = own[row]

    def suspects(self) -> np.ndarray:
        """Flag the channels in which :func:`clipped_samples` may find any."""
        often = self._counts.max(axis=0) >= _LEAST_CLIPPED
        return often & (self._ends[0] < self._ends[1])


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


def bridge_pauses(signal: np.ndarray, paused: np.ndarray, reach: int) -> None:
    """Step 13: draw a line through pauses and ``reach`` beyond, once more.

    The reader's line joined two samples of artifact, which is now gone around it.
    """
    paused = maximum_filter1d(paused, 2 * reach + 1)
    if len(recorded := np.flatnonzero(~paused)):
        signal[paused] = np.interp(np.flatnonzero(paused), recorded, signal[recorded])


def bridge_ringing(signal: np.ndarray, zone: slice, usual: slice, lag: int) -> None:
    """Step 13: replace what rings in ``zone`` of one channel by a smooth step.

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
