"""Steps 4 and 5: from one volume to all the others of its run, and to the run's ends.

The guide is the slope of one channel. Places are in samples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from .. import tuned
from .periodicity import Matcher, advance, cut, likeness

REACH = 4  # samples that a volume may be from where it is expected
_PERIOD_ERROR = 5e-4  # of a proposed period, such as a TR given to the millisecond
_TAIL_SECONDS = 0.25  # of silence that is corrected with a run, for its ringing
_PAUSE_SECONDS = 0.004  # longer than the zero crossings within a slice
_WHOLE = 0.98  # of a volume must lie in the run for its place to be measured well
_MARGIN = 16  # samples given up at each end when a stretch is shifted


@dataclass
class Track:
    """The same instant in each volume of a run, and how far the run reaches."""

    places: np.ndarray
    period: float
    gradients: tuple[int, int]  # from the first gradient to the last
    extent: tuple[int, int]  # with the silence next to them
    onset: float | None  # from a place to its volume's first gradient, if they pause
    pause: float  # between the gradients of two volumes


@dataclass
class Tracker:
    """Follows the artifact through ``guide`` by matched filtering."""

    guide: np.ndarray
    read: Callable[[int, int], np.ndarray]  # the slopes of a few channels, in rows
    sfreq: float

    def follow(self, seed: int, period: float, hints: np.ndarray) -> Track | None:
        """Step 4: go both ways from the volume at ``seed``, if there is one.

        A volume is looked for one period on and, failing that, at the next hint.
        """
        length, size = int(period), len(self.guide)
        template = cut(self.guide, seed, seed + length)
        if seed < 0 or seed + length > size or not template.any():
            return None
        onset, pause = _find_pause(template, self.sfreq)
        # Only where gradients pause can a volume come early or late.
        hints = hints if onset is not None else hints[:0]
        if (step := self._confirm(template, seed, period, hints)) is None:
            return None
        matcher = Matcher(self.guide, template, REACH)
        before, after = (_walk(matcher, seed, way * step, hints) for way in (-1, 1))
        places = np.array([*before[::-1], seed, *after])
        if len(places) < 2:
            return None

        stop, late = self._find_end(self.read, places, length)
        start, early = size - self._find_end(  # the start is the end, played backwards
            lambda a, b: self.read(size - b, size - a)[:, ::-1],
            size - length - places[::-1],
            length,
        )
        places, period = _extrapolate_cut(places, start, stop, length)
        return Track(places, period, (start, stop), (early, late), onset, pause)

    def _confirm(
        self, template: np.ndarray, seed: int, period: float, hints: np.ndarray
    ) -> float | None:
        """Step 4: give the measured period, if a neighbour is like the seed."""
        matcher = Matcher(self.guide, template, REACH + round(_PERIOD_ERROR * period))
        others = hints[np.abs(hints - seed) > period / 2]
        others = others[np.argsort(np.abs(others - seed))[:2]]
        for number, near in enumerate([seed + period, seed - period, *others]):
            match, place = matcher.match(near)
            other, delay = matcher.volume_at(place), place - round(place)
            alike = likeness(template, other, delay, self.sfreq) if match else 0
            if alike > tuned.SEED_LIKENESS:
                return abs(place - seed) if number < 2 else period
        return None

    def _find_end(self, read: Callable, places: np.ndarray, length: int) -> np.ndarray:
        """Step 5: give the samples where the gradients stop, and the silence after.

        Up to there, subtracting the last volume but one takes out the most energy.
        It takes several channels, since any one may be blind to one of the gradients.
        """
        lag, start = places[-1] - places[-2], max(round(places[-1]), 0)
        size, n_tail = len(self.guide), round(_TAIL_SECONDS * self.sfreq)
        # A volume that did not match may yet hold the run's last slices.
        stop = min(start + 2 * length + n_tail, size)
        edges = np.minimum(start + np.round(lag * np.arange(5)).astype(int), stop)
        pieces = []
        for count, (low, high) in enumerate(pairwise(np.unique(edges)), start=1):
            back = round(count * lag)
            source = read(low - back - _MARGIN, high - back + _MARGIN)
            pieces.append(advance(source, back - count * lag, _MARGIN))
        expected = np.hstack(pieces)
        power = np.mean(expected[:, :length] ** 2, axis=1, keepdims=True)
        gained = expected * (2 * read(start, edges[-1]) - expected)  # x² - (x - e)²
        removed = np.r_[0, (gained / np.where(power, power, 1)).mean(axis=0).cumsum()]
        last = np.argmax(removed - tuned.SILENCE_COST * np.arange(len(removed)))
        tail = removed[last : last + n_tail]
        harm = np.maximum.accumulate(tail) - tail > tuned.TAIL_HARM
        ends = start + last + np.r_[0, (harm.argmax() if harm.any() else len(tail)) - 1]
        return np.where(ends >= size - 2, size, ends)  # the last samples have no slope


def _walk(matcher: Matcher, seed: int, step: float, hints: np.ndarray) -> list[float]:
    """Step 4: give the volumes after ``seed``, or before it if ``step`` is negative."""
    places, least = [float(seed)], tuned.LEAST_MATCH
    factor, allowance = tuned.MISMATCH
    while True:
        expected = places[-1] + step
        ahead = (hints - places[-1]) / step  # in volumes; a long wait ends a run
        hinted = hints[(ahead > 0.5) & (ahead < 4)][:: 1 if step > 0 else -1][:1]
        match, place = matcher.match(expected)
        # Slices are alike, so a volume that is some slices out matches in part.
        for hint in hinted[np.abs(hinted - expected) > REACH / 2]:
            if match < least or abs(hint - expected) < abs(step) / 2:
                match, place = max((match, place), matcher.match(hint))
        if match > least:
            places.append(place)
            asked = 1 - allowance - factor * (1 - match)
            least = max(tuned.LEAST_MATCH, (least + asked) / 2)  # a running mean
        elif skipped := _skip(matcher, places[-1], step, least):
            places += skipped
        else:
            return places[1:]


def _skip(matcher: Matcher, last: float, step: float, least: float) -> list[float]:
    """Step 4: give the volumes up to the next match, unless the scanner has stopped."""
    usual = matcher.volume_at(last).var()
    for count in range(2, tuned.MOST_SPOILT + 2):
        spoilt = matcher.volume_at(last + (count - 1) * step)
        # Exact zeros are a pause of the recorder, through which the scanner went on.
        if spoilt.any() and spoilt[spoilt != 0].var() < usual / 2:
            break
        match, place = matcher.match(last + count * step)
        if match > least:
            return list(np.linspace(last, place, count + 1)[1:])
    return []


def _find_pause(template: np.ndarray, sfreq: float) -> tuple[float | None, float]:
    """Step 4: give where a volume's one long silence ends, and its length."""
    shortest = _PAUSE_SECONDS * sfreq
    power = uniform_filter1d(template**2, max(3, round(shortest)), mode="wrap")
    loud = np.flatnonzero(power > tuned.SILENT * power.mean())
    pauses = np.diff(loud, prepend=loud[-1] - len(power))
    *others, longest = np.argsort(pauses)
    if not others or pauses[longest] < tuned.LONE_PAUSE * pauses[others[-1]] + shortest:
        return None, 0.0
    end = int(loud[longest])
    # The burst that a place belongs to may have begun before it.
    began_before = power[:end].sum() > power[end:].sum()
    return float(end - began_before * len(power)), float(pauses[longest])


def _extrapolate_cut(
    places: np.ndarray, start: int, stop: int, length: int
) -> tuple[np.ndarray, float]:
    """Step 5: give the places and their period; whole volumes time the cut ones."""
    steps, numbers = np.diff(places), np.arange(len(places))
    if np.abs(steps - np.median(steps)).max() > 2 * REACH:  # they come irregularly
        return places, float(np.median(steps))
    whole = np.minimum(places + length - start, stop - places) >= _WHOLE * length
    if whole.sum() < 2:
        return places, float(steps.mean())
    period = np.polyfit(numbers[whole], places[whole], 1)[0]
    offsets = np.interp(numbers, numbers[whole], (places - period * numbers)[whole])
    return offsets + period * numbers, float(period)


def straighten(places: np.ndarray, period: float) -> tuple[np.ndarray, float]:
    """Step 7: put volumes on a line, or on whole samples, if within error of it."""
    numbers = np.arange(len(places)) - (len(places) - 1) / 2
    slope, middle = np.polyfit(numbers, places, 1)
    scatter = np.std(places - slope * numbers)
    if scatter > REACH:
        return places, float(np.ceil(min(period, np.diff(places).min())))
    if scatter > tuned.JITTER:
        return places, float(slope)
    if abs(slope - round(slope)) * len(places) < tuned.JITTER / 2:  # locked clocks
        slope = round(slope)
        middle = round(middle + slope * numbers[0]) - slope * numbers[0]
    return middle + slope * numbers, float(slope)
