"""What is locked to the heartbeat: its size, and its waveform by regression."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, signal, sparse

BEFORE, AFTER = 0.5, 1.0  # s that a beat's waveform reaches from its middle
TAIL = 0.6  # of an interval belongs to the earlier beat: a tail outlasts an onset
# Tuned on mb.simulation, and on the motor runs, whose EEG picks up the QRS spike.
_LEAST_SHARE = 0.05  # of the power; below it, cleaning takes more than it gives
_LEAST_MEDIAN = 0.02  # one electrode over an artery pulses outside a scanner too
_QRS_SHARPNESS, _QRS_SHARE = 0.6, 0.5  # a QRS spike is sharper and weaker than these


@dataclass
class Locking:
    """How much of a recording repeats with each beat."""

    mean_beat: np.ndarray  # (channels, lags), from a third of a cycle before
    scaled: np.ndarray  # the same for the live channels, each over its channel's RMS
    shares: np.ndarray  # of each live channel's power, less what chance gives
    null: float  # the share that an average of so many beats has by chance
    sharpness: float  # the part of the mean beat's slope that lies within 0.1 s

    @property
    def share(self) -> float:
        """The mean of the channels' shares."""
        return float(self.shares.mean())

    @property
    def is_electrical(self) -> bool:
        """Whether it is the heart's QRS spike, which EEG picks up anywhere."""
        return self.sharpness > _QRS_SHARPNESS and self.share < _QRS_SHARE

    @property
    def is_pulse(self) -> bool:
        """Whether there is a pulse artifact worth removing."""
        large = self.share > max(_LEAST_SHARE, 2 * self.null)
        widespread = np.median(self.shares) > _LEAST_MEDIAN
        return bool(large and widespread and not self.is_electrical)


def cycle_index(sfreq: float, good: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """Index the whole good cycles, each from a third of a cycle before its beat."""
    if len(beats) < 2:
        return np.empty((0, 1), dtype=int)
    length = round(min(np.median(np.diff(beats)), 1.5 * sfreq))
    index = beats.round().astype(int)[:, None] + np.arange(length) - length // 3
    index = index[(index[:, 0] >= 0) & (index[:, -1] < len(good))]
    return index[good[index].all(axis=1)]


def measure_locking(
    data: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> Locking:
    """Measure the locking of band-passed ``data`` to ``beats``, given in samples."""
    index = cycle_index(sfreq, good, beats)
    nothing = Locking(np.zeros((len(data), 1)), np.zeros((0, 1)), np.zeros(1), 1, 0)
    if len(index) < 4:
        return nothing
    mean, power = np.empty((len(data), index.shape[1])), np.empty(len(data))
    for row, channel in enumerate(data):
        cycles = channel.take(index)
        powers = np.einsum("ij,ij->i", cycles, cycles) / index.shape[1]
        usual = np.partition(powers, len(powers) // 2)[len(powers) // 2]
        weights = 2 * usual / np.maximum(powers, 2 * usual + 1e-300)  # bursts
        mean[row], power[row] = np.sqrt(weights) @ cycles, weights @ powers
    mean, power, null = mean / len(index), power / len(index), 1 / len(index)
    if not power.any():
        return nothing
    scaled = mean[power > 0] / np.sqrt(power[power > 0, None])
    slopes, width = (np.diff(scaled) ** 2).sum(axis=0), max(1, round(0.1 * sfreq))
    busiest = ndimage.uniform_filter1d(slopes, width, mode="wrap").max() * width
    shares = ((scaled**2).mean(axis=1) - null) / (1 - null)
    return Locking(mean, scaled, shares, null, float(busiest / slopes.sum()))


def cycling_share(data: np.ndarray, index: np.ndarray) -> float:
    """Give the share of band-passed data's power that comes and goes with the cycle.

    That is the power above the cycle's quietest third. Unlike the mean beat, it
    also counts what differs between beats. ``index`` is from :func:`cycle_index`.
    """
    envelope = np.abs(signal.hilbert(data)) ** 2
    envelope /= np.median(envelope, axis=1, keepdims=True) + 1e-300
    cycles = envelope.mean(axis=0)[index] + 1e-12
    sizes = cycles.mean(axis=1, keepdims=True)
    cycles /= np.maximum(sizes / (2 * np.median(sizes)), 1)  # bursts
    # The quiet phases are chosen on one half of the beats, and read on the other.
    halves = cycles[0::2].mean(axis=0), cycles[1::2].mean(axis=0)
    quiet = [b[a <= np.percentile(a, 33)].mean() for a, b in (halves, halves[::-1])]
    return float(max(1 - np.mean(quiet) / cycles.mean(), 0))


def spline_design(
    beats: np.ndarray,
    n_times: int,
    sfreq: float,
    knot_rate: float,
    sizes: np.ndarray | None = None,
) -> sparse.csr_array:
    """Give the (times, knots) matrix that lays one waveform down at every beat.

    The waveform is a cubic spline, so beats may fall between samples. Where beats
    overlap their waveforms add, each scaled by its entry in ``sizes``. ``beats`` must
    be in order.
    """
    # Each row lists the beats that reach it, so the matrix needs no sorting.
    times, length = np.arange(n_times), int((BEFORE + AFTER) * sfreq)
    starts = np.ceil(beats - BEFORE * sfreq).astype(int)
    first = np.searchsorted(starts + length, times, side="right")
    counts = np.searchsorted(starts, times, side="right") - first
    pointers = np.r_[0, np.cumsum(counts)]
    rows = np.repeat(times, counts)
    beat = np.arange(len(rows)) + (first - pointers[:-1])[rows]
    place = np.maximum((rows - beats[beat]) / sfreq + BEFORE, 0) * knot_rate
    knot = place.astype(int)
    f = place - knot
    g = 1 - f
    f3, g3 = f * f * f, g * g * g
    values = np.stack([g3, 4 - 6 * f * f + 3 * f3, 4 - 6 * g * g + 3 * g3, f3], 1)
    values *= (1 / 6) if sizes is None else sizes[beat, None] / 6
    columns = np.stack([knot, knot + 1, knot + 2, knot + 3], 1).ravel()
    shape = (n_times, int((BEFORE + AFTER) * knot_rate) + 4)
    return sparse.csr_array((values.ravel(), columns, 4 * pointers), shape=shape)


def regress(
    design: sparse.csr_array, data: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Give the (knots, channels) weighted least-squares waveform (cleaner.md, step 2).

    With a regular heart, a waveform's tail and the start of the next cannot be told
    apart. A faint ridge, stronger away from the middle, settles that.
    """
    weighted = design.copy()
    weighted.data *= np.repeat(weights, np.diff(design.indptr))
    gram = (design.T @ weighted).toarray()
    cross = weighted.T.astype(data.dtype) @ data.T  # fastest if data.T is contiguous
    lags = np.linspace(-BEFORE, AFTER, len(gram))
    ridge = 1e-4 * (1 + (lags / 0.35) ** 4) * (np.diag(gram).mean() + 1e-12)
    return linalg.solve(gram + np.diag(ridge), cross, assume_a="pos")


def predict(
    design: sparse.csr_array, data: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Give the part of ``data`` that :func:`regress` explains, in its precision."""
    waveform = regress(design, data, weights).astype(data.dtype, order="C")
    return (design.astype(data.dtype) @ waveform).T


def cycle_lags(times: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """Give each time's lag from the beat it belongs to, in the same unit."""
    borders = beats[:-1] + TAIL * np.diff(beats)
    return times - beats[np.searchsorted(borders, times)]


def moving_average_beat(
    data: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray, count: int
) -> np.ndarray:
    """Give at each sample the mean of the ``count`` nearest beats at the same lag.

    ``beats`` are the middles of the artifact, in samples. Each sample belongs to one
    beat only, and samples that are not ``good`` stay out of the means.
    """
    n_times, beats = data.shape[1], beats.round().astype(int)
    borders = (beats[:-1] + TAIL * np.diff(beats)).astype(int)
    starts = np.maximum(np.r_[0, borders], beats - round(BEFORE * sfreq))
    stops = np.minimum(np.r_[borders, n_times], beats + round(AFTER * sfreq))
    starts, stops = np.clip([starts, stops], 0, n_times)
    average = np.zeros_like(data)
    for index, (beat, start, stop) in enumerate(zip(beats, starts, stops, strict=True)):
        first = max(0, min(index - count // 2, len(beats) - count))
        total, number = average[:, start:stop], np.zeros(stop - start)
        for other in range(first, min(first + count, len(beats))):
            shift = beats[other] - beat
            a, b = max(start + shift, starts[other]), min(stop + shift, stops[other])
            if a < b:
                own = slice(a - shift - start, b - shift - start)
                total[:, own] += data[:, a:b] * good[a:b]
                number[own] += good[a:b]
        # Lags that few beats reach would lose their brain signal to the mean.
        total /= np.maximum(number, min(count, len(beats)) / 3)
    return average
