"""Vibration of the head and its leads: step 7 of docs/methods/pulse/cleaner.md."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from .bands import mix, power, roots
from .subbands import FRAME, Subbands

LOWEST = 20.0  # Hz; below this the brain's own rhythms are as large and as steady
# Tuned on scanner/eeg-during-epi_raw.fif and scenes/restless-vibration_raw.fif.gz.
_SLOPE = 1.0  # above alpha, the brain's power falls at least as fast as 1 / f
_BETA = 30.0  # Hz; what lies below gives the level that gamma is expected at
_STOP_BAND = 1 / 30  # of that level; under it a low-pass filter has been at work
_OVER_ENVELOPE, _OVER_REST = 2.5, 4.8  # the prior's power, over the brain's estimate
_KERNEL_WIDTH = 0.08  # m over which the brain's potentials are alike
_COMMON_MODE = 0.5  # of the prior's other power: any reference must be allowed for
_NEIGHBOURS = 2  # bands on each side, in which a broadband map must show too
_BROAD_RISE, _BROAD_BANDS = 2.5, 3  # times the expected level, in so many bands
_BROAD_SHARE = 0.67  # of the way from chance to all of those bands' power in the maps
_BROAD_EXCESS = 2.5  # over the prior, for a direction of broadband vibration
_LINE_RISE, _LINE_EXCESS = 2.0, 20.0  # the same two for a line
_SURELY_MOTION, _LIKELY_MOTION, _MAYBE_MOTION = 0.85, 0.5, 0.25  # as _BROAD_SHARE
_ROUGH = 0.04  # of a map's power in the prior's weaker half; a dipole has less
_FOLLOW = 1.0  # s over which the vibration's power is followed
_JOLT, _JOLT_SECONDS = 1.2, 0.3  # times the usual power, over so long
_REST_RATIO, _REST_SECONDS = 4.0, 3.0  # this much less in the maps, for this long


def share_in(maps: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Give each pattern's power within orthonormal maps: 0 by chance, and 1 at most."""
    share = ((maps.T @ patterns) ** 2).sum(axis=0) / (patterns**2).sum(axis=0)
    chance = maps.shape[1] / len(maps)
    return (share - chance) / (1 - chance)


def brain_prior(subbands: Subbands, places: np.ndarray | None) -> np.ndarray:
    """Step 7a: give a smooth covariance of unit trace, that knows no artifact's maps.

    Channels are as far apart as their difference is large at 8 to 16 Hz,
    and as their ``places`` are. Neither distance depends on the reference.
    """
    parts = (
        subbands.steady_covariance(i, subbands.good) for i in subbands.between(8, 16)
    )
    slow = np.sum([part / np.trace(part) for part in parts], axis=0)
    apart = np.diag(slow) + np.diag(slow)[:, None] - 2 * slow
    squares = [apart / (np.median(apart) + 1e-300)]
    if places is not None:
        squares.append(((places[:, None] - places) ** 2).sum(-1) / _KERNEL_WIDTH**2)
    prior, centring = np.zeros_like(slow), np.eye(len(slow)) - 1 / len(slow)
    for square in squares:
        kernel = centring @ (1 / (1 + square / 2)) @ centring
        prior += kernel / (np.trace(kernel) + 1e-300) + _COMMON_MODE / len(slow)
    prior = subbands.span @ prior @ subbands.span
    return prior / np.trace(prior)


@dataclass
class _Spectrum:
    """The covariance of each band from alpha up, and the level that is the brain's."""

    covariances: np.ndarray
    floors: np.ndarray  # the median eigenvalue: noise that has no map
    expected: np.ndarray  # the most power that the brain is taken to have
    brain: np.ndarray  # the prior's power

    @classmethod
    def of(cls, subbands: Subbands, bands: np.ndarray, rest: np.ndarray) -> "_Spectrum":
        freqs, loud = subbands.centres[bands], subbands.good & ~rest
        covariances = np.array([subbands.steady_covariance(i, loud) for i in bands])
        values = np.linalg.eigvalsh(covariances)
        totals = values.sum(axis=1)
        floors = np.maximum(np.median(values, axis=1), 1e-5 * totals) + 1e-200
        envelope = np.minimum.accumulate(totals * freqs**_SLOPE)
        expected = envelope[freqs <= _BETA][-1] / freqs**_SLOPE
        brain = np.maximum(envelope / freqs**_SLOPE, _STOP_BAND * expected)
        brain *= _OVER_ENVELOPE
        if rest.any():
            sizes = (power(subbands.signals[i]).sum(axis=0) for i in bands)
            quiet = [
                np.median(size[subbands.from_frames(i, rest) > 0.5])
                for i, size in zip(bands, sizes, strict=True)
            ]
            level = _OVER_REST * ndimage.median_filter(quiet, 2 * _NEIGHBOURS + 1)
            level = np.maximum(level, _STOP_BAND * expected)
            expected, brain = np.minimum(expected, level), np.minimum(brain, level)
        return cls(covariances, floors, expected, brain)

    def broadband(self) -> np.ndarray:
        """Give the harmonic mean over nearby bands, in which a line hardly shows."""
        floors, size = self.floors[:, None, None], self.covariances.shape[1]
        precisions = np.linalg.inv(self.covariances / floors + 1e-3 * np.eye(size))
        mean = ndimage.uniform_filter1d(precisions, 2 * _NEIGHBOURS + 1, axis=0)
        return np.linalg.inv(mean) * floors


def remove_vibration(
    subbands: Subbands, maps: np.ndarray, prior: np.ndarray, sensed: np.ndarray
) -> np.ndarray:
    """Subtract what stands out in or near the motion ``maps``; give the bands' Hz.

    ``sensed`` is the share of each band that wire loops have explained, and taken.
    """
    bands = subbands.between(8.0, np.inf)
    freqs = subbands.centres[bands]
    if freqs[-1] < LOWEST:
        return np.empty(0)
    rest = _find_rest(subbands, maps)
    spectrum = _Spectrum.of(subbands, bands, rest)
    totals = np.einsum("bii->b", spectrum.covariances)
    # Step 7b: the bands in which there is vibration.
    raised = (freqs >= LOWEST) & (totals > _LINE_RISE / _OVER_ENVELOPE * spectrum.brain)
    broad = _broadband_vibration(spectrum, maps, freqs >= LOWEST, sensed[bands])
    rough = np.linalg.eigh(prior)[1][:, : len(prior) // 2]

    def sphering(row: int) -> tuple[np.ndarray, np.ndarray]:
        noise = spectrum.floors[row] * np.eye(len(prior))
        return roots(spectrum.brain[row] * prior + noise)

    lines = {
        row: _line_patterns(spectrum.covariances[row], *sphering(row), maps, rough)
        for row in np.flatnonzero(raised).tolist()
    }
    filtered, sizes = [], np.zeros((2, len(subbands.frames)))
    for row in np.flatnonzero(freqs >= LOWEST).tolist():
        # A line has skirts, in the bands beside its own.
        near = [lines[other] for other in (row - 1, row, row + 1) if other in lines]
        if broad is None and not any(patterns.size for patterns in near):
            continue
        sphere, back = sphering(row)
        axes = [sphere @ patterns for patterns in near]
        if broad is not None:
            axes.append(_broad_axes(sphere @ broad[row] @ sphere, back, maps))
        if not (joined := np.hstack(axes)).size:
            continue
        # Step 7c. A direction that two of them nearly share is taken once.
        basis = linalg.orth(joined / np.linalg.norm(joined, axis=0), 0.2)
        within = basis.T @ sphere @ spectrum.covariances[row] @ sphere @ basis
        basis = basis @ np.linalg.eigh(within)[1]
        index = bands[row]
        sources = mix(basis.T @ sphere, subbands.signals[index])
        gains = 1 - 1 / np.maximum(subbands.smooth(index, power(sources), _FOLLOW), 1)
        if not any(patterns.size for patterns in near):
            gains *= subbands.from_frames(index, ~rest)
        subbands.subtract(index, mix(back @ basis, gains * sources))
        filtered.append(index)
        if broad is not None:
            left = mix(sphere, subbands.signals[index])
            for size, signal in zip(sizes, (sources, left), strict=True):
                running = subbands.smooth(index, power(signal).sum(0), _JOLT_SECONDS)
                size += subbands.to_frames(index, running)
    if broad is not None and filtered:
        _damp_jolts(subbands, filtered, sizes, rest)
    return subbands.centres[filtered]


def _find_rest(subbands: Subbands, maps: np.ndarray) -> np.ndarray:
    """Flag the frames in which the scanner is silent, if it is in some."""
    size, width = np.zeros(len(subbands.frames)), round(_REST_SECONDS / FRAME) | 1
    for index in subbands.between(_BETA, np.inf):
        within = power(mix(maps.T, subbands.signals[index])).sum(axis=0)
        size += subbands.to_frames(index, subbands.smooth(index, within, _FOLLOW / 2))
    level = ndimage.median_filter(size, width)
    loud = np.percentile(ndimage.median_filter(size, 3 * width), 90)
    rest = (_REST_RATIO * level < loud) & (size > 1e-4 * loud) & subbands.good
    rest = ndimage.binary_opening(rest, np.ones(width))
    return rest if (subbands.good & ~rest).sum() > width else np.zeros_like(rest)


def _broadband_vibration(
    spectrum: _Spectrum, maps: np.ndarray, high: np.ndarray, sensed: np.ndarray
) -> np.ndarray | None:
    """Give the broadband covariances, if several stand high and lie in the maps."""

    def shows(covariances: np.ndarray) -> bool:
        totals, chance = np.einsum("bii->b", covariances), maps.shape[1] / len(maps)
        inside = np.einsum("bii->b", maps.T @ covariances @ maps)
        # What the loops took was motion too, and shows that the rest of it is.
        found = high & (totals > _BROAD_RISE * spectrum.expected * (1 - sensed))
        inside += sensed * (totals - inside)
        found &= inside > (chance + _BROAD_SHARE * (1 - chance)) * totals
        return bool(found.sum() >= _BROAD_BANDS)

    if not shows(spectrum.covariances):
        return None
    return broad if shows(broad := spectrum.broadband()) else None


def _broad_axes(sphered: np.ndarray, back: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Give the leading directions in the maps, and any near them that stand out."""
    excess, axes = np.linalg.eigh(sphered)
    shares = share_in(maps, back @ axes)
    found = (excess > _BROAD_EXCESS) & (shares > _MAYBE_MOTION)
    found[np.flatnonzero(shares > _LIKELY_MOTION)[-maps.shape[1] :]] = True
    return axes[:, found]


def _line_patterns(
    covariance: np.ndarray,
    sphere: np.ndarray,
    back: np.ndarray,
    maps: np.ndarray,
    rough: np.ndarray,
) -> np.ndarray:
    """Give the patterns of a pump or a fan; the brain's responses are smooth."""
    excess, axes = np.linalg.eigh(sphere @ covariance @ sphere)
    patterns = back @ axes[:, excess > _LINE_EXCESS]
    shares = share_in(maps, patterns)
    roughness = ((rough.T @ patterns) ** 2).sum(axis=0) / (patterns**2).sum(axis=0)
    likely = (shares > _LIKELY_MOTION) & (roughness > _ROUGH)
    return patterns[:, likely | (shares > _SURELY_MOTION)]


def _damp_jolts(
    subbands: Subbands, bands: list[int], sizes: np.ndarray, rest: np.ndarray
) -> None:
    """Step 7d: where what is left swells with the vibration, it is vibration too."""
    usual = np.median(sizes[:, subbands.good & ~rest], axis=1, keepdims=True)
    shaking, left = sizes / (usual + 1e-200)
    # A spike of the brain swells what is left far more than the vibration's maps.
    swell = np.minimum(left, shaking**2 / (left + 1e-200))
    gains = (1 - 1 / np.maximum(swell / _JOLT, 1)) * ~rest
    for index in bands:
        taken = subbands.signals[index] * subbands.from_frames(index, gains)
        subbands.subtract(index, taken)
