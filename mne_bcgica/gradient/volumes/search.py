"""Finding the runs of a recording and their volumes, with or without markers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np

from ...core.channels import pick_channels
from ...core.data import check_finite, continuous_spans, spread
from .detect import SLICE_LIKE, sample_likeness
from .markers import SHORTEST_TR, Markers, find_markers, usual_step
from .period import PAUSE_SECONDS, Envelope, Span, find_period, likely_tr
from .periodicity import slice_likeness
from .runs import Run, make_run
from .tracking import REACH, follow

FROM_ARTIFACT = "the artifact"
FROM_SLICES = "the slices"
FROM_TR = "the given tr"

_READ_VALUES = 2**20  # samples of all the file's channels in one read
_SURVEY_SECONDS = 40.0  # of a stretch are searched for its period
_SEEDS = np.array([0.45, 0.2, 0.7, 0.0])  # how far through a stretch to start
_SHORTEST_STRETCH = 0.1  # s; anything briefer is a spike
_MOST_GUIDES = 4
_MOST_FAILURES = 6  # loud stretches that are not scanning, before the search ends


@dataclass
class _Lead:
    """A period to try, where volumes may be, and where that came from."""

    period: float
    places: np.ndarray
    source: str
    fewest: int = 2  # volumes that make it credible


def find_runs(
    raw: mne.io.BaseRaw, picks: np.ndarray, volumes: Any, tr: float | None
) -> tuple[list[Run], list[Span]]:
    """Give the runs, and the stretches of scanning in which no volumes were found."""
    markers = find_markers(raw, volumes)
    others = np.setdiff1d(picks, pick_channels(raw.info))
    picks = spread(picks, 12)
    scores = sample_likeness(raw, picks, n_windows=6)
    if scores.max() < SLICE_LIKE:  # scanning may be a small part of the recording
        scores = sample_likeness(raw, picks, n_windows=60)
    merit = (scores**8).sum(axis=0).round(6)
    order = np.argsort(-merit, kind="stable")[:_MOST_GUIDES]
    guides = picks[order[merit[order] >= 0.7 * merit.max()]]
    # The long leads of ECG and EMG show best how one slice differs from the next.
    witnesses = np.unique(np.r_[guides[:2], spread(picks, 2), others[:2]])
    runs, missed = [], []
    for span in continuous_spans(raw):
        search = _Search(raw, guides, witnesses, span, markers, tr)
        search.run()
        runs += search.runs
        missed += search.missed
    return sorted(runs, key=lambda run: run.start), sorted(missed)


def _read_slopes(
    raw: mne.io.BaseRaw, picks: np.ndarray, span: Span, start: int, stop: int
) -> np.ndarray:
    """Read slopes, in which the artifact dwarfs all else; zeros outside ``span``.

    ``start`` and ``stop`` count from the beginning of ``span``.
    """
    slopes = np.zeros((len(picks), stop - start))
    start, stop = start + span[0], stop + span[0]
    step, end = max(4096, _READ_VALUES // len(raw.ch_names)), min(stop, span[1] - 1)
    for first in range(max(start, span[0] + 1), end, step):
        last = min(first + step, end)
        data = raw.get_data(picks, first - 1, last + 1)
        check_finite(data, [raw.ch_names[pick] for pick in picks])
        slopes[:, first - start : last - start] = data[:, 2:] - data[:, :-2]
    return slopes


class _Search:
    """The search of one continuous recording, loudest stretch first.

    Places count from the start of ``span``, except in ``runs`` and ``missed``.
    """

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        guides: np.ndarray,
        witnesses: np.ndarray,
        span: Span,
        markers: list[Markers],
        tr: float | None,
    ) -> None:
        self.raw, self.witnesses, self.markers, self.tr = raw, witnesses, markers, tr
        self.guides = guides
        self.sfreq, self.offset = raw.info["sfreq"], span[0]
        self.guide = _read_slopes(raw, guides[:1], span, 0, span[1] - span[0])[0]
        self.envelope = Envelope(self.guide, self.sfreq)
        self.runs: list[Run] = []
        self.missed: list[Span] = []

    def run(self) -> None:
        """Find runs until only stretches that are not scanning are left."""
        failures = 0
        while failures < _MOST_FAILURES and (stretches := self.envelope.stretches()):
            start, stop = stretches[0]
            if stop - start < _SHORTEST_STRETCH * self.sfreq:
                self.envelope.forget(start, stop)
                failures += 1
                continue
            sliced = self._is_sliced(start, stop)
            leads = self._leads(stretches, sliced)
            if run := next(
                filter(None, (self._try(x, start, stop) for x in leads)), None
            ):
                self.runs.append(run)
                start, stop = run.start - self.offset, run.stop - self.offset
            elif sliced and stop - start > self.sfreq / 2:
                self.missed.append((start + self.offset, stop + self.offset))
            else:
                failures += 1
            self.envelope.forget(start, stop)

    def _is_sliced(self, start: int, stop: int) -> bool:
        length = min(round(self.sfreq), len(self.guide))
        firsts = np.linspace(start, max(start, stop - length), 9).astype(int)
        firsts = self.offset + np.minimum(firsts, len(self.guide) - length)
        windows = np.vstack(
            [self.raw.get_data(self.guides[:1], i, i + length) for i in firsts]
        )
        return bool(np.sort(slice_likeness(windows, self.sfreq))[-3] > SLICE_LIKE)

    def _try(self, lead: _Lead, start: int, stop: int) -> Run | None:
        """Follow a lead from a few places in a stretch, keeping off earlier runs."""
        taken = np.array([(r.start, r.stop) for r in self.runs], int).reshape(-1, 2)
        taken -= self.offset
        low = int(taken[taken[:, 0] < start, 1].max(initial=0))
        high = int(taken[taken[:, 0] >= start, 0].min(initial=len(self.guide)))
        places = lead.places - low
        start, stop = start - low, stop - low
        whole = places[(places >= 0) & (places + lead.period < high - low + 1)]
        seeds = whole[(whole > start - lead.period / 2) & (whole < stop)]
        if not len(seeds):  # the stretch is one burst, too near the end for a volume
            seeds = whole[whole < start][-1:]
        if not len(seeds):
            return None
        span = (low + self.offset, high + self.offset)
        read = partial(_read_slopes, self.raw, self.guides, span)
        for seed in dict.fromkeys(seeds[(len(seeds) * _SEEDS).astype(int)]):
            chain = follow(
                self.guide[low:high], read, seed, lead.period, places, self.sfreq
            )
            if (
                chain is not None
                and len(chain.places) >= lead.fewest
                and min(chain.loud[1], stop) > max(chain.loud[0], start)
            ):
                return make_run(chain, span, lead.source, self.markers, self.sfreq)
        return None

    def _leads(self, stretches: list[Span], sliced: bool) -> Iterator[_Lead]:
        """Give the periods that the first stretch may have, most trusted first."""
        start, stop = stretches[0]
        if self.tr is not None:
            yield _even(self.tr * self.sfreq, start, stop, FROM_TR)
        bursts = self.envelope.bursts(stretches)
        scan = (bursts[0], bursts[-1] + stop - start)
        yield from self._marked(*scan, trusted=True)
        if not sliced and not self.envelope.is_dense(start, stop):
            return
        # With no slices to show for it, it takes more to be believed a scan.
        fewest = 2 if sliced else 5
        if len(bursts) > 1:
            yield _Lead(usual_step(bursts), bursts, FROM_ARTIFACT, fewest)
        period, of_volumes = self._period(start, stop)
        if period is None or not (sliced or of_volumes):
            return
        for lead in self._marked(*scan, trusted=False):
            count = 1 if of_volumes else round(lead.period / period)
            if abs(lead.period - count * period) < REACH:
                yield _Lead(lead.period, lead.places, lead.source, fewest)
        if of_volumes:
            yield _even(period, start, stop, FROM_ARTIFACT, fewest)
            return
        if 3 * (guess := likely_tr(period, self.sfreq)) <= stop - start:
            yield _even(guess, start, stop, FROM_SLICES)
        yield _even(
            period, start, stop, FROM_SLICES, max(5, round(self.sfreq / period))
        )

    def _marked(self, start: float, stop: float, trusted: bool) -> Iterator[_Lead]:
        start += self.offset - PAUSE_SECONDS * self.sfreq
        for markers in self.markers:
            samples = markers.within(start, stop + self.offset, self.sfreq)
            if markers.trusted == trusted and len(samples) > 1:
                step = usual_step(samples)
                if step > SHORTEST_TR * self.sfreq:
                    yield _Lead(step, samples - self.offset, markers.name)

    def _period(self, start: int, stop: int) -> tuple[float | None, bool]:
        spare = max(0, stop - start - round(_SURVEY_SECONDS * self.sfreq)) // 2
        start, stop = start + spare, stop - spare
        data = self.raw.get_data(
            self.witnesses, self.offset + start, self.offset + stop
        )
        check_finite(data, [self.raw.ch_names[pick] for pick in self.witnesses])
        live = np.ptp(data, axis=1) > 0
        return find_period(self.guide[start:stop], data[live], self.sfreq)


def _even(period: float, start: int, stop: int, source: str, fewest: int = 2) -> _Lead:
    return _Lead(period, np.arange(start, stop, period), source, fewest)
