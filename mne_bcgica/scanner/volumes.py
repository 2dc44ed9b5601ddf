"""Finding the runs of a recording and their volumes, with or without markers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.ndimage import median_filter

from ..core.data import continuous_spans, get_data, true_runs
from ..numerics.periodicity import comb_scores, cut, repeat_lags, slice_likeness
from ..numerics.volume_chain import REACH, Chain, follow
from .detect import SLICE_LIKE, sample_likeness, spread
from .volume_markers import SHORTEST_TR, Markers, find_markers, usual_step

FROM_ARTIFACT = "the artifact"
FROM_SLICES = "the slices"
FROM_TR = "the given tr"

_READ_SAMPLES = 2**17
_BIN_SECONDS = 0.02  # of the envelope
_PAUSE_SECONDS = 0.3  # a longer silence ends a stretch of scanning
_LONGEST_BURST = 5.0  # s of gradients in one volume of sparse scanning
_LONGEST_TR = 30.0
_SURVEY_SECONDS = 40.0  # of a stretch are searched for its period
_MOST_FAILURES = 6


@dataclass
class Run:
    """One unbroken series of volumes. Places are in samples of the recording."""

    volumes: np.ndarray  # at the markers, or else at each volume's first gradient
    starts: np.ndarray  # of the frames that cover the run, cut volumes included
    period: float
    start: int
    stop: int
    source: str  # where the period came from
    markers: np.ndarray


@dataclass
class _Lead:
    """A period to try, the places to try it at, and where it came from."""

    period: float
    places: np.ndarray
    source: str


def find_runs(
    raw: mne.io.BaseRaw, picks: np.ndarray, volumes: Any, tr: float | None
) -> tuple[list[Run], list[tuple[int, int]]]:
    """Give the runs, and the stretches of scanning in which no volumes were found."""
    markers = find_markers(raw, volumes)
    scores = sample_likeness(raw, picks, n_windows=12)
    if scores.max() < SLICE_LIKE:  # scanning may be a small part of the recording
        picks = spread(picks, 8)
        scores = sample_likeness(raw, picks, n_windows=100)
    ranked = picks[np.argsort(-(scores**8).sum(axis=0).round(6), kind="stable")]
    witnesses = np.unique(np.r_[ranked[:2], spread(picks, 3), picks[-1]])
    runs, missed = [], []
    for start, stop in continuous_spans(raw):
        search = _Search(raw, ranked[0], witnesses, (start, stop), markers, tr)
        runs += search.runs()
        missed += search.missed
    return sorted(runs, key=lambda run: run.start), sorted(missed)


def _read_guide(raw: mne.io.BaseRaw, pick: int, start: int, stop: int) -> np.ndarray:
    """Read a channel's slope, in which the artifact dwarfs all else."""
    guide = np.zeros(stop - start)
    for first in range(start, stop - 2, _READ_SAMPLES):
        data = raw.get_data([pick], first, min(first + _READ_SAMPLES + 2, stop))[0]
        guide[first - start + 1 :][: len(data) - 2] = data[2:] - data[:-2]
    if not np.isfinite(guide.sum()):
        get_data(raw, np.array([pick]))  # refuses it by name
    return guide


class _Search:
    """The search of one continuous recording, loudest stretch first."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        pick: int,
        witnesses: np.ndarray,
        span: tuple[int, int],
        markers: list[Markers],
        tr: float | None,
    ) -> None:
        self.raw, self.witnesses, self.tr = raw, witnesses, tr
        self.sfreq, self.offset = raw.info["sfreq"], span[0]
        self.markers = [
            Markers(m.name, m.samples - span[0], m.trusted) for m in markers
        ]
        self.guide = _read_guide(raw, pick, *span)
        self.bin = max(2, round(_BIN_SECONDS * self.sfreq))
        bins = self.guide[: len(self.guide) // self.bin * self.bin].reshape(
            -1, self.bin
        )
        self.power = np.einsum("bt,bt->b", bins, bins)
        self.missed: list[tuple[int, int]] = []
        self.taken: list[tuple[int, int]] = []

    def runs(self) -> list[Run]:
        """Find runs until only quiet or unrepeating stretches are left."""
        runs, failures = [], 0
        while failures < _MOST_FAILURES and (stretches := self._stretches()):
            start, stop = stretches[0]
            sliced = self._is_sliced(start, stop)
            if run := self._run_in(stretches, sliced):
                runs.append(run)
                start, stop = run.start - self.offset, run.stop - self.offset
                self.taken.append((start, stop))
            elif sliced:
                self.missed.append((start + self.offset, stop + self.offset))
            else:
                failures += 1
            self.power[start // self.bin : -(-stop // self.bin)] = 0
        return runs

    def _stretches(self) -> list[tuple[int, int]]:
        """Give the stretches about as loud as the loudest, that with most energy first."""
        n_pause = round(_PAUSE_SECONDS * self.sfreq / self.bin)
        if len(self.power) < 2 * n_pause:
            return []
        groups = self.power[: len(self.power) // 5 * 5].reshape(-1, 5).mean(axis=1)
        level = median_filter(groups, 5, mode="constant").max()
        loud = np.flatnonzero(self.power > 0.02 * level)
        if not level:
            return []
        breaks = np.flatnonzero(np.diff(loud) > n_pause)
        firsts, lasts = loud[np.r_[0, breaks + 1]], loud[np.r_[breaks, -1]] + 1
        energy = np.r_[0, np.cumsum(np.minimum(self.power, level))]
        order = np.argsort(energy[firsts] - energy[lasts], kind="stable")
        return [(int(firsts[i] * self.bin), int(lasts[i] * self.bin)) for i in order]

    def _is_sliced(self, start: int, stop: int) -> bool:
        length = round(self.sfreq)
        firsts = np.linspace(start, max(start, stop - length), 9).astype(int)
        windows = np.array([cut(self.guide, first, first + length) for first in firsts])
        return bool(np.sort(slice_likeness(windows, self.sfreq))[-2] > SLICE_LIKE)

    def _run_in(self, stretches: list[tuple[int, int]], sliced: bool) -> Run | None:
        """Try each lead on the first stretch, and keep the first that holds."""
        start, stop = stretches[0]
        low = max([0, *(end for _, end in self.taken if end <= start + self.bin)])
        high = min([len(self.guide), *(at for at, _ in self.taken if at > start)])
        guide = self.guide[low:high]
        for lead in self._leads(stretches, sliced):
            inside = (lead.places > start - lead.period / 2) & (lead.places < stop)
            seeds = lead.places[inside]
            for seed in dict.fromkeys(
                seeds[(len(seeds) * np.array([0.45, 0.2, 0.7, 0])).astype(int)]
                if len(seeds)
                else ()
            ):
                chain = follow(
                    guide, seed - low, lead.period, lead.places - low, self.sfreq
                )
                if chain and min(chain.loud[1] + low, stop) > max(
                    chain.loud[0] + low, start
                ):
                    return self._as_run(chain, low, len(guide), lead.source)
        return None

    def _leads(self, stretches: list[tuple[int, int]], sliced: bool) -> Iterator[_Lead]:
        """Give the periods that the first stretch may have, most trusted first."""
        start, stop = stretches[0]
        bursts = self._bursts(stretches)
        if self.tr is not None:
            period = self.tr * self.sfreq
            yield _Lead(period, np.arange(start, stop, period), FROM_TR)
        marked = list(
            self._marked(
                *(
                    (bursts[0], bursts[-1] + stop - start)
                    if len(bursts) > 1
                    else (start, stop)
                )
            )
        )
        yield from (lead for lead, trusted in marked if trusted)
        if len(bursts) > 1 and sliced:
            yield _Lead(usual_step(bursts), bursts, FROM_ARTIFACT)
        # A heart can beat evenly too, but is quiet for most of each beat.
        power = self.power[start // self.bin : stop // self.bin]
        if not sliced and np.median(power) < 0.5 * power.mean():
            return
        period, certain = self._period(start, stop)
        if period is None:
            return
        for lead, _ in marked:
            count = lead.period / period
            if abs(count - round(count)) * period < REACH and (
                count < 1.5 or not certain
            ):
                yield lead
        if (
            not certain
            and 2 * (guess := _likely_tr(period, self.sfreq)) <= stop - start
        ):
            yield _Lead(guess, np.arange(start, stop, guess), FROM_SLICES)
        yield _Lead(
            period,
            np.arange(start, stop, period),
            FROM_ARTIFACT if certain else FROM_SLICES,
        )

    def _marked(self, start: float, stop: float) -> Iterator[tuple[_Lead, bool]]:
        slack = _PAUSE_SECONDS * self.sfreq
        for markers in self.markers:
            samples = markers.within(start - slack, stop, self.sfreq)
            if (
                len(samples) > 1
                and (step := usual_step(samples)) > SHORTEST_TR * self.sfreq
            ):
                yield _Lead(step, samples, markers.name), markers.trusted

    def _bursts(self, stretches: list[tuple[int, int]]) -> np.ndarray:
        """Give the onsets of the volumes, if the first stretch is one of sparse ones."""
        start, stop = stretches[0]
        if stop - start > _LONGEST_BURST * self.sfreq:
            return np.array([])
        alike = sorted(
            a for a, b in stretches if abs(b - a - stop + start) <= 3 * self.bin
        )
        groups = np.split(
            alike, np.flatnonzero(np.diff(alike) > _LONGEST_TR * self.sfreq) + 1
        )
        onsets = next(group for group in groups if start in group)
        # The envelope is coarse: line each burst up with the first stretch.
        template, reach = self.guide[start:stop], 3 * self.bin
        from scipy.signal import correlate

        return np.array(
            [
                at
                - reach
                + correlate(
                    cut(self.guide, at - reach, at + len(template) + reach),
                    template,
                    "valid",
                ).argmax()
                for at in onsets
            ],
            float,
        )

    def _period(self, start: int, stop: int) -> tuple[float | None, bool]:
        """Give the period of a stretch, and whether it is that of whole volumes."""
        spare = max(0, stop - start - round(_SURVEY_SECONDS * self.sfreq))
        start, stop = start + spare // 2, stop - spare // 2
        lags, heights = repeat_lags(self.guide[start:stop], 0.02 * self.sfreq)
        if not len(lags):
            return None, False
        close = 1 - heights < 3 * (1 - heights.max()) + 0.05
        lags, shortest = lags[close], lags[close][0]
        data = self.raw.get_data(
            self.witnesses, self.offset + start, self.offset + stop
        )
        data = data[np.isfinite(data.sum(axis=1)) & (np.ptp(data, axis=1) > 0)]
        scores = comb_scores(data, lags, self.sfreq)
        # Against the lags next to it, which slices alone would favour as much.
        scores -= median_filter(scores, (1, 7), mode="mirror")
        scores = scores.max(axis=0) * (lags < 6 * self.sfreq)
        best = np.flatnonzero(scores > max(8.0, 0.6 * scores.max()))
        period = float(lags[best[0]] if len(best) else shortest)
        if period < SHORTEST_TR * self.sfreq:  # measure it over many repeats
            far = lags[lags < 40 * period][-1]
            period = far / round(far / shortest) * round(period / shortest)
        return period, period >= SHORTEST_TR * self.sfreq

    def _as_run(self, chain: Chain, low: int, n_times: int, source: str) -> Run:
        """Lay frames on a chain, and name its volumes by the markers that fit it."""
        period, (first, last) = chain.period, chain.loud
        slack = 0.01 * self.sfreq
        if chain.burst is not None:
            onset = chain.burst
        else:  # a run that the recording cuts into may still end with a whole volume
            edge = last if first < slack and last < n_times - slack else first
            onset = (
                edge - chain.places[0 if edge == first else -1] + period / 2
            ) % period - period / 2
        places = np.r_[
            chain.places[0] - period * np.arange(2, 0, -1),
            chain.places,
            chain.places[-1] + period * np.arange(1, 3),
        ]
        starts = places + onset - min(chain.silence / 2, 0.1 * self.sfreq)
        inner = min(slack, period / 10)
        covering = slice(
            max(np.searchsorted(starts, first + 1, "right") - 1, 0),
            np.searchsorted(starts, last - 1),
        )
        starts = starts[covering]
        start = max(chain.reach[0], int(np.floor(starts[0])) - 2)
        stop = min(chain.reach[1], int(np.ceil(starts[-1] + period)) + 2)

        volumes = places + onset
        markers, lag = self._anchor(
            volumes + low, period, source, (first + low, last + low)
        )
        if len(markers) and chain.burst is None and first < slack:
            real = (volumes + lag > -1) & (volumes + lag < last - inner)
        else:
            real = (
                (volumes > first - period / 2)
                & (volumes < last - 5 * inner)
                & (volumes + lag > -slack)
            )
        shift = low + self.offset
        volumes = np.maximum(volumes[real] + lag, 0) + shift
        return Run(
            volumes,
            starts + shift,
            period,
            start + shift,
            stop + shift,
            source,
            markers + self.offset,
        )

    def _anchor(
        self, volumes: np.ndarray, period: float, source: str, loud: tuple[int, int]
    ) -> tuple[np.ndarray, float]:
        """Give the markers that keep time with the volumes, and how late they are."""
        for markers in sorted(self.markers, key=lambda m: m.name != source):
            samples = markers.within(loud[0] - period / 2, loud[1], self.sfreq)
            if len(samples) < 2 or len(samples) > 1.5 * len(volumes):
                continue
            nearest = np.searchsorted((volumes[1:] + volumes[:-1]) / 2, samples)
            lags = samples - volumes[nearest]
            lag = np.quantile(lags, 0.5, method="lower")
            steady = np.abs(lags - lag) <= REACH
            if steady.mean() > 0.5 and (
                markers.trusted or steady.sum() > len(volumes) / 2
            ):
                return samples, float(lags[steady].mean())
        return np.array([]), 0.0


def _likely_tr(period: float, sfreq: float) -> float:
    """Give a whole number of slices that lasts a round time, near two seconds."""
    lengths = period * np.arange(1, max(2, 4 * sfreq / period))
    seconds = lengths / sfreq
    cost = np.abs(np.log(seconds / 2))
    for unit in (0.5, 0.1):
        cost += np.abs(seconds - unit * np.round(seconds / unit)) > 1e-4 * seconds
    return float(lengths[cost.argmin()])
