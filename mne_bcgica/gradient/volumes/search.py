"""Finding the runs of a recording and their volumes, with or without markers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np

from ...core.channels import pick_channels
from ...core.data import check_finite, continuous_spans, spread
from .. import tuned
from ..spans import Span
from .detect import Vote, choose_voters, sample_seconds, share_repeating
from .markers import SHORTEST_TR, Markers, find_markers, usual_step
from .period import PAUSE_SECONDS, Envelope, find_period, likely_tr
from .runs import Run, make_run
from .tracking import REACH, Track, Tracker

FROM_ARTIFACT = "the artifact"
FROM_SLICES = "the slices"
FROM_TR = "the given tr"

_READ_VALUES = 2**20  # samples of all the file's channels in one read
_PERIOD_SECONDS = 40.0  # of a stretch are searched for its period
_SEEDS = np.array([0.45, 0.2, 0.7, 0.0])  # how far through a stretch to start
_SHORTEST_STRETCH = 0.1  # s; anything briefer is a spike
_MOST_GUIDES = 4
_N_SECONDS = (6, 60)  # sampled at first, and if scanning is only a small part
_MOST_FAILURES = 6  # loud stretches that are not scanning, before the search ends


class _Guess(NamedTuple):
    """A period to try, where volumes may be, and where that came from."""

    period: float
    places: np.ndarray
    source: str
    fewest: int = 2  # volumes that make it credible


def find_runs(
    raw: mne.io.BaseRaw, picks: np.ndarray, volumes: Any, tr: float | None
) -> tuple[list[Run], list[Span]]:
    """Give the runs, and the scanning in which no volumes were found (steps 1 to 6)."""
    markers = find_markers(raw, volumes)
    voters = choose_voters(raw.info, picks)
    for count in _N_SECONDS:
        if (vote := Vote(raw, voters, sample_seconds(raw, count))).scanning.any():
            break
    merit = vote.merits()
    order = np.argsort(-merit, kind="stable")[:_MOST_GUIDES]
    # The long leads of ECG and EMG show best how one slice differs from the next.
    others = np.setdiff1d(picks, pick_channels(raw.info))[:2]
    others = np.r_[spread(voters[merit >= min(merit.max(), 0)], 2), others]

    # One channel times the volumes. If the others dispute it, the next has a try.
    results: list[tuple[int, list[Run], list[Span]]] = []
    for rank, best in enumerate(order):
        rest = order[rank + 1 :]
        rest = rest[merit[rest] >= max(tuned.GUIDE_MERIT * merit[best], 0)]
        guides = voters[np.r_[best, rest]]
        comb_picks = np.unique(np.r_[guides[:2], others])
        runs: list[Run] = []
        missed: list[Span] = []
        disputes = 0
        for span in continuous_spans(raw):
            search = _Search(raw, voters, guides, comb_picks, span, markers, tr)
            search.run()
            runs, missed = runs + search.runs, missed + search.missed
            disputes += search.disputes
        for start, stop in vote.seconds[vote.scanning]:
            disputes += not any(run.start < stop and start < run.stop for run in runs)
        results.append((disputes, sorted(runs, key=lambda run: run.start), missed))
        if not disputes:
            break
    _, runs, missed = min(results, key=lambda result: (not result[1], result[0]))
    return runs, sorted(missed)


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


@dataclass
class _Search:
    """The search of one continuous recording, loudest stretch first.

    Places count from the start of ``span``, except in ``runs`` and ``missed``.
    """

    raw: mne.io.BaseRaw
    voters: np.ndarray
    guides: np.ndarray
    comb_picks: np.ndarray
    span: Span
    markers: list[Markers]
    tr: float | None

    def __post_init__(self) -> None:
        self.sfreq, (self.offset, stop) = self.raw.info["sfreq"], self.span
        size = stop - self.offset
        self.guide = _read_slopes(self.raw, self.guides[:1], self.span, 0, size)[0]
        self.envelope = Envelope(self.guide, self.sfreq)
        self.runs: list[Run] = []
        self.missed: list[Span] = []
        self.disputes = 0  # repeats of the guide that most voters do not show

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
            if run := self._first_run(self._guesses(stretches, sliced), start, stop):
                self.runs.append(run)
                start, stop = run.start - self.offset, run.stop - self.offset
            elif sliced and stop - start > self.sfreq / 2:
                self.missed.append((start + self.offset, stop + self.offset))
            else:
                failures += 1
            self.envelope.forget(start, stop)

    def _is_sliced(self, start: int, stop: int) -> bool:
        """Step 2: tell whether a third of nine seconds of a stretch show slices."""
        length = min(round(self.sfreq), len(self.guide))
        firsts = np.linspace(start, max(start, stop - length), 9).astype(int)
        firsts = self.offset + np.minimum(firsts, len(self.guide) - length)
        return bool(Vote(self.raw, self.voters, firsts).scanning.mean() >= 1 / 3)

    def _first_run(
        self, guesses: Iterator[_Guess], start: int, stop: int
    ) -> Run | None:
        """Step 4: track each guess from a few seeds, keeping off earlier runs."""
        taken = np.array([(r.start, r.stop) for r in self.runs], int).reshape(-1, 2)
        taken -= self.offset
        low = int(taken[taken[:, 0] < start, 1].max(initial=0))
        high = int(taken[taken[:, 0] >= start, 0].min(initial=len(self.guide)))
        span = (low + self.offset, high + self.offset)
        read = partial(_read_slopes, self.raw, self.guides, span)
        tracker = Tracker(self.guide[low:high], read, self.sfreq)
        start, stop = start - low, stop - low
        for period, places, source, fewest in guesses:
            places = places - low
            whole = places[(places >= 0) & (places + period < high - low + 1)]
            seeds = whole[(whole > start - period / 2) & (whole < stop)]
            if not len(seeds):  # one burst, too near the end for a volume
                seeds = whole[whole < start][-1:]
            chosen = seeds[(len(seeds) * _SEEDS).astype(int)] if len(seeds) else seeds
            for seed in dict.fromkeys(chosen):
                track = tracker.follow(round(seed), period, places)
                if track is None or len(track.places) < fewest:
                    continue
                if min(track.gradients[1], stop) <= max(track.gradients[0], start):
                    continue
                if self._is_borne_out(track, span, source):
                    return make_run(track, span, source, self.markers, self.sfreq)
                break
        return None

    def _is_borne_out(self, track: Track, span: Span, source: str) -> bool:
        """Step 4: tell whether most voters repeat with the guide, somewhere in a run.

        Half of them will do if the user or the scanner's markers gave the period.
        """
        length = int(track.period)
        places = track.places + span[0]
        places = places[(places >= 0) & (places + length <= self.raw.n_times + 0.4)]
        places = places[1:-1] if len(places) > 3 else places  # the outer may be cut
        pairs = np.c_[places[:-1], places[1:]]
        if len(self.voters) == 1 or not len(pairs):
            return True
        shares = np.array(
            [
                share_repeating(self.raw, self.voters, a, b, length)
                for a, b in spread(pairs, 3)
            ]
        )
        vouched = source == FROM_TR or any(
            m.trusted and m.name == source for m in self.markers
        )
        agreed = (shares > 0.5) | (vouched & (shares == 0.5))
        self.disputes += int((~agreed & np.isfinite(shares)).sum())
        return bool(agreed.any())

    def _guesses(self, stretches: list[Span], sliced: bool) -> Iterator[_Guess]:
        """Step 3: give the periods that the first stretch may have, best first."""
        start, stop = stretches[0]
        if self.tr is not None:
            yield _even(self.tr * self.sfreq, start, stop, FROM_TR)
        bursts = self.envelope.bursts(stretches)
        scan = (bursts[0], bursts[-1] + stop - start)
        yield from self._marked(*scan, trusted=True)
        if not sliced and not self.envelope.is_dense(start, stop):
            return
        fewest = 2 if sliced else tuned.FEWEST_UNSLICED
        if len(bursts) > 1:
            yield _Guess(usual_step(bursts), bursts, FROM_ARTIFACT, fewest)
        period, of_volumes = self._period(start, stop)
        if period is None or not (sliced or of_volumes):
            return
        for guess in self._marked(*scan, trusted=False):
            count = 1 if of_volumes else round(guess.period / period)
            if abs(guess.period - count * period) < REACH:
                yield guess._replace(fewest=fewest)
        if of_volumes:
            yield _even(period, start, stop, FROM_ARTIFACT, fewest)
            return
        if 3 * (tr := likely_tr(period, self.sfreq)) <= stop - start:
            yield _even(tr, start, stop, FROM_SLICES)
        fewest = max(tuned.FEWEST_UNSLICED, round(self.sfreq / period))  # or a second
        yield _even(period, start, stop, FROM_SLICES, fewest)

    def _marked(self, start: float, stop: float, trusted: bool) -> Iterator[_Guess]:
        start += self.offset - PAUSE_SECONDS * self.sfreq
        for markers in self.markers:
            samples = markers.within(start, stop + self.offset, self.sfreq)
            if markers.trusted == trusted and len(samples) > 1:
                step = usual_step(samples)
                if step > SHORTEST_TR * self.sfreq:
                    yield _Guess(step, samples - self.offset, markers.name)

    def _period(self, start: int, stop: int) -> tuple[float | None, bool]:
        spare = max(0, stop - start - round(_PERIOD_SECONDS * self.sfreq)) // 2
        start, stop = start + spare, stop - spare
        data = self.raw.get_data(self.comb_picks, *np.add((start, stop), self.offset))
        check_finite(data, [self.raw.ch_names[pick] for pick in self.comb_picks])
        live = np.ptp(data, axis=1) > 0
        return find_period(self.guide[start:stop], data[live], self.sfreq)


def _even(period: float, start: int, stop: int, source: str, fewest: int = 2) -> _Guess:
    return _Guess(period, np.arange(start, stop, period), source, fewest)
