"""Step 7: reading a recording in pieces, at the rate at which it is corrected."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import mne
import numpy as np

from ..core.data import check_finite, true_runs
from .resampling import DECIMATION_REACH, decimate_inner
from .spans import Span
from .template.clipping import Rails
from .triggers import Steps

_PIECE_VALUES = 2**19  # samples of all channels in one read, to stay in the cache
_ZEROS = 100  # exact zeros, over channels and time, that no live leads give by chance
_TRIGGER_NAME = re.compile(r"(?<![a-z])(trig(ger)?s?|status|stim?|din)(?![a-z])", re.I)


class Pause(NamedTuple):
    """A stretch that the recorder filled with zeros."""

    start: int
    stop: int
    rows: np.ndarray  # flags those that are zero
    ends: np.ndarray  # their values just before and just after, in two columns


class Reader:
    """Yields channels ``rows`` at every ``factor``-th sample, with pauses bridged.

    Places are in samples of the recording. The leads ``picks`` must be finite. A
    first pass must go in order, since it finds the pauses and the triggers' steps.
    """

    def __init__(
        self, raw: mne.io.BaseRaw, rows: np.ndarray, picks: np.ndarray, factor: int
    ) -> None:
        self.raw, self.rows, self.factor = raw, rows, factor
        self.leads = np.searchsorted(rows, picks)
        self._names = [raw.ch_names[pick] for pick in picks]
        self._length = max(1024, _PIECE_VALUES // max(len(rows), 1))
        self.pauses: list[Pause] = []
        self._searched = 0
        declared = [
            kind == "stim" or bool(_TRIGGER_NAME.search(name))
            for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        ]
        self.steps = [Steps(declared[i], raw.n_times, raw.info["sfreq"]) for i in rows]

    def index(self, sample: float) -> int:
        """Give the first sample that is kept from ``sample`` on, among those kept."""
        return -(-int(sample) // self.factor)

    def pieces(
        self, start: int, stop: int, span: Span, rails: Rails | None = None
    ) -> Iterator[np.ndarray]:
        """Yield a stretch of the continuous ``span``, showing it to ``rails`` too."""
        factor = self.factor
        reach = DECIMATION_REACH * factor * (factor > 1)
        start, stop = self.index(start) * factor, self.index(stop) * factor
        hop = DECIMATION_REACH * factor  # whole hops need no padding
        cuts = [*range(start, stop, max(1, self._length // hop) * hop), stop]
        for low, high in pairwise(cuts):
            first = max(low - reach - factor, span[0])
            last = min(high + reach + _ZEROS, span[1])
            data = self.raw.get_data(self.rows, first, last)
            if self._names:
                check_finite(data.sum(axis=1, keepdims=True)[self.leads], self._names)
            for steps, signal in zip(self.steps, data, strict=True):
                steps.see(first, signal)
            self._find_pauses(first, data, span)
            self._bridge(first, data)
            if rails is not None:
                rails.see(data[:, low - first : high - first])
            beyond = max(first - low + reach, 0), max(high + reach - last, 0)
            if any(beyond):
                data = np.pad(data, ((0, 0), beyond), "reflect", reflect_type="odd")
            data = data[:, low - reach - first + beyond[0] :]
            data = data[:, : high - low + 2 * reach]
            yield decimate_inner(data, factor) if factor > 1 else data

    def paused(self, start: int, stop: int) -> np.ndarray:
        """Flag the samples of a stretch that lie in a pause."""
        flags = np.zeros(stop - start, bool)
        for pause in self.pauses:
            flags[max(pause.start - start, 0) : max(pause.stop - start, 0)] = True
        return flags

    def restore_pauses(self, out: np.ndarray, ratio: float) -> None:
        """Put the zeros back into the whole result, at ``ratio`` the old rate."""
        for start, stop, rows, _ in self.pauses:
            out[rows, round(start * ratio) : round(stop * ratio)] = 0

    def _find_pauses(self, first: int, data: np.ndarray, span: Span) -> None:
        """Note the pauses that begin in a piece, reading ahead to where they end."""
        leads = self.leads if len(self.leads) else np.arange(len(data))  # as in MEG
        zero = data[leads[0]] == 0
        zero[: max(self._searched - first, 0)] = False
        zero[zero] = ~data[np.ix_(leads, zero)].any(axis=0)
        for start, stop in true_runs(zero):
            if (stop - start) * len(leads) < _ZEROS:
                continue
            rows = np.count_nonzero(data[:, start:stop], axis=1) == 0
            more, start, stop = stop == data.shape[1], first + start, first + stop
            while more and stop < span[1]:
                ahead = self._get(stop, stop + self._length, span)
                count = int(np.r_[ahead[leads].any(axis=0), True].argmax())
                rows &= ~ahead[:, :count].any(axis=1)
                more, stop = count == ahead.shape[1], stop + count
            self._searched = stop
            before = self._get(start - _ZEROS, start, span)[:, ::-1]
            after = self._get(stop, stop + _ZEROS, span)
            # Flat leads and triggers are zero anyway, so they are no evidence.
            changes = np.count_nonzero(np.diff(np.c_[before, after][leads]), axis=1)
            if (stop - start) * np.sum(changes > _ZEROS / 10) >= _ZEROS:
                sides = [side[rows, 0] for side in (before, after) if side.size]
                self.pauses.append(Pause(start, stop, rows, np.c_[sides[0], sides[-1]]))

    def _get(self, start: int, stop: int, span: Span) -> np.ndarray:
        start, stop = max(start, span[0]), min(stop, span[1])
        if start >= stop:
            return np.empty((len(self.rows), 0))
        return self.raw.get_data(self.rows, start, stop)

    def _bridge(self, first: int, data: np.ndarray) -> None:
        """Draw a line through each pause, where a step would make every filter ring."""
        for start, stop, rows, ends in self.pauses:
            low, high = max(start, first), min(stop, first + data.shape[1])
            if low < high:
                through = (np.arange(low, high) - start + 1) / (stop - start + 1)
                data[rows, low - first : high - first] = ends @ [1 - through, through]
