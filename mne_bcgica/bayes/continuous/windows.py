"""Overlapping windows whose weights add up to one at every sample."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Window:
    """Samples that are worked on together, and those among them that are used."""

    start: int
    stop: int
    core: slice  # counted from ``start``
    weights: np.ndarray  # of the core

    @property
    def used(self) -> slice:
        """The core, counted like ``start``."""
        return slice(self.start + self.core.start, self.start + self.core.stop)


def cover(start: int, stop: int, longest: int, margin: int, fade: int) -> list[Window]:
    """Cover a span with equally long windows.

    Where two meet, each has ``margin`` samples that are not used, since the smoother
    knows less there, and one gives way to the other over ``fade`` samples.
    """
    total, overlap = stop - start, 2 * margin + fade
    count = max(-(-(total - overlap) // (longest - overlap)), 1)
    length = -(-(total + (count - 1) * overlap) // count)
    firsts = np.linspace(0, total - length, count).round().astype(int).tolist()
    rise = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / max(fade, 1)) ** 2
    windows = []
    for i, first in enumerate(firsts):
        begin = margin if i else 0
        end = firsts[i + 1] + margin + fade - first if i + 1 < count else length
        weights = np.ones(end - begin)
        if i:
            weights[:fade] = rise
        if i + 1 < count:
            weights[len(weights) - fade :] = 1 - rise
        windows.append(
            Window(start + first, start + first + length, slice(begin, end), weights)
        )
    return windows
