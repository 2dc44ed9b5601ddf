"""Step 11: steady responses of the brain that repeat with the volumes.

Flicker at a multiple of 1/TR is in the mean of the volumes, just as the artifact is.
But it is a lone line, with a map of its own, where the artifact's lines come in
combs at the slice rate and share the few maps of the gradient coils.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import detrend, find_peaks

from .. import tuned
from ..volumes.period import SLICE_PERIODS
from ..volumes.periodicity import FINE
from .segments import power_of

_POWERS = np.r_[0, np.geomspace(0.1, 1e7, 81)]  # of a response over the noise, tried
_NEARBY = 6  # harmonics to each side, which show what artifact to expect
_EXCESSES = np.geomspace(1, 64, 7)  # of the artifact over what is expected, tried
_N_ECHOES = 6  # slice harmonics around which a line of the artifact recurs
_OVERSAMPLING = 4  # of a spectrum, so that a line loses little between its bins
_STEEPEST_SKIRT = 4.0  # its power falls with distance squared, as from 1 to 2 harmonics
_TINY = 1e-100


@dataclass
class Lines:
    """What became of the lines of one block's mean. Frequencies are in Hz."""

    freqs: np.ndarray
    removed: np.ndarray  # the amplitude at each, as the RMS over channels
    slice_rate: float = np.inf  # if the mean shows no slices
    kept: list[float] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)  # wholly, or for a good part


def background_correlation(
    spectra: list[np.ndarray], good: np.ndarray, freqs: np.ndarray
) -> np.ndarray:
    """Give the correlation between channels of what differs from volume to volume.

    Each of ``spectra`` is (volumes, bins). All bins of the responses' band count alike.
    """
    if not spectra:
        return np.empty((0, 0))
    band = slice(*np.searchsorted(freqs, tuned.RESPONSE_BAND))
    changes = np.diff([x[good, band] for x in spectra], axis=1).astype(complex)
    changes /= np.sqrt(power_of(changes).mean(axis=1, keepdims=True)) + _TINY
    return _correlation(changes.reshape(len(changes), -1))


def _correlation(rows: np.ndarray) -> np.ndarray:
    """Give the shrunk correlation of complex rows that have unit power."""
    products = (rows @ rows.conj().T).real / max(rows.shape[1], 1)
    return (1 - tuned.SHRINKAGE) * products + tuned.SHRINKAGE * np.eye(len(rows))


def spare_responses(
    measured: np.ndarray,
    fitted: np.ndarray,
    noise: np.ndarray,
    correlation: np.ndarray,
    freqs: np.ndarray,
) -> Lines:
    """Take steady responses out of ``fitted``, the artifact's part of ``measured``.

    Both are the mean's complex amplitudes in volts, as (channels, harmonics). Their
    errors have the variance ``noise``, and ``correlation`` between channels.
    """
    lines = Lines(freqs, np.zeros(len(freqs)))
    if not fitted.any():
        return lines
    artifact, power = fitted.astype(complex), power_of(fitted).mean(axis=0, dtype=float)
    n_slices = _slice_rate(power, freqs[1])
    on_slices = _slice_harmonics(len(freqs), n_slices)
    heights = power_of(measured).mean(axis=0, dtype=float)
    floor = median_filter(heights, 2 * _NEARBY + 1) + _TINY
    root = np.linalg.cholesky(correlation)
    whitener = np.linalg.inv(root)
    low, high = tuned.RESPONSE_BAND
    for h in np.flatnonzero((freqs > low) & (freqs < high) & (power > 0)).tolist():
        line, scale = measured[:, h].astype(complex), np.sqrt(noise[:, h]) + _TINY
        white = whitener / scale
        if on_slices[h]:
            # One line for each, since the two beside it would vouch for its map.
            higher = np.arange(round(h / n_slices) + 1, (len(freqs) - 1) / n_slices)
            higher = np.round(higher * n_slices).astype(int)
            if _has_own_map(artifact[:, higher], line, white):
                lines.lost.append(freqs[h])
            continue
        echoes = _echoes(h, n_slices, len(freqs))
        # If they stand out from their neighbours, this harmonic may do so as much.
        height = np.median((heights / floor)[echoes]) if len(echoes) else 0.0
        echoed = floor[h] * (height - 1) * (height > tuned.ECHO)
        expected = _expected(artifact, power, h, on_slices, echoes, echoed)
        part, evidence, loss = _split(white @ line, white @ expected)
        part = scale * (root @ part)
        size = np.sqrt(power_of(line - part).mean())
        if evidence > tuned.SPARED_EVIDENCE and size < tuned.LARGEST_RESPONSE:
            fitted[:, h] = part
            if evidence > tuned.CLEAR_EVIDENCE and freqs[h] > tuned.ABOVE_PULSE:
                (lines.lost if loss > tuned.MOST_LOSS else lines.kept).append(freqs[h])
    lines.removed = np.sqrt(power_of(fitted).mean(axis=0))
    lines.slice_rate = n_slices * freqs[1]
    return lines


def _slice_rate(power: np.ndarray, volume_rate: float) -> float:
    """Give the slice rate in harmonics, or infinity if the mean shows no slices."""
    repeats = fft.irfft(power, 2 * FINE**2 * len(power))  # over one volume
    seconds = np.arange(len(repeats)) / len(repeats) / volume_rate
    peaks = find_peaks(repeats[: len(repeats) // 2] / repeats[0], 0.5)[0]
    peaks = peaks[
        (seconds[peaks] > SLICE_PERIODS[0]) & (seconds[peaks] < SLICE_PERIODS[1])
    ]
    if not len(peaks):
        return np.inf
    mismatch, (factor, allowance) = 1 - repeats[peaks] / repeats[0], tuned.LAG_MISMATCH
    peak = peaks[mismatch < factor * mismatch.min() + allowance][0]
    before, top, after = repeats[peak - 1 : peak + 2].astype(float)
    # The vertex of a parabola, since a whole step is more than WHOLE_SLICES.
    vertex = (after - before) / (2 * (2 * top - before - after) + _TINY)
    return len(repeats) / (peak + vertex)


def _slice_harmonics(count: int, n_slices: float) -> np.ndarray:
    """Flag the harmonics that a multiple of the slice rate falls on, or between."""
    if not np.isfinite(n_slices):
        return np.zeros(count, bool)
    harmonics = np.arange(count)
    if abs(n_slices - round(n_slices)) < tuned.WHOLE_SLICES:
        return harmonics % round(n_slices) == 0
    return np.abs(harmonics - n_slices * np.round(harmonics / n_slices)) < 1.5


def _echoes(h: int, n_slices: float, count: int) -> np.ndarray:
    """Give the higher harmonics that lie as far from a slice harmonic as ``h`` does.

    What sets one slice off from the next does so alike around every slice harmonic.
    """
    if not np.isfinite(n_slices):
        return np.array([], int)
    steps = n_slices * np.arange(1, _N_ECHOES + 1)
    places = np.round(np.r_[h + steps, h + steps + (-2 * h) % n_slices]).astype(int)
    return places[places < count]


def _expected(
    artifact: np.ndarray,
    power: np.ndarray,
    h: int,
    on_slices: np.ndarray,
    echoes: np.ndarray,
    echoed: float,
) -> np.ndarray:
    """Give a square root of the covariance that the artifact should have at ``h``.

    Its power is that of the neighbours, or ``echoed`` if that is more.
    """
    near = np.r_[max(h - _NEARBY, 1) : h, h + 1 : min(h + _NEARBY + 1, len(power))]
    near = near[~on_slices[near]]
    if not len(near):
        return artifact[:, [h]].real
    # A quantile and a cap keep a second response from passing for artifact.
    level = np.quantile(power[near], 0.75)
    # On the skirt of a slice harmonic, the level is that between its two neighbours.
    lower, upper = np.sort(power[[h - 1, min(h + 1, len(power) - 1)]])
    skirt = min(np.sqrt(lower * upper), _STEEPEST_SKIRT * lower)
    capped = artifact[:, near] * np.sqrt(level / np.maximum(power[near], level + _TINY))
    groups = [capped, artifact[:, echoes] / np.sqrt(power[echoes] + _TINY)]
    maps = np.hstack([group / (np.linalg.norm(group) + _TINY) for group in groups])
    total = len(artifact) * max(level, skirt, echoed)
    return np.c_[maps.real, maps.imag] * np.sqrt(total) / (np.linalg.norm(maps) + _TINY)


def _split(line: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Equation 4: give a line's artifact, the evidence for a response, and its loss.

    The noise is white here, and so is a response, whose maps are like the brain's.
    The evidence is a log-likelihood ratio against artifact and noise alone.
    """
    maps, singular, _ = np.linalg.svd(expected, full_matrices=False)
    along = maps.T @ line
    outside, n_outside = power_of(line - maps @ along).sum(), len(line) - len(along)
    # By chance the artifact may be some times its neighbours', at a price.
    values, rest = _EXCESSES[:, None, None] * singular**2, 1 + _POWERS
    variances = values + rest[:, None]  # (excesses, powers, maps)
    cost = (power_of(along) / variances + np.log(variances)).sum(axis=-1)
    cost += outside / rest + n_outside * np.log(rest)
    cost += tuned.EXCESS_COST * np.log(_EXCESSES)[:, None]
    excess, power = np.unravel_index(cost.argmin(), cost.shape)
    gains = values[excess, 0] / variances[excess, power]
    part = maps @ (gains * along)
    # What is taken beyond the artifact's expected size is presumed to be response.
    surplus = power_of(part).sum() - tuned.ARTIFACT_MARGIN * (singular**2).sum()
    loss = max(gains.sum() / len(line), surplus / power_of(line).sum())
    return part, cost[:, 0].min() - cost.min(), loss


def _has_own_map(higher: np.ndarray, line: np.ndarray, white: np.ndarray) -> bool:
    """Tell whether a slice harmonic holds a map that the ``higher`` ones lack."""
    higher = higher[:, power_of(higher).any(axis=0)][:, : 2 * _NEARBY]
    if higher.shape[1] < _NEARBY or len(line) < 2 * tuned.COIL_MAPS:
        return False
    both = white @ np.c_[line, higher]
    sizes = np.linalg.norm(both, axis=0)
    both /= sizes
    stray = []
    for number, column in enumerate(both.T):  # each against the rest of the higher
        rest = np.delete(both, [0, number], axis=1)
        maps = np.linalg.svd(np.c_[rest.real, rest.imag], full_matrices=False)[0]
        maps = maps[:, : tuned.COIL_MAPS]
        stray.append(power_of(column - maps @ (maps.T @ column)).sum())
    n_free = len(line) - tuned.COIL_MAPS
    snr = max(stray[0] * sizes[0] ** 2 / n_free, 1)
    return bool(
        stray[0] > tuned.OWN_MAP * np.median(stray[1:])
        and n_free * (snr - 1 - np.log(snr)) > tuned.OWN_MAP_EVIDENCE
        and stray[0] * power_of(line).mean() < tuned.LARGEST_RESPONSE**2
    )


def unscanned_lines(data: np.ndarray, sfreq: float, lines: Lines) -> list[float]:
    """Give the frequencies that were removed, yet go on in unscanned ``data``."""
    seconds = data.shape[1] / sfreq
    low, high = tuned.ABOVE_PULSE, tuned.RESPONSE_BAND[1]
    taper, n_fft = np.hanning(data.shape[1]), _OVERSAMPLING * data.shape[1]
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    band = (freqs > low - 2 * tuned.FLANKS) & (freqs < high + 2 * tuned.FLANKS)
    freqs, spectra = freqs[band], fft.rfft(detrend(data) * taper, n_fft)[:, band]
    amplitudes = 2 / taper.sum() * np.sqrt(power_of(spectra).mean(axis=0))
    power, found = power_of(_whitened(spectra)), []
    for freq, removed in zip(lines.freqs, lines.removed, strict=True):
        if not low < freq < min(high, 0.45 * sfreq) or not removed:
            continue
        apart = np.abs(freqs - freq)
        lobe = 2 / seconds  # Hz, of a Hann window
        beside = power[:, (apart > lobe) & (apart < lobe + tuned.FLANKS)]
        floor = beside.mean(axis=1, keepdims=True) + _TINY
        own = power[:, apart.argmin(), None]
        # Against the tallest peak beside it, so that the heart's comb does not count.
        height = (own / floor).mean() / ((beside / floor).mean(axis=0).max() + _TINY)
        size = amplitudes[apart.argmin()]
        if height > tuned.LONE_LINE and removed > tuned.MOST_LOSS * size:
            found.append(freq)
    return found


def _whitened(spectra: np.ndarray) -> np.ndarray:
    """Decorrelate channels, so that the pulse artifact's few maps hide no line."""
    level = spectra / (np.sqrt(power_of(spectra).mean(axis=0)) + _TINY)
    scale = np.sqrt(power_of(level).mean(axis=1, keepdims=True)) + _TINY
    values, vectors = np.linalg.eigh(_correlation(level / scale))
    return (vectors / np.sqrt(values)) @ vectors.T @ (spectra / scale)
