"""Head movements: step 6 of docs/methods/pulse/cleaner.md."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage

from ...numerics.whitening import marchenko_pastur_edge
from .bands import covariance, mix, power, roots
from .subbands import FRAME, Subbands
from .vibration import LOWEST, share_in

# Tuned on scanner/eeg-during-epi_raw.fif, scenes/restless-nods_raw.fif.gz, and real EEG
# with blinks and added spikes. Powers are over those of the quiet frames.
_SEEN = (1.0, 12.0)  # Hz, where a movement has most of its power
_FOLLOW = 0.4  # s over which its power is followed
_PEAK, _FLANK = 6.0, 2.5  # the power in the maps that starts an event, and prolongs it
_MARGIN = 0.3  # s added on each side
# The least (share, contrast, loudness) of a movement, as _describe gives them. Waves of
# the brain reach any one of these, but the louder they are, the lower their contrast.
_MOVEMENT = ((0.9, 4.0, 0.3), (0.8, 8.0, 2.0), (0.6, 4.0, 20.0))
_SUSPECT = (0.6, 2.0, 100.0)  # too doubtful to repair, and too large to leave unmarked
_STANDS_OUT = 3.0  # times the Marchenko-Pastur edge, for a direction of an event's own
_MOST_OWN = 3  # such directions; to take more would hide a loss of the brain as repair
_KEPT = 1.5  # the power up to which a direction is left alone
_LEFT = 4.0  # a typical channel's power after repair, from which the span is bad
_STOP_BAND = 0.01  # of the power at 20 Hz; what a low-pass filter leaves is not judged
_MUSCLE = 70.0  # Hz; above this, muscle is not hidden by what vibrates

Span = tuple[float, float]  # seconds


@dataclass
class Events:
    """What was found in a block."""

    movements: list[Span] = field(default_factory=list)
    unrepaired: list[Span] = field(default_factory=list)


def remove_movements(subbands: Subbands, maps: np.ndarray) -> Events:
    """Shrink the bursts that lie in the motion ``maps``, and judge what is left."""
    quiet, events = _Quiet(subbands), Events()
    seen = subbands.between(*_SEEN)
    # Step 6a: the least-squares amplitudes of the maps, given the brain.
    filters = {}
    for index in seen:
        sphere = quiet.sphering(index)[0]
        filters[index] = np.linalg.qr(sphere @ maps)[0].T @ sphere
    size = _running(subbands, filters).mean(axis=0)
    found = np.zeros(len(size), bool)
    for frames in _bursts(size, _PEAK, _FLANK):
        signs = _describe(subbands, quiet, maps, size, frames)
        if (signs > _MOVEMENT).all(axis=1).any():
            found[frames] = True
        elif (signs > _SUSPECT).all():
            events.movements.append(_span(frames))
            events.unrepaired.append(_span(frames))
    if found.any():
        quiet.leave_out(found)
        for frames in _runs(found):
            _repair(subbands, quiet, maps, frames)
        events.movements += map(_span, _runs(found))
        left = _power_left(subbands, quiet)
        bad = np.zeros_like(found)
        for frames in _bursts(left, _LEFT, _FLANK):
            bad[frames] = found[frames].any()
        bad = ndimage.binary_propagation(bad, mask=bad | found)
        events.unrepaired += map(_span, _runs(bad))
    return events


def movements_in(loops: Subbands) -> list[Span]:
    """Give the bursts in motion sensors, which have left the EEG by regression."""
    filters = dict.fromkeys(loops.between(*_SEEN), np.eye(len(loops.span)))
    size = ndimage.uniform_filter1d(_running(loops, filters).sum(0), round(1 / FRAME))
    return [*map(_span, _bursts(size / (np.median(size) + 1e-200), _PEAK, _FLANK))]


class _Quiet:
    """Each band's covariance outside bursts, worked out when first asked for."""

    def __init__(self, subbands: Subbands) -> None:
        self.subbands, self.frames = subbands, subbands.good
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def leave_out(self, frames: np.ndarray) -> None:
        if (self.frames & ~frames).sum() > self.frames.sum() / 4:
            self.frames, self._known = self.frames & ~frames, {}

    def sphering(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        if index not in self._known:
            self._known[index] = roots(self.covariance(index))
        return self._known[index]

    def covariance(self, index: int) -> np.ndarray:
        return self.subbands.steady_covariance(index, self.frames)


def _running(subbands: Subbands, filters: dict[int, np.ndarray]) -> np.ndarray:
    """Give each filter's running power at the frames, as the mean over bands."""
    total = 0.0
    for index, matrix in filters.items():
        size = power(mix(matrix, subbands.signals[index]))
        size = subbands.smooth(index, size, _FOLLOW)
        total = total + np.array([subbands.to_frames(index, row) for row in size])
    return np.asarray(total) / len(filters)


def _runs(flags: np.ndarray) -> list[slice]:
    return [run for (run,) in ndimage.find_objects(ndimage.label(flags)[0])]


def _bursts(size: np.ndarray, peak: float, flank: float) -> list[slice]:
    """Give the stretches above ``flank`` that reach ``peak``, with a margin."""
    flags = ndimage.binary_propagation(size > peak, mask=size > flank)
    return _runs(ndimage.maximum_filter1d(flags, 2 * round(_MARGIN / FRAME) + 1))


def _span(frames: slice) -> Span:
    return frames.start * FRAME, frames.stop * FRAME


def _during(subbands: Subbands, index: int, frames: slice) -> slice:
    return slice(*np.searchsorted(subbands.times[index], _span(frames)))


def _excess(
    subbands: Subbands, quiet: _Quiet, frames: slice, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give an event's covariance beyond the quiet one, and the quiet one."""
    event = usual = 0.0
    for index in subbands.between(*_SEEN):
        now = _during(subbands, index, frames)
        sampled = np.interp(subbands.times[index][now], subbands.frames, weights)
        event = event + covariance(subbands.signals[index][:, now], sampled)
        usual = usual + quiet.covariance(index)
    return np.subtract(event, usual), np.asarray(usual)


def _describe(
    subbands: Subbands, quiet: _Quiet, maps: np.ndarray, size: np.ndarray, frames: slice
) -> np.ndarray:
    """Step 6b: give an event's share, contrast and loudness.

    The share is that of its excess power which lies in the maps. The contrast is its
    sphered power in a map, over that in any other direction. Its loudness is the
    median channel's excess power, over the usual one.
    """
    excess, usual = _excess(subbands, quiet, frames, size)
    values, axes = np.linalg.eigh(excess)
    share = np.average(share_in(maps, axes), weights=np.maximum(values, 1e-300))
    sphere = roots(usual)[0]
    sphered, inside = sphere @ (excess + usual) @ sphere, linalg.orth(sphere @ maps)
    within, rank = np.trace(inside.T @ sphered @ inside), maps.shape[1]
    ratio = within / rank / ((np.trace(sphered) - within) / (len(maps) - rank))
    return np.array([share, ratio, np.median(np.diag(excess) / np.diag(usual))])


def _repair(subbands: Subbands, quiet: _Quiet, maps: np.ndarray, frames: slice) -> None:
    """Step 6c: in each band, shrink the maps and whatever else stands out."""
    start, stop = _span(frames)
    for index, band in enumerate(subbands.bands):
        now, (sphere, back) = _during(subbands, index, frames), quiet.sphering(index)
        sphered = mix(sphere, subbands.signals[index][:, now])
        if not (count := sphered.shape[1]):
            continue
        event = covariance(sphered, np.ones(count))
        basis = linalg.orth(sphere @ maps)
        beside = np.eye(len(maps)) - basis @ basis.T
        values, axes = np.linalg.eigh(beside @ event @ beside)
        edge = marchenko_pastur_edge(len(maps) / (band.freedom * count))
        basis = np.c_[basis, axes[:, values > _STANDS_OUT * edge][:, -_MOST_OWN:]]
        values, axes = np.linalg.eigh(basis.T @ event @ basis)
        if not (basis := basis @ axes[:, values > _KEPT]).size:
            continue
        sources, times = mix(basis.T, sphered), subbands.times[index][now]
        local = subbands.smooth(index, power(sources), _FOLLOW)
        inward = np.minimum(
            times - start if frames.start else np.inf,
            stop - times if frames.stop < len(subbands.frames) else np.inf,
        )
        gains = (1 - 1 / np.maximum(local / _KEPT, 1)) * np.minimum(inward / _MARGIN, 1)
        subbands.subtract(index, mix(back @ basis, gains * sources), now)


def _power_left(subbands: Subbands, quiet: _Quiet) -> np.ndarray:
    """Step 6d: give a typical channel's power, in the slow or the fast bands."""
    worst, middle = np.zeros(len(subbands.frames)), len(subbands.span) // 2
    floor = _STOP_BAND * np.diag(quiet.covariance(subbands.between(0, LOWEST)[-1]))
    for low, high in ((_SEEN[0], LOWEST), (LOWEST, _MUSCLE), (_MUSCLE, np.inf)):
        if len(bands := subbands.between(low, high)):
            size = np.zeros_like(worst)
            for index in bands:
                spread = np.maximum(np.diag(quiet.covariance(index)), floor)
                ratios = power(subbands.signals[index]).T / spread
                # Sorting in single precision is several times as fast as np.median.
                ranked = np.sort(ratios.astype("f4", order="C"))
                typical = (ranked[:, middle] + ranked[:, ~middle]).astype(float) / 2
                size += subbands.to_frames(
                    index, subbands.smooth(index, typical, _FOLLOW)
                )
            usual = max(np.median(size[quiet.frames]), len(bands) / 2)
            worst = np.maximum(worst, size / usual)
    return worst
