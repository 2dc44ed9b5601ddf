"""Correcting a recording block by block, so that memory does not grow with length."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, pairwise

import mne
import numpy as np
from scipy.ndimage import minimum_filter1d

from ..core.channels import pick_channels
from ..core.data import good_samples, good_spans, true_runs
from ..core.log import progress
from . import tuned
from .reader import Reader
from .resampling import DECIMATION_REACH
from .residual import Monitor
from .spans import Span, merge_spans
from .template.clipping import Rails, bridge_pauses, bridge_ringing, clipped_samples
from .template.fit import Template
from .template.responses import Lines, unscanned_lines
from .template.segments import MARGIN, Segments, patch_gaps
from .template.sidebands import remove_sidebands
from .volumes.runs import Run
from .volumes.tracking import straighten

_BLOCK_VALUES = 40e6  # samples of all channels in a block: 320 MB
# Larger blocks get their template in single precision, which errs by a nanovolt.
_SINGLE_VALUES = 1e7
BLOCK_VOLUMES = (30, 160)  # fewest and most, whatever that comes to
_CHECKED_TOGETHER = 8  # channels that are read again, to see where they clipped
_RAMP_SECONDS = 0.03  # over which one volume's segment gives way to the next
_SETTLE_SECONDS = 0.05  # that the amplifier rings when gradients start or stop
_UNSCANNED_SECONDS = (3.0, 20.0)  # fewest and most in which a steady line is sought
_CLIP_APART, _CLIP_PAD = 0.25, 0.02  # s between and around clipped stretches


@dataclass
class _Block:
    """Volumes that share a template, and the samples that it is for."""

    run: Run
    span: Span  # the continuous recording that it lies in
    volumes: slice
    start: int
    stop: int
    clipped: list[np.ndarray] = field(default_factory=list)  # kept out of the template


@dataclass
class Correction:
    """Reads a recording and yields it corrected, noting what it meets on the way.

    Places are in samples of the recording, of which it yields every ``factor``-th.
    """

    raw: mne.io.BaseRaw
    picks: np.ndarray  # the channels to correct
    rows: np.ndarray  # the channels to yield, in order; they include ``picks``
    runs: list[Run]
    missed: list[Span]
    factor: int

    def __post_init__(self) -> None:
        self.sfreq = self.raw.info["sfreq"]
        self.reader = Reader(self.raw, self.rows, self.picks, self.factor)
        self.clipped: dict[int, list[np.ndarray]] = defaultdict(list)  # by channel
        self.lines: list[Lines] = []  # of each block
        self.scalp = np.isin(
            self.rows, np.intersect1d(self.picks, pick_channels(self.raw.info))
        )
        self._rate = self.sfreq / self.factor
        self._settle = round(_SETTLE_SECONDS * self.sfreq)
        self._buffer = np.empty((0, 0))

    @cached_property
    def monitor(self) -> Monitor:
        """What was seen of the corrected data; there must be a run."""
        return Monitor(self.raw, self.picks, self.runs, self.factor)

    @cached_property
    def good(self) -> np.ndarray:
        """Flags the samples that lie in no ``BAD`` annotation."""
        return good_samples(self.raw)

    def pieces(self, span: Span) -> Iterator[np.ndarray]:
        """Yield one continuous span. A piece is valid until the next is asked for."""
        start = self.reader.index(span[0])
        for piece in self._pieces(span):
            if self.runs:
                self.monitor.see(start, self._watched(piece))
            start += piece.shape[1]
            yield piece

    def lapses(self) -> list[int]:
        """Give the seconds of the scan where correction failed for no known cause."""
        known, near = np.ones(self.raw.n_times, bool), round(2 * self.sfreq)
        for run in self.runs:
            known[max(run.start - near, 0) : run.stop + near] = False
        known |= ~self.good | self.reader.paused(0, len(known))
        clipped = chain.from_iterable(self.clipped.values())
        for start, stop in chain(self.missed, *clipped):
            known[start:stop] = True
        seconds = self.monitor.lapses()
        spans = (np.c_[seconds, seconds + 1] * self.sfreq).astype(int)
        return seconds[[not known[a:b].any() for a, b in spans]].tolist()

    def responses(self) -> tuple[list[float], list[float]]:
        """Step 11: give the frequencies of steady responses, kept and not kept."""
        kept = [freq for lines in self.lines for freq in lines.kept]
        lost = [freq for lines in self.lines for freq in lines.lost]
        unscanned = ~self.reader.paused(0, self.raw.n_times)
        for start, stop in [*self.missed, *((r.start, r.stop) for r in self.runs)]:
            unscanned[max(start - self._settle, 0) : stop + self._settle] = False
        fewest, most = (round(t * self.sfreq) for t in _UNSCANNED_SECONDS)
        stretches = [
            (first + start, first + stop)
            for first, last in good_spans(self.raw)
            for start, stop in true_runs(unscanned[first:last])
            if stop - start >= fewest and self.lines and self.scalp.any()
        ]
        for start, stop in sorted(stretches, key=lambda s: s[0] - s[1])[:2]:
            if before := start < self.runs[0].start:  # take the part next to the scan
                start = max(start, stop - most)
            stop = min(stop, start + most)
            pieces = self.reader.pieces(start, stop, (start, stop))
            data = np.hstack([piece[self.scalp] for piece in pieces])
            lost += unscanned_lines(data, self._rate, self.lines[0 if before else -1])
        seen, harmed = ({round(float(f), 1) for f in found} for found in (kept, lost))
        return sorted(seen - harmed), sorted(harmed)

    def removed_lines(self) -> np.ndarray:
        """Step 11: give the frequencies at which a response could go unseen."""
        found = [lines.freqs[lines.removed > tuned.LISTED_LINE] for lines in self.lines]
        freqs = np.concatenate([[], *found])
        return np.unique(freqs[freqs < tuned.RESPONSE_BAND[1]].round(2))

    def _watched(self, data: np.ndarray) -> np.ndarray:
        return data[np.searchsorted(self.rows, self.monitor.picks)]

    def _pieces(self, span: Span) -> Iterator[np.ndarray]:
        start, stop = span
        for block in progress(self._plan(*span), "Removing the gradient artifact"):
            yield from self.reader.pieces(start, block.start, span)
            yield self._correct(block)
            start = block.stop
        self._buffer = np.empty((0, 0))
        yield from self.reader.pieces(start, stop, span)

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
                blocks.append(_Block(run, (start, stop), slice(*volumes), *samples))
        return blocks

    def _correct(self, block: _Block) -> np.ndarray:
        """Read and correct one block (steps 7 to 13)."""
        run, factor, index = block.run, self.factor, self.reader.index
        starts, period = straighten(run.starts[block.volumes], run.period)
        delays = starts - np.round(starts)
        large = len(self.picks) * len(starts) * period > _SINGLE_VALUES
        if factor > 1:  # volumes that are whole samples apart then begin on one
            starts = (starts - starts[0]) / factor + round(starts[0] / factor)
            period /= factor
        ramp = 2 * int(min(max(_RAMP_SECONDS * self._rate, 32), period / 4) / 2)
        pad = ramp + MARGIN + 8  # with room for the rounding of segments and patches
        low = min(int(starts[0]) - pad, index(block.start))
        high = max(int(starts[-1] + period) + pad, index(block.stop))
        segments = Segments(starts - low, period, ramp, np.float32 if large else float)

        data, leads = self._read(block, low, high)
        own = slice(index(block.start) - low, index(block.stop) - low)
        before = self.monitor.preview.before
        self.monitor.keep(low + own.start, self._watched(data[:, own]), before)
        if not len(leads):
            return data[:, own]
        channels = [data[row] for row in leads]
        valid = self._valid(block, low, high, period)
        originals = data[:, ~valid]
        share, whole = patch_gaps(data, valid, segments)
        good = whole & (share < 0.5)
        good |= good.sum() < 2
        scalp = self.scalp[leads]
        template = Template(channels, segments, good, delays, scalp, self._rate)
        self.lines.append(template.lines)
        data[:, ~valid] = originals

        first, last = max(run.start, block.start), min(run.stop, block.stop)
        scan = slice(index(first) - low, index(last) - low)
        paused = self.reader.paused(low * factor, high * factor)[::factor][scan]
        for number, channel in enumerate(channels):
            artifact = template.artifact(number, len(channel))[scan]
            channel[scan] -= artifact
            if paused.any():
                bridge_pauses(channel[scan], paused, DECIMATION_REACH * (factor > 1))
            remove_sidebands(channel[scan], artifact, valid[scan], self._rate)
        self._bridge_ends(block, [channel[own] for channel in channels])
        return data[:, own]

    def _read(self, block: _Block, low: int, high: int) -> tuple[np.ndarray, list[int]]:
        """Step 7: give a block's data and the rows to correct, and note clipping."""
        # Blocks share one buffer, since fresh memory costs more than reading does.
        if self._buffer.shape[1] < high - low:
            self._buffer = np.empty((0, 0))
            spare = 2 * self.reader.index(block.run.period)
            self._buffer = np.empty((len(self.rows), high - low + spare))
        data, rails = self._buffer[:, : high - low], Rails(len(self.rows))
        start, stop = np.clip(np.multiply([low, high], self.factor), *block.span)
        at = self.reader.index(start) - low
        data[:, :at] = 0
        for piece in self.reader.pieces(start, stop, block.span, rails):
            data[:, at : at + piece.shape[1]] = piece
            at += piece.shape[1]
        data[:, at:] = 0

        # A channel of codes has no artifact, whatever its type, and it does not clip.
        leads = [i for i in self.reader.leads if not self.reader.steps[i].is_coded()]
        suspects = self.rows[leads][rails.suspects()[leads]]
        for first in range(0, len(suspects), _CHECKED_TOGETHER):
            self._note_clipping(block, suspects[first : first + _CHECKED_TOGETHER])
        return data, leads

    def _note_clipping(self, block: _Block, picks: np.ndarray) -> None:
        """Step 7: find where some channels clipped, at the rate of the recording."""
        apart, pad = (round(t * self.sfreq) for t in (_CLIP_APART, _CLIP_PAD))
        recorded = np.flatnonzero(~self.reader.paused(block.start, block.stop))
        data = self.raw.get_data(picks, block.start, block.stop)
        for pick, channel in zip(picks, data, strict=True):
            if len(at := block.start + recorded[clipped_samples(channel[recorded])]):
                spans = merge_spans(np.c_[at, at + 1], apart - 1)
                spans = np.clip(np.add(spans, [-pad, pad]), block.start, block.stop)
                self.clipped[int(pick)].append(spans)
                # Clipping that comes back in every volume is part of the template.
                if np.diff(spans).sum() < (block.stop - block.start) / 4:
                    block.clipped.extend(spans)

    def _valid(self, block: _Block, low: int, high: int, period: float) -> np.ndarray:
        """Step 7: flag the samples of a block that may go into its template."""
        factor = self.factor
        low, high = low * factor, high * factor
        settle = min(self._settle, round(period * factor / 8))
        first = max(low, block.run.start + settle)
        last = min(high, block.run.stop - settle)
        settled = np.zeros(high - low, bool)
        settled[first - low : last - low] = True
        valid = ~self.reader.paused(low, high)
        valid[first - low : last - low] &= self.good[first:last]
        for start, stop in block.clipped:
            valid[start - low : stop - low] = False
        if factor > 1 and not valid.all():  # the filter has spread what is spoilt
            valid = minimum_filter1d(valid, 2 * DECIMATION_REACH * factor + 1)
        valid, settled = (valid & settled)[::factor], settled[::factor]
        # With less left than three volumes, or most of a short run, all must serve.
        return valid if valid.sum() > min(3 * period, 0.7 * settled.sum()) else settled

    def _bridge_ends(self, block: _Block, channels: list[np.ndarray]) -> None:
        """Step 13: tidy the ends of the run, if they lie in this block."""
        index, length = self.reader.index, len(channels[0])
        lag, settle = max(1, round(self._rate / 1000)), index(self._settle)
        nearby = np.array([settle, round(2 * self._rate)])
        for end, inward in ((block.run.start, 1), (block.run.stop, -1)):
            if 0 <= (end := index(end) - index(block.start)) <= length:
                zone = slice(max(0, end - settle), min(length, end + settle))
                usual = slice(*np.sort(np.clip(end + inward * nearby, 0, length)))
                for channel in channels:
                    bridge_ringing(channel, zone, usual, lag)
