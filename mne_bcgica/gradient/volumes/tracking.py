"""From one volume to all the others of its run, and to where the run begins and ends.

Everything here works on the guide: one channel with its slow activity taken out.
Places are in samples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from .periodicity import Matcher, advance, cut, likeness

REACH = 4  # samples that a volume may be from where it is expected
_SEED_LIKENESS = 0.7
_LEAST_MATCH = 0.6  # correlation of a volume with the seed
_GAINS = (0.6, 1.7)  # size of a volume against the seed
_MOST_SPOILT = 8  # volumes in a row that something else may drown out
_JITTER = 0.1  # samples; less scatter than this about a line is error of measurement
_TAIL_SECONDS = 0.25  # of silence that is corrected with a run, for its ringing
_QUIET = 0.01  # of the artifact's mean power
_MARGIN = 16

# Gives the guides of a few channels, in rows, from one sample up to another.
Reader = Callable[[int, int], np.ndarray]


@dataclass
class Chain:
    """The same instant in each volume of a run, and how far the run reaches."""

    places: np.ndarray
    period: float
    loud: tuple[int, int]  # from the first gradient to the last
    reach: tuple[int, int]  # with the silence next to them
    burst: float | None = None  # from a place to the end of a silence, if there is one
    silence: float = 0.0


def follow(
    guide: np.ndarray,
    read: Reader,
    seed: float,
    period: float,
    hints: np.ndarray,
    sfreq: float,
) -> Chain | None:
    """Follow the artifact both ways from the volume at ``seed``, if there is one.

    A volume is looked for one period on and, failing that, at the next of ``hints``.
    """
    first, length = round(seed), int(period)
    if first < 0 or first + length > len(guide):
        return None
    template = cut(guide, first, first + length)
    if not template.any():
        return None
    burst, silence = _silence(template, sfreq)
    # Only where gradients pause can a volume come early or late.
    hints = hints if burst is not None else hints[:0]
    matcher = Matcher(template, REACH)
    step = _first_step(guide, template, first, period, hints, sfreq)
    if step is None:
        return None
    before = _walk(guide, matcher, first, -step, hints)
    after = _walk(guide, matcher, first, step, hints)
    places = np.array([*before[::-1], first, *after])
    if len(places) < 2:
        return None

    size = len(guide)
    start, early = _end(
        lambda a, b: read(size - b, size - a)[:, ::-1],
        size,
        size - length - places[::-1],
        length,
        sfreq,
    )
    stop, late = _end(read, size, places, length, sfreq)
    loud = (size - start, stop)
    places, period = _regular(places, loud, length)
    return Chain(places, period, loud, (size - early, late), burst, silence)


def _first_step(
    guide: np.ndarray,
    template: np.ndarray,
    first: int,
    period: float,
    hints: np.ndarray,
    sfreq: float,
) -> float | None:
    """Give the period, measured, if a neighbour confirms that this is an artifact."""
    matcher = Matcher(template, REACH + round(5e-4 * period))
    others = hints[np.abs(hints - first) > period / 2]
    others = others[np.argsort(np.abs(others - first))[:2]]
    for number, near in enumerate([first + period, first - period, *others]):
        place, gain, _ = matcher.match(guide, near)
        whole = round(place)
        other = cut(guide, whole, whole + len(template))
        if (
            _GAINS[0] < gain < _GAINS[1]
            and likeness(template, other, place - whole, sfreq) > _SEED_LIKENESS
        ):
            return abs(place - first) if number < 2 else period
    return None


def _walk(
    guide: np.ndarray, matcher: Matcher, first: int, step: float, hints: np.ndarray
) -> list[float]:
    """Give the volumes after ``first``, or before it if ``step`` is negative."""
    places, least = [float(first)], _LEAST_MATCH
    while True:
        expected = places[-1] + step
        ahead = (hints - places[-1]) / step
        hinted = hints[(ahead > 0.5) & (ahead < 4)][:: 1 if step > 0 else -1][:1]
        match, place = _match(guide, matcher, expected)
        # Slices are alike, so a volume that is some slices out matches in part.
        for hint in hinted[np.abs(hinted - expected) > REACH / 2]:
            if match < least or abs(hint - expected) < abs(step) / 2:
                match, place = max((match, place), _match(guide, matcher, hint))
        if match > least:
            places.append(place)
            # Ask of the next a mismatch under three times the usual, and 0.1 more.
            least = max(_LEAST_MATCH, (least + 0.9 - 3 * (1 - match)) / 2)
        elif skipped := _skip(guide, matcher, places[-1], step, least):
            places += skipped
        else:
            return places[1:]


def _match(guide: np.ndarray, matcher: Matcher, near: float) -> tuple[float, float]:
    """Give the correlation of a volume, or 0 if it has another size, and its place."""
    place, gain, correlation = matcher.match(guide, near)
    return correlation * (_GAINS[0] < gain < _GAINS[1]), place


def _skip(
    guide: np.ndarray, matcher: Matcher, last: float, step: float, least: float
) -> list[float]:
    """Give the volumes up to the next that matches, if those between are not silent."""
    usual = cut(guide, round(last), round(last) + matcher.length).var()
    for count in range(2, _MOST_SPOILT + 2):
        spoilt = round(last + (count - 1) * step)
        if cut(guide, spoilt, spoilt + matcher.length).var() < 0.5 * usual:
            break
        match, place = _match(guide, matcher, last + count * step)
        if match > least:
            return list(np.linspace(last, place, count + 1)[1:])
    return []


def _end(
    read: Reader, size: int, places: np.ndarray, length: int, sfreq: float
) -> tuple[int, int]:
    """Give the sample where the gradients stop, and where the silence after does.

    That is the place up to which subtracting the last volume but one does most good.
    It takes several channels, since any one may be blind to one of the gradients.
    """
    lag = places[-1] - places[-2]
    start = max(round(places[-1]), 0)
    # A volume that did not match may yet hold the run's last slices.
    stop = min(start + 2 * length + round(_TAIL_SECONDS * sfreq), size)
    edges = np.unique(
        np.minimum(start + np.round(lag * np.arange(5)), stop).astype(int)
    )
    pieces = []
    for count, (low, high) in enumerate(pairwise(edges), start=1):
        back = round(count * lag)
        source = read(low - back - _MARGIN, high - back + _MARGIN)
        pieces.append(advance(source, back - count * lag, _MARGIN))
    expected = np.hstack(pieces)
    power = np.mean(expected[:, :length] ** 2, axis=1, keepdims=True)
    gained = expected * (2 * read(start, edges[-1]) - expected)
    good = np.r_[0, np.cumsum((gained / np.where(power, power, 1)).mean(axis=0))]
    loud = int(np.argmax(good - 0.2 * _QUIET * np.arange(len(good))))
    tail = good[loud : loud + round(_TAIL_SECONDS * sfreq)]
    harm = np.maximum.accumulate(tail) - tail > 0.1
    quiet = loud + (int(harm.argmax()) if harm.any() else len(tail)) - 1
    # The guide says nothing of the outermost samples.
    ends = np.array([start + loud, start + quiet])
    ends[ends >= size - 2] = size
    return int(ends[0]), int(ends[1])


def _regular(
    places: np.ndarray, loud: tuple[int, int], length: int
) -> tuple[np.ndarray, float]:
    """Give the places and their period; those of cut volumes come from the others."""
    steps = np.diff(places)
    if np.abs(steps - np.median(steps)).max() > 2 * REACH:
        return places, float(np.median(steps))
    whole = (places >= loud[0] - 0.02 * length) & (places <= loud[1] - 0.98 * length)
    numbers = np.arange(len(places))
    if whole.sum() < 2:
        return places, float(steps.mean())
    period = np.polyfit(numbers[whole], places[whole], 1)[0]
    offsets = np.interp(numbers, numbers[whole], (places - period * numbers)[whole])
    return offsets + period * numbers, float(period)


def straighten(places: np.ndarray, period: float) -> tuple[np.ndarray, float]:
    """Put volumes on a line, or on whole samples, if they are within error of it."""
    numbers = np.arange(len(places)) - (len(places) - 1) / 2
    slope, middle = np.polyfit(numbers, places, 1)
    scatter = np.std(places - slope * numbers)
    if scatter > REACH:
        return places, float(np.ceil(min(period, np.diff(places).min())))
    if scatter > _JITTER:
        return places, float(slope)
    if abs(slope - round(slope)) * len(places) < _JITTER / 2:
        slope = round(slope)
        return round(middle + slope * numbers[0]) + slope * (
            numbers - numbers[0]
        ), slope
    return middle + slope * numbers, float(slope)


def _silence(template: np.ndarray, sfreq: float) -> tuple[float | None, float]:
    """Give where a volume's one long silence ends, and its length."""
    power = uniform_filter1d(template**2, max(3, round(0.004 * sfreq)), mode="wrap")
    loud = np.flatnonzero(power > _QUIET * power.mean())
    pauses = np.diff(loud, prepend=loud[-1] - len(power))
    order = np.argsort(pauses)
    if len(loud) < 2 or pauses[order[-1]] < 1.5 * pauses[order[-2]] + 0.004 * sfreq:
        return None, 0.0
    end = int(loud[order[-1]])
    # The burst that a place belongs to may have begun before it.
    began_before = power[:end].sum() > power[end:].sum()
    return float(end - began_before * len(power)), float(pauses[order[-1]])
