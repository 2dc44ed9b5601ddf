"""What TDSEP needs beside its solver: lags, a sphering and a number of sources."""

from collections.abc import Sequence

import numpy as np

from ..numerics.spectra import power_spectra, window_length
from ..numerics.whitening import Sphering, fit_sphering, marchenko_pastur_edge

_N_LAGS = 50
_LONGEST_LAG = 1.0  # seconds
_MOST_SOURCES = 100  # the solver's time grows with the cube of the number
_SAMPLES_A_SOURCE = 20  # with fewer, the rotation fits chance
_FEWEST_NOISE = 3  # components that must be alike to be called a noise floor
_N_BANDS = 12
_CHANCE_MARGIN = 6.5  # standard errors
_SMALLEST_SHARE = 0.02  # real sensors' spectra differ by this, however long the data
_NOISE_SPREAD = 4.0  # sensors of one type differ in noise variance up to this factor
_ENOUGH_SAMPLES = 100_000  # for counting sources
_PIECE = 10_000


def default_lags(sfreq: float, length: int) -> np.ndarray:
    """Give up to 50 lags for segments of ``length`` samples.

    The first half are consecutive, which weighs all frequencies alike. The rest
    spread out to a second, which tells slow sources and near frequencies apart.
    """
    longest = max(1, min(round(_LONGEST_LAG * sfreq), length // 4))
    half = _N_LAGS // 2
    if longest <= _N_LAGS:
        return np.arange(1, longest + 1)
    spread = np.geomspace(half + 1, longest, half).round().astype(int)
    return np.union1d(np.arange(1, half + 1), spread)


def sphere_by_noise(segments: Sequence[np.ndarray], types: Sequence[str]) -> Sphering:
    """Sphere with each sensor type in units of its noise.

    Scaled by their power, magnetometers would shrink by the room's interference,
    and their sources would rank below the noise of gradiometers.
    """
    groups = np.asarray(types)
    if len(set(types)) == 1:
        return fit_sphering(segments)
    scale = np.ones(len(groups))
    for name in set(types):
        own = fit_sphering([piece[groups == name] for piece in _sample(segments)])
        floor = np.median(own.variances) if len(own.variances) else 1.0
        scale[groups == name] = own.scale * np.sqrt(floor)
    return fit_sphering(segments, scale=scale)


def count_sources(
    segments: Sequence[np.ndarray], sphering: Sphering, sfreq: float
) -> int:
    """Count the principal components down to the last that is not sensor noise.

    Sensor noise, white or filtered, has one spectrum in all its components.
    A source departs from that, or stands well above the noise in variance.
    """
    rank = len(sphering.variances)
    n_samples = sum(segment.shape[1] for segment in segments)
    most = min(rank, _MOST_SOURCES, max(2, n_samples // _SAMPLES_A_SOURCE))
    pieces = [sphering.apply(piece) for piece in _sample(segments)]
    length = window_length(pieces, max(round(sfreq), 2 * _N_BANDS))
    shares = power_spectra(pieces, length)
    windows = sum(piece.shape[1] for piece in pieces) / length

    tail = slice(-max(_FEWEST_NOISE, rank // 4), None)
    noise = shares[tail].mean(axis=0) + np.finfo(float).eps
    # Bands widen with frequency. Filtered noise has fewer independent values in them.
    edges = np.unique((np.arange(_N_BANDS) ** 2 * len(noise)) // _N_BANDS**2)
    bands = np.add.reduceat(shares, edges, axis=1) + np.finfo(float).eps
    usual = np.median(bands[tail], axis=0)
    bins = np.add.reduceat(noise, edges) ** 2 / np.add.reduceat(noise**2, edges)
    significant = np.abs(np.log(bands / usual)) > _CHANCE_MARGIN / np.sqrt(
        bins * windows
    )
    differs = (significant & (np.abs(bands - usual) > _SMALLEST_SHARE)).any(axis=1)
    count = int(np.flatnonzero(differs).max(initial=-1)) + 1
    if rank - count < _FEWEST_NOISE:
        return most

    rest = sphering.variances[count:]
    independent = n_samples / len(noise) / np.sum(noise**2)
    edge = marchenko_pastur_edge(len(rest) / independent)
    count += int(np.sum(rest > _NOISE_SPREAD * edge * np.median(rest)))
    return min(most, max(count, 2))


def _sample(segments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Give pieces spread evenly over long data, and all of short data."""
    pieces = [
        segment[:, start : start + _PIECE]
        for segment in segments
        for start in range(0, segment.shape[1], _PIECE)
    ]
    return pieces[:: max(1, sum(x.shape[1] for x in pieces) // _ENOUGH_SAMPLES)]
