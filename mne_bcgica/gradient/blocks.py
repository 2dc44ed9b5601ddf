"""Correcting a recording block by block, so that memory does not grow with length."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import mne
import numpy as np

from ..core.data import check_finite, good_samples
from ..core.log import progress
from .residual import Monitor
from .template.clipping import bridge_ringing, clipped_samples, merge_samples
from .template.fit import fit_template
from .template.segments import MARGIN, Frames, patch_gaps
from .template.sidebands import remove_sidebands
from .volumes.runs import Run
from .volumes.tracking import straighten

_BLOCK_VALUES = 40e6  # samples of all channels in a block: 320 MB
# Larger blocks get their template in single precision, which errs by a nanovolt.
_SINGLE_VALUES = 1e7
BLOCK_VOLUMES = (30, 160)  # fewest and most, whatever that comes to
_PIECE_VALUES = 2**19  # samples of all channels in one read, to stay in the cache
_RAMP_SECONDS = 0.03  # over which one volume's frame gives way to the next
_SETTLE_SECONDS = 0.05  # that the amplifier rings when gradients start or stop
_CLIP_APART, _CLIP_PAD = 0.25, 0.02  # s between and around clipped stretches


@dataclass
class _Block:
    """Volumes that share a template, and the samples that it is for."""

    run: Run
    volumes: slice
    start: int
    stop: int


class Correction:
    """Reads a recording and yields it corrected, noting what it meets on the way."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        picks: np.ndarray,
        runs: list[Run],
        missed: list[tuple[int, int]],
    ) -> None:
        self.raw, self.picks, self.runs, self.missed = raw, picks, runs, missed
        self.sfreq = raw.info["sfreq"]
        self.clipped: dict[int, list[np.ndarray]] = defaultdict(list)  # by channel
        self._buffer = np.empty((0, 0))
        self._settle = round(_SETTLE_SECONDS * self.sfreq)

    @cached_property
    def monitor(self) -> Monitor:
        """What was seen of the corrected data; there must be a run."""
        return Monitor(self.raw, self.picks, self.runs)

    @cached_property
    def _good(self) -> np.ndarray:
        return good_samples(self.raw)

    def pieces(self, rows: np.ndarray, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield channels ``rows`` (which hold ``picks``) of one continuous span.

        Each piece is valid only until the next is asked for.
        """
        order = np.argsort(rows)
        corrected = order[np.searchsorted(rows, self.picks, sorter=order)]
        watched = (
            order[np.searchsorted(rows, self.monitor.picks, sorter=order)]
            if self.runs
            else None
        )
        for piece in self._pieces(rows, corrected, start, stop):
            if watched is not None:
                self.monitor.see(start, piece[watched])
            start += piece.shape[1]
            yield piece

    def lapses(self) -> list[int]:
        """Give the seconds of the scan where correction failed for no known cause."""
        known, near = np.ones(self.raw.n_times, bool), round(2 * self.sfreq)
        for run in self.runs:
            known[max(run.start - near, 0) : run.stop + near] = False
        known |= ~self._good
        clipped = chain.from_iterable(self.clipped.values())
        for start, stop in chain(self.missed, *clipped):
            known[start:stop] = True
        return [
            int(second)
            for second in self.monitor.lapses()
            if not known[
                int(second * self.sfreq) : int((second + 1) * self.sfreq)
            ].any()
        ]

    def _pieces(
        self, rows: np.ndarray, corrected: np.ndarray, start: int, stop: int
    ) -> Iterator[np.ndarray]:
        for block in progress(
            self._plan(start, stop), "Removing the gradient artifact"
        ):
            yield from self._read(rows, corrected, start, block.start)
            data = self._correct(block, rows, corrected)
            step = _piece_length(rows)
            for first in range(0, data.shape[1], step):
                yield data[:, first : first + step]
            start = block.stop
        self._buffer = np.empty((0, 0))
        yield from self._read(rows, corrected, start, stop)

    def _read(
        self, rows: np.ndarray, corrected: np.ndarray, start: int, stop: int
    ) -> Iterator[np.ndarray]:
        names = [self.raw.ch_names[pick] for pick in self.picks]
        step = _piece_length(rows)
        for first in range(start, stop, step):
            piece = self.raw.get_data(rows, first, min(first + step, stop))
            if len(corrected):
                check_finite(piece.sum(axis=1, keepdims=True)[corrected], names)
            yield piece

    def _plan(self, start: int, stop: int) -> list[_Block]:
        """Cut the runs of a span into blocks; the outer ones take in the ringing."""
        runs = [run for run in self.runs if start <= run.start < stop]
        between = [(a.stop + b.start) // 2 for a, b in pairwise(runs)]
        blocks = []
        for run, (low, high) in zip(
            runs, pairwise([start, *between, stop]), strict=False
        ):
            size = np.clip(_BLOCK_VALUES / len(self.picks) / run.period, *BLOCK_VOLUMES)
            count = len(run.starts)
            cuts = np.linspace(0, count, int(np.ceil(count / size)) + 1).astype(int)
            edges = [
                max(low, run.start - self._settle),
                *np.round(run.starts[cuts[1:-1]]).astype(int),
                min(high, run.stop + self._settle),
            ]
            blocks += [
                _Block(run, slice(*volumes), *samples)
                for volumes, samples in zip(
                    pairwise(cuts), pairwise(edges), strict=True
                )
            ]
        return blocks

    def _correct(
        self, block: _Block, rows: np.ndarray, corrected: np.ndarray
    ) -> np.ndarray:
        run = block.run
        starts, period = straighten(run.starts[block.volumes], run.period)
        ramp = 2 * int(min(max(_RAMP_SECONDS * self.sfreq, 32), period / 4) / 2)
        pad = ramp + MARGIN + 8
        low = min(int(starts[0]) - pad, block.start)
        high = max(int(starts[-1] + period) + pad, block.stop)
        large = len(self.picks) * (high - low) > _SINGLE_VALUES
        frames = Frames(starts - low, period, ramp, np.float32 if large else np.float64)

        # Blocks share one buffer, since fresh memory costs more than reading does.
        if self._buffer.shape[0] != len(rows) or self._buffer.shape[1] < high - low:
            self._buffer = np.empty((0, 0))
            self._buffer = np.empty((len(rows), high - low + 2 * round(period)))
        data = self._buffer[:, : high - low]
        at = max(low, 0)
        data[:, : at - low] = data[:, self.raw.n_times - low :] = 0
        for piece in self._read(rows, corrected, at, min(high, self.raw.n_times)):
            data[:, at - low : at - low + piece.shape[1]] = piece
            at += piece.shape[1]
        channels = [data[row] for row in corrected]

        valid = self._valid(block, channels, low, period)
        originals = data[:, ~valid]
        share, whole = patch_gaps(data, valid, frames)
        good = whole & (share < 0.5)
        good |= good.sum() < 2
        template = fit_template(channels, frames, good, self.sfreq)
        data[:, ~valid] = originals

        scan = slice(max(run.start, block.start) - low, min(run.stop, block.stop) - low)
        for number, channel in enumerate(channels):
            artifact = template.artifact(number, len(channel))[scan]
            channel[scan] -= artifact
            remove_sidebands(channel[scan], artifact, valid[scan], self.sfreq)
        own = slice(block.start - low, block.stop - low)
        self._bridge_ends(block, [channel[own] for channel in channels])
        return data[:, own]

    def _valid(
        self, block: _Block, channels: list[np.ndarray], low: int, period: float
    ) -> np.ndarray:
        """Flag the samples of a block that may go into its template."""
        settle = min(self._settle, round(period / 8))
        steady = np.zeros(len(channels[0]), bool)
        first = max(low, block.run.start + settle)
        last = min(low + len(steady), block.run.stop - settle)
        steady[first - low : last - low] = True
        valid = steady.copy()
        valid[first - low : last - low] = self._good[first:last]

        apart, pad = (round(t * self.sfreq) for t in (_CLIP_APART, _CLIP_PAD))
        own = slice(block.start - low, block.stop - low)
        for pick, channel in zip(self.picks, channels, strict=True):
            spans = merge_samples(clipped_samples(channel[own]), apart, pad)
            if len(spans):
                spans = np.clip(spans + block.start, block.start, block.stop)
                self.clipped[int(pick)].append(spans)
                # Clipping that comes back in every volume is part of the template.
                if np.diff(spans).sum() < (block.stop - block.start) / 4:
                    for start, stop in spans - low:
                        valid[start:stop] = False
        return valid if valid.sum() > min(3 * period, 0.7 * steady.sum()) else steady

    def _bridge_ends(self, block: _Block, channels: list[np.ndarray]) -> None:
        """Tidy the ends of the run, if they lie in this block of corrected samples."""
        lag, length = max(1, round(self.sfreq / 1000)), block.stop - block.start
        nearby = np.array([self._settle, round(2 * self.sfreq)])
        for end, inward in ((block.run.start, 1), (block.run.stop, -1)):
            if 0 <= (end := end - block.start) <= length:
                zone = slice(
                    max(0, end - self._settle), min(length, end + self._settle)
                )
                usual = slice(*np.sort(np.clip(end + inward * nearby, 0, length)))
                for channel in channels:
                    bridge_ringing(channel, zone, usual, lag)


def _piece_length(rows: np.ndarray) -> int:
    return max(1024, _PIECE_VALUES // len(rows))
