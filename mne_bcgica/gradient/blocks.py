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
from .spans import Span, merge_spans
from .template.clipping import bridge_ringing, clipped_samples
from .template.fit import Template
from .template.segments import MARGIN, Segments, patch_gaps
from .template.sidebands import remove_sidebands
from .volumes.runs import Run
from .volumes.tracking import straighten

_BLOCK_VALUES = 40e6  # samples of all channels in a block: 320 MB
# Larger blocks get their template in single precision, which errs by a nanovolt.
_SINGLE_VALUES = 1e7
BLOCK_VOLUMES = (30, 160)  # fewest and most, whatever that comes to
_PIECE_VALUES = 2**19  # samples of all channels in one read, to stay in the cache
_RAMP_SECONDS = 0.03  # over which one volume's segment gives way to the next
_SETTLE_SECONDS = 0.05  # that the amplifier rings when gradients start or stop
_CLIP_APART, _CLIP_PAD = 0.25, 0.02  # s between and around clipped stretches


@dataclass
class _Block:
    """Volumes that share a template, and the samples that it is for."""

    run: Run
    volumes: slice
    start: int
    stop: int


@dataclass
class Correction:
    """Reads a recording and yields it corrected, noting what it meets on the way."""

    raw: mne.io.BaseRaw
    picks: np.ndarray  # the channels to correct
    rows: np.ndarray  # the channels to yield, in order; they include ``picks``
    runs: list[Run]
    missed: list[Span]

    def __post_init__(self) -> None:
        self.sfreq = self.raw.info["sfreq"]
        self._corrected = np.searchsorted(self.rows, self.picks)
        self._piece_length = max(1024, _PIECE_VALUES // max(len(self.rows), 1))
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

    def pieces(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield one continuous span. A piece is valid until the next is asked for."""
        for piece in self._pieces(start, stop):
            if self.runs:
                watched = np.searchsorted(self.rows, self.monitor.picks)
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
        seconds = self.monitor.lapses()
        spans = (np.c_[seconds, seconds + 1] * self.sfreq).astype(int)
        return seconds[[not known[a:b].any() for a, b in spans]].tolist()

    def _pieces(self, start: int, stop: int) -> Iterator[np.ndarray]:
        blocks = self._plan(start, stop)
        for block in progress(blocks, "Removing the gradient artifact"):
            yield from self._read(start, block.start)
            data = self._correct(block)
            for first in range(0, data.shape[1], self._piece_length):
                yield data[:, first : first + self._piece_length]
            start = block.stop
        self._buffer = np.empty((0, 0))
        yield from self._read(start, stop)

    def _read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        names = [self.raw.ch_names[pick] for pick in self.picks]
        for span in pairwise([*range(start, stop, self._piece_length), stop]):
            piece = self.raw.get_data(self.rows, *span)
            if names:
                check_finite(piece.sum(axis=1, keepdims=True)[self._corrected], names)
            yield piece

    def _plan(self, start: int, stop: int) -> list[_Block]:
        """Step 7: cut a span's runs into blocks; the outer ones take in the ringing."""
        runs = [run for run in self.runs if start <= run.start < stop]
        limits = [start, *((a.stop + b.start) // 2 for a, b in pairwise(runs)), stop]
        blocks = []
        for run, (low, high) in zip(runs, pairwise(limits), strict=False):
            size = np.clip(_BLOCK_VALUES / len(self.picks) / run.period, *BLOCK_VOLUMES)
            count = len(run.starts)
            cuts = np.linspace(0, count, int(np.ceil(count / size)) + 1).astype(int)
            edges = [
                max(low, run.start - self._settle),
                *np.round(run.starts[cuts[1:-1]]).astype(int),
                min(high, run.stop + self._settle),
            ]
            for volumes, samples in zip(pairwise(cuts), pairwise(edges), strict=True):
                blocks.append(_Block(run, slice(*volumes), *samples))
        return blocks

    def _correct(self, block: _Block) -> np.ndarray:
        """Read and correct one block (steps 7 to 12)."""
        run = block.run
        starts, period = straighten(run.starts[block.volumes], run.period)
        ramp = 2 * int(min(max(_RAMP_SECONDS * self.sfreq, 32), period / 4) / 2)
        pad = ramp + MARGIN + 8
        low = min(int(starts[0]) - pad, block.start)
        high = max(int(starts[-1] + period) + pad, block.stop)
        large = len(self.picks) * (high - low) > _SINGLE_VALUES
        segments = Segments(starts - low, period, ramp, np.float32 if large else float)

        # Blocks share one buffer, since fresh memory costs more than reading does.
        if self._buffer.shape[1] < high - low:
            self._buffer = np.empty((0, 0))
            self._buffer = np.empty((len(self.rows), high - low + 2 * round(period)))
        data = self._buffer[:, : high - low]
        at = max(low, 0)
        data[:, : at - low] = data[:, self.raw.n_times - low :] = 0
        for piece in self._read(at, min(high, self.raw.n_times)):
            data[:, at - low : at - low + piece.shape[1]] = piece
            at += piece.shape[1]
        channels = [data[row] for row in self._corrected]

        valid = self._valid(block, channels, low, period)
        originals = data[:, ~valid]
        share, whole = patch_gaps(data, valid, segments)
        good = whole & (share < 0.5)
        good |= good.sum() < 2
        template = Template(channels, segments, good, self.sfreq)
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
        """Step 7: flag the samples of a block that may go into its template."""
        settle = min(self._settle, round(period / 8))
        settled = np.zeros(len(channels[0]), bool)
        first = max(low, block.run.start + settle)
        last = min(low + len(settled), block.run.stop - settle)
        settled[first - low : last - low] = True
        valid = settled.copy()
        valid[first - low : last - low] = self._good[first:last]

        apart, pad = (round(t * self.sfreq) for t in (_CLIP_APART, _CLIP_PAD))
        own = slice(block.start - low, block.stop - low)
        for pick, channel in zip(self.picks, channels, strict=True):
            if len(at := block.start + clipped_samples(channel[own])):
                spans = merge_spans(np.c_[at, at + 1], apart - 1)
                spans = np.clip(np.add(spans, [-pad, pad]), block.start, block.stop)
                self.clipped[int(pick)].append(spans)
                # Clipping that comes back in every volume is part of the template.
                if np.diff(spans).sum() < (block.stop - block.start) / 4:
                    for start, stop in spans - low:
                        valid[start:stop] = False
        # With less left than three volumes, or most of a short run, all must serve.
        return valid if valid.sum() > min(3 * period, 0.7 * settled.sum()) else settled

    def _bridge_ends(self, block: _Block, channels: list[np.ndarray]) -> None:
        """Step 12: tidy the ends of the run, if they lie in this block."""
        lag, length = max(1, round(self.sfreq / 1000)), block.stop - block.start
        settle, nearby = self._settle, np.array([self._settle, round(2 * self.sfreq)])
        for end, inward in ((block.run.start, 1), (block.run.stop, -1)):
            if 0 <= (end := end - block.start) <= length:
                zone = slice(max(0, end - settle), min(length, end + settle))
                usual = slice(*np.sort(np.clip(end + inward * nearby, 0, length)))
                for channel in channels:
                    bridge_ringing(channel, zone, usual, lag)
