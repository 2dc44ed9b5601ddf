"""Step 15: trigger channels, which are resampled code by code and never filtered."""

import numpy as np

from . import tuned

_MOST_STEPS = 1_000_000  # of one channel; more than any experiment has events
_FIRST_LOOK = 1000  # steps, after which a channel must look like codes to be followed
_SETTLING = 0.001  # s within which the bits of one code arrive
_LATEST = 0.02  # s by which a code may wait for room, or else it is dropped


class Steps:
    """Where one channel changes its value, as long as it may hold trigger codes.

    A ``declared`` channel is known to be a trigger. Others must show it.
    """

    def __init__(self, declared: bool, n_times: int, sfreq: float) -> None:
        self.declared, self._n_times, self._sfreq = declared, n_times, sfreq
        self.followed, self._seen, self._count, self._look = True, 0, 0, _FIRST_LOOK
        self._samples: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    def see(self, first: int, signal: np.ndarray) -> None:
        """Take in the samples from ``first`` on, which may overlap earlier ones."""
        if not self.followed or not len(signal := signal[self._seen - first :]):
            return
        last = self._values[-1][-1] if self._values else np.nan
        if len(at := np.flatnonzero(signal != np.r_[last, signal[:-1]])):
            self._samples.append(self._seen + at)
            self._values.append(signal[at])
        self._seen, self._count = self._seen + len(signal), self._count + len(at)
        if self._count > self._look:
            self._look *= 2
            if self._count > _MOST_STEPS or not self.is_coded():
                self.followed, self._samples, self._values = False, [], []

    def is_coded(self) -> bool:
        """Tell whether the channel has held codes so far, or been flat."""
        if not self.followed or not self._count:
            return False
        n_times = self._n_times if self.declared else self._seen
        if self._count - 1 > tuned.MOST_CHANGING * n_times:
            return False
        levels, visits = np.unique(np.concatenate(self._values), return_counts=True)
        if self.declared:
            return bool(np.isfinite(levels).all())
        # A coarsely rounded signal also has few levels, but no idle one, and hurries.
        dwell = np.median(np.diff(np.concatenate([*self._samples, [self._seen]])))
        idles = visits.max() > tuned.IDLE_VISITS * self._count
        slow = dwell >= tuned.LEAST_DWELL * self._sfreq
        return len(levels) <= tuned.MOST_LEVELS and bool(idles or slow)

    def resample(self, ratio: float, out: np.ndarray) -> tuple[int, int]:
        """Fill ``out``; give how many values were lost, and how many come late.

        Each value gets a sample at least, the one that it begins in if that is free.
        """
        samples, values = np.concatenate(self._samples), np.concatenate(self._values)
        dwell = np.diff(samples, append=self._seen)
        levels, level = np.unique(values, return_inverse=True)
        idle = values == levels[np.bincount(level, dwell).argmax()]
        keep = idle | ~_in_passing(values, dwell < max(2, _SETTLING * self._sfreq))
        samples, values, idle = samples[keep], values[keep], idle[keep]
        due = np.minimum(np.ceil((samples + 1) * ratio) - 1, np.ceil(samples * ratio))
        due[0] = 0
        places = _queue(due.astype(int), max(2, _LATEST * self._sfreq * ratio))
        # What waits beyond the end moves the last values forward instead.
        held = np.flatnonzero(places >= 0)[: len(out)]
        starts = np.minimum(places[held], np.arange(len(out) - len(held), len(out)))
        out[:] = values[held].repeat(np.diff(starts, append=len(out)))
        late = (np.abs(starts - due[held]) > 1) & ~idle[held]
        return len(values) - len(held), int(late.sum())


def _in_passing(values: np.ndarray, brief: np.ndarray) -> np.ndarray:
    """Flag the brief values whose bits lie between those of two lasting ones."""
    lasting = np.flatnonzero(~brief)
    if len(lasting) < 2 or (values != np.round(values)).any():
        return np.zeros(len(values), bool)
    codes = values.astype(np.int64)
    following = np.searchsorted(lasting, np.arange(len(codes)))
    before, after = (codes[lasting.take(following - n, mode="clip")] for n in (1, 0))
    between = (codes ^ before) & ~(before ^ after) == 0
    return brief & between & (before != after)


def _queue(due: np.ndarray, patience: float) -> np.ndarray:
    """Give each value the first free sample, or -1 if it waits too long for one."""
    places, free = np.full(len(due), -1), 0
    for number, (own, following) in enumerate(
        zip(due, [*due[1:], np.inf], strict=True)
    ):
        place = max(own, free)
        if place - own <= patience or place < following:  # the last of a crowd stays
            places[number], free = place, place + 1
    return places


def hold_peaks(signal: np.ndarray, ratio: float, out: np.ndarray) -> None:
    """Resample an analogue trigger: keep the value furthest from its idle level."""
    starts = np.minimum((np.arange(len(out)) / ratio).astype(int), len(signal) - 1)
    highs, lows = (end.reduceat(signal, starts) for end in (np.maximum, np.minimum))
    out[:] = np.where(highs + lows >= 2 * np.median(signal[starts]), highs, lows)
