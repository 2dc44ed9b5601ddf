"""Find broadband bursts in a tensor of frames, and shrink what stands out in them.

A frame is modelled as quiet signal, with one covariance for each band, plus muscle:
a low-rank covariance of the frame's own, times a spectrum that all frames share.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh

from ..numerics.whitening import marchenko_pastur_edge
from .stft import STFT

# Band edges in Hz: narrow where brain and muscle cross, and around 50 and 60 Hz.
_EDGES = (1, 5, 8, 11, 14, 18, 23, 30, 38, 46, 54, 66, 80, 96, 124, 160, 220, 320, 500)
_RAISED = 2.0  # a channel's power over its quiet level, from which a frame is not quiet
_TAIL = 2  # raised frames that are added on each side of a burst
_FEWEST_QUIET = 0.2  # share of frames taken as quiet even if all have some muscle
_DEAD = 1e-7  # of a channel's high power: below is a dropout, not quiet signal
_LOADING = 1e-4  # of a covariance's diagonal, so that it can be inverted
_STANDS_OUT = 2.5  # times the Marchenko-Pastur edge
_ENOUGH_BINS = 12  # with fewer, chance alone gives larger rises
# Tuned on muscle/jaw-clenches_raw.fif, and on real EEG with added spikes.
_TWITCH = 2.0  # times the threshold; a weaker event is too faint to be timed
_SHORTEST_TWITCH = 0.07  # s; a spike of the brain is over sooner
_TWITCH_FLANK = 0.05  # of a twitch's peak power, above which it is taken to last
_LEAST_FALL = 4.0  # in power; a burst that falls less is bad
_LEFT = (2.0, 8.0)  # times the threshold: less is never bad, and more always is
_BLOCK = 256  # frames at a time
_MOST_PATTERNS = 64  # time and memory grow with the square of the number, or faster


@dataclass
class Quiet:
    """What the frames look like without bursts."""

    levels: np.ndarray  # (channels, EMG bins): mean power
    covariances: np.ndarray  # (bands, channels, channels): of one bin


def bands_of(freqs: np.ndarray) -> list[slice]:
    """Group the bins above zero into bands."""
    edges = np.unique([*np.searchsorted(freqs, _EDGES), len(freqs)])
    return [slice(low, high) for low, high in pairwise(edges)]


def fit_quiet(frames: STFT, emg_bins: slice, good: np.ndarray) -> Quiet:
    """Learn from the quietest of the ``good`` frames.

    ``emg_bins`` are the bins in which muscle shows best.
    """
    power = _power(frames, emg_bins)
    usable = good & (frames.inner == np.arange(len(good)))
    totals = power.sum(axis=-1)
    floor = _DEAD * np.quantile(totals[:, usable], 0.9, axis=1, keepdims=True)
    live = usable & (totals > floor).all(axis=0)
    if live.sum() >= _FEWEST_QUIET * usable.sum():
        usable = live
    # A low quantile lies in the quiet frames even where they are the fewer.
    levels = np.sort(power[:, usable], axis=1)[:, int(_FEWEST_QUIET * usable.sum())]
    levels = levels / -math.log1p(-_FEWEST_QUIET)
    for _ in range(2):
        rise = _rise(frames, power, levels)[0]
        quiet = usable & (
            rise <= max(_RAISED, np.quantile(rise[usable], _FEWEST_QUIET))
        )
        levels = power[:, quiet].mean(axis=1)

    samples = [_real(frames.tensor[:, quiet, band]) for band in bands_of(frames.freqs)]
    counts = np.array([x.shape[1] for x in samples])[:, None, None]
    covariances = 2 * np.array([x @ x.T for x in samples], dtype=float) / counts
    return Quiet(levels, _shrunk(covariances, counts))


def _shrunk(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Shrink each band towards the shape that all share, by its lack of samples."""
    size = covariances.shape[1]
    traces = np.einsum("bii->b", covariances)[:, None, None]
    shared = np.sum(counts * covariances / traces, axis=0) / counts.sum()
    diagonal = np.diag(np.diag(shared) + _LOADING * np.diag(shared).mean())
    shared += (_LOADING + (size / counts.sum()) ** 2) * diagonal
    shrinkage = size / (size + counts / 2)
    return (1 - shrinkage) * covariances + shrinkage * _sized_like(shared, covariances)


def _sized_like(shape: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Scale one covariance to each of many, as a Gaussian likelihood would."""
    sizes = np.sum(covariances * np.linalg.inv(shape), axis=(1, 2), keepdims=True)
    return sizes / len(shape) * shape


def find_bursts(
    frames: STFT, emg_bins: slice, quiet: Quiet, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the frames in which a channel's power stays ``threshold`` times too high.

    Also give each frame's rise.
    """
    rise, lasting = _rise(frames, _power(frames, emg_bins), quiet.levels)
    bursts = lasting > threshold
    # A burst shorter than a frame may raise only two, as a spike does.
    brief = (rise > _TWITCH * threshold) & ~bursts & ~_beside(frames, bursts)
    bursts[brief] = _durations(frames, brief, emg_bins, quiet) >= _SHORTEST_TWITCH
    for _ in range(_TAIL):
        bursts |= _beside(frames, bursts) & (rise > threshold / 2)
    return bursts, rise


def find_unrepaired(
    frames: STFT,
    emg_bins: slice,
    quiet: Quiet,
    threshold: float,
    bursts: np.ndarray,
    before: np.ndarray,
    removed: np.ndarray,
) -> np.ndarray:
    """Flag the bursts' frames that still stand out without ``removed``.

    That holds the EMG bins of the frames in ``bursts``. ``before`` is their rise.
    """
    power = _power(frames, emg_bins)
    power[:, bursts] = np.abs(frames.tensor[:, bursts, emg_bins] - removed) ** 2
    after = _rise(frames, power, quiet.levels)[0]
    limit = np.clip(before / _LEAST_FALL, *np.multiply(_LEFT, threshold))
    return bursts & (after > limit)


def _beside(frames: STFT, flags: np.ndarray) -> np.ndarray:
    return flags[frames.neighbours(-1)] | flags[frames.neighbours(1)]


def _durations(
    frames: STFT, chosen: np.ndarray, emg_bins: slice, quiet: Quiet
) -> np.ndarray:
    """Give the seconds for which the loudest channel's EMG band is high in frames."""
    sphered = frames.tensor[:, chosen, emg_bins] / np.sqrt(_floored(quiet.levels))
    loudest = np.median(np.abs(sphered), axis=-1).argmax(axis=0)
    spectra = sphered[loudest, np.arange(len(loudest))]
    count = spectra.shape[1]
    taper = np.sin(np.pi * (np.arange(count) + 0.5) / count)  # or a spike would ring
    envelopes = np.abs(np.fft.ifft(spectra * taper, 4 * count)) ** 2
    floor = _STANDS_OUT**2 * np.sum(taper**2) / (4 * count) ** 2
    flanks = np.maximum(_TWITCH_FLANK * envelopes.max(axis=1, keepdims=True), floor)
    return np.mean(envelopes > flanks, axis=1) / frames.freqs[1]


def _floored(levels: np.ndarray) -> np.ndarray:
    return np.maximum(levels, np.finfo("f4").eps ** 2)[:, None]


def _power(frames: STFT, bins: slice) -> np.ndarray:
    return np.abs(frames.tensor[:, :, bins]) ** 2


def _rise(
    frames: STFT, power: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each frame's largest rise in a channel: smoothed, and as far as it lasts.

    A rise is the median over bins, which is blind to mains and to a gamma rhythm.
    """
    ratios = np.sort(power / _floored(levels), axis=-1)
    middle = ratios.shape[-1] // 2
    # Scaled by what that rank of exponential values is on average.
    rise = ratios[..., middle] / np.sum(1 / (ratios.shape[-1] - np.arange(middle + 1)))
    rise /= max(1.0, (_ENOUGH_BINS / ratios.shape[-1]) ** 0.3)
    rise = rise[:, frames.inner]  # padding breaks a mains line into broadband noise
    before, after = (rise[:, frames.neighbours(step)] for step in (-1, 1))
    # The frames before and after do not overlap, so one spike cannot raise both.
    lasting = np.minimum(rise, 2 * np.minimum(before, after))
    spread = frames.inner[frames.neighbours(1)] - frames.inner[frames.neighbours(-1)]
    lasting[:, spread < 2] /= 2  # at the ends of a segment they do, so ask for more
    # Neighbours may vouch for less, never for more: a burst would spread to them.
    smooth = np.minimum(rise, np.sqrt(rise * np.sqrt(before * after)))
    return smooth.max(axis=0), lasting.max(axis=0)


def _real(tensor: np.ndarray) -> np.ndarray:
    """Unfold along the first axis, with real and imaginary parts as samples."""
    return np.ascontiguousarray(tensor).reshape(len(tensor), -1).view(np.float32)


def estimate_muscle(
    frames: STFT,
    emg_bins: slice,
    quiet: Quiet,
    bursts: np.ndarray,
    good: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give muscle patterns (channels, rank) and their (bursts, rank, bins) spectra.

    What all bursts share is learnt from the frames flagged in ``good``.
    """
    bands, chosen = bands_of(frames.freqs), np.flatnonzero(bursts)
    good = good[chosen] if good[chosen].any() else np.ones(len(chosen), bool)
    tensor = frames.tensor[:, chosen]
    patterns, high = _subspace(tensor, emg_bins, bands, quiet, good)
    if not patterns.shape[1]:
        return patterns, high
    local = _local_covariances(frames, chosen, high, good)

    # The least-squares amplitudes of the patterns, given each band's quiet signal.
    weighted = np.linalg.solve(quiet.covariances, patterns)
    precisions = patterns.T @ weighted
    noises = np.linalg.inv(precisions)
    filters = (noises @ weighted.transpose(0, 2, 1)).astype(np.float32)
    spectra = np.zeros((len(chosen), patterns.shape[1], len(frames.freqs)), "c8")
    for band, matrix in zip(bands, filters, strict=True):
        spectra[:, :, band] = _unmix(matrix, tensor[:, :, band])

    gains = _spectrum(spectra[good], local[good], bands, precisions, emg_bins)
    for band, gain, noise in zip(bands, gains, noises, strict=True):
        for start in range(0, len(chosen), _BLOCK):
            block = spectra[start : start + _BLOCK, :, band]
            parts = np.ascontiguousarray(block, dtype=complex).view(float)
            total = gain * local[start : start + _BLOCK] + noise
            block -= (noise @ np.linalg.solve(total, parts)).view(complex)  # Wiener
    return patterns, spectra


def _unmix(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Apply a real matrix to the channels; give (frames, rows, bins)."""
    mixed = (matrix.astype(np.float32) @ _real(tensor)).view(np.complex64)
    return mixed.reshape(len(matrix), *tensor.shape[1:]).transpose(1, 0, 2)


def _subspace(
    tensor: np.ndarray,
    emg_bins: slice,
    bands: list[slice],
    quiet: Quiet,
    good: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns that stand out in bursts, and their EMG bins, sphered."""
    band_of = np.searchsorted(
        [b.stop for b in bands], np.arange(emg_bins.start, emg_bins.stop), "right"
    )
    weights = 1 / np.einsum("bii->b", quiet.covariances)[band_of]
    weights /= weights.sum()
    reference = np.tensordot(weights, quiet.covariances[band_of], 1)
    high = tensor[:, :, emg_bins] * np.sqrt(weights).astype(np.float32)
    samples = _real(high[:, good]).astype(float)
    values, filters = eigh(samples @ samples.T / good.sum(), reference)
    edge = marchenko_pastur_edge(2 * len(samples) / samples.shape[1])
    filters = filters[:, values > _STANDS_OUT * edge][:, -_MOST_PATTERNS:]
    return reference @ filters, _unmix(filters.T, high)


def _local_covariances(
    frames: STFT, chosen: np.ndarray, high: np.ndarray, good: np.ndarray
) -> np.ndarray:
    """Give each frame's covariance above the quiet level, at the rank that it shows."""
    samples = np.ascontiguousarray(high).view(np.float32).astype(float)
    own = samples @ samples.transpose(0, 2, 1)
    local = own.copy()
    for step in (-1, 1):
        wanted = frames.neighbours(step)[chosen]
        place = np.minimum(np.searchsorted(chosen, wanted), len(chosen) - 1)
        local += (
            0.5 * own[np.where(chosen[place] == wanted, place, np.arange(len(chosen)))]
        )
    values, vectors = np.linalg.eigh(local / 2)
    edge = marchenko_pastur_edge(samples.shape[1] / (2 * samples.shape[2]))
    excess = np.where(values > edge, values - 1, 0.0)
    local = vectors * excess[:, None] @ vectors.transpose(0, 2, 1)
    # A frame has too few samples to show all of many patterns; the mean makes up.
    rank, count = samples.shape[1], 2 * samples.shape[2]
    usual = local[good].mean(axis=0) + np.eye(rank)
    return local + (rank / (rank + count)) ** 2 * _sized_like(usual, local)


def _spectrum(
    spectra: np.ndarray,
    local: np.ndarray,
    bands: list[slice],
    precisions: np.ndarray,
    emg_bins: slice,
) -> np.ndarray:
    """Give the muscles' power in each band, relative to the EMG bins."""
    rank, total = local.shape[1], local.sum(axis=0)
    gains = np.zeros(len(bands))
    for index, (band, precision) in enumerate(zip(bands, precisions, strict=True)):
        samples = _real(spectra[:, :, band].transpose(1, 0, 2)).astype(float)
        power = np.sum(precision @ samples * samples) / (band.stop - band.start)
        expected = np.sum(precision * total) + np.finfo(float).eps
        gains[index] = max(power - rank * len(spectra), 0.0) / expected
    # Muscle fades towards low frequencies. What rises there is brain, or the eyes.
    for index in range(len(bands) - 2, -1, -1):
        if bands[index].stop <= emg_bins.start:
            gains[index] = min(gains[index], gains[index + 1])
    return gains
