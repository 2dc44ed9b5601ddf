"""Find a waveform that repeats at a heart's pace, knowing nothing of its shape.

The steps are those of docs/methods/pulse/heartbeats.md.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage

from .tracking import LONGEST, SLOWEST, highest, noise_level, refine_peaks, track

# Tuned on scenes/pulse_raw.fif.gz, mb.simulation and scanner/ecg-during-epi_raw.fif.
_HALF_WINDOW = 0.36  # s
_MOST_COMPONENTS = 8
_PCA_SAMPLES = 2000  # at least; enough for the leading few
_N_SEEDS = 16
_SEED_SECONDS = 90.0
# Seconds of the past that the whitening filter sees. With several channels a long
# memory would predict a fast heart's next beat, and so take it away.
_MEMORY = 0.05
_JITTER = 0.015  # s by which the artifact's delay after R varies
_LOCAL_BEATS = 80  # a mean beat serves this many, so that it follows changes
_NULL_CONTRAST, _NULL_SPREAD = 1.1, 2.2  # noise stays under a + b / sqrt(beats)
_NEARLY_ALL, _MOST_MAPS = 0.95, 3  # of the power of what is no pulse, and its maps
_SURE_CONTRAST = 2.0  # from here on the waveform times beats better than R does


@dataclass
class Train:
    """Beats, in fractional samples, and how clearly they stand out."""

    beats: np.ndarray
    # The weaker of two successive peaks over the highest between them, with the
    # mean beat taken from other beats; the median of that. Noise gives about 1.
    contrast: float

    @property
    def is_clear(self) -> bool:
        """Whether the contrast is beyond what noise reaches with so many beats."""
        count = max(len(self.beats), 1)
        return self.contrast > _NULL_CONTRAST + _NULL_SPREAD / count**0.5


def find_train(data: np.ndarray, sfreq: float, good: np.ndarray) -> Train:
    """Find the beats in band-passed ``data``, learning from ``good`` samples only."""
    plain = leading_pcs(data, sfreq, good)
    if not len(plain) or good.sum() < 4 * sfreq:
        return Train(np.empty(0), 0.0)
    white = whiten(plain, sfreq, good)
    half = round(_HALF_WINDOW * sfreq)
    template = _grow_template(plain * good, white * good, sfreq, good, half)
    beats = track(match(white, template), sfreq)
    return follow(white, sfreq, good, beats, _HALF_WINDOW)


def follow(
    white: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray, reach: float
) -> Train:
    """Find the beats again, by the mean of ``reach`` seconds around rough ones."""
    for _ in range(2):
        if good[beats].sum() < 4:
            return Train(np.empty(0), 0.0)
        half = round(min(reach * sfreq, 0.6 * np.median(np.diff(beats))))
        score = held_out_match(white, beats[good[beats]], half)
        beats = track(score, sfreq)
    return Train(refine_peaks(score, beats), _contrast(score, beats, good, sfreq))


def without_maps(
    data: np.ndarray, events: np.ndarray, sfreq: float, good: np.ndarray
) -> np.ndarray:
    """Step 7: project out the maps that hold nearly all of some events' mean."""
    centres = events.round().astype(int).clip(0, len(good) - 1)
    centres = centres[good[centres]][:: 1 + len(centres) // 200]  # these are enough
    mean = cut(data, centres, round(_HALF_WINDOW * sfreq)).sum(axis=1)
    maps, sizes, _ = np.linalg.svd(mean, full_matrices=False)
    count = 1 + np.searchsorted(np.cumsum(sizes**2), _NEARLY_ALL * (sizes @ sizes))
    maps = maps[:, : min(count, _MOST_MAPS, len(data) // 2)]
    return data - maps @ (maps.T @ data)


def middle_delay(
    data: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> float:
    """Give the samples from ``beats``, such as R peaks, to their waveform's middle."""
    plain = leading_pcs(data, sfreq, good)
    ahead = round(0.25 * sfreq)  # it lies about this long after R, or at the beat
    half = round(min(np.median(np.diff(beats)), 1.2 * sfreq) / 2)
    mean = cut(plain * good, beats.round().astype(int) + ahead, half).mean(axis=1)
    # The mean on a circle, since the window is one turn of the cycle.
    turn = 2 * np.pi / (2 * half + 1)
    energy = (mean**2).sum(axis=0) @ np.exp(1j * turn * np.arange(-half, half + 1))
    return float(ahead + np.angle(energy) / turn)


def retime(
    data: np.ndarray, sfreq: float, good: np.ndarray, beats: np.ndarray
) -> np.ndarray:
    """Time each beat by its own waveform, given about where its middle is.

    Where the waveform is clear it is followed freely, which also finds beats that
    were left out. Where it is faint, each beat moves only as far as the data insist.
    """
    white = whiten(leading_pcs(data, sfreq, good), sfreq, good)
    period = np.median(np.diff(beats))
    beats = beats[(beats >= 0) & (beats <= data.shape[1] - 1)]
    near = beats.round().astype(int)
    if good[near].sum() < 4:
        return beats
    train = follow(white, sfreq, good, near, _HALF_WINDOW)
    sure = train.contrast > _SURE_CONTRAST
    if sure and 0.9 < np.median(np.diff(train.beats)) / period < 1.1:
        return train.beats
    half = round(min(_HALF_WINDOW * sfreq, 0.6 * period))
    score = held_out_match(white, near[good[near]], half)
    shifts = np.linspace(-0.08, 0.08, 81)
    places = beats[:, None] + shifts * sfreq
    heights = ndimage.map_coordinates(score, [places], order=3, mode="nearest")
    log_odds = heights * np.median(score[near]) / noise_level(score) ** 2
    best = (log_odds - 0.5 * (shifts / _JITTER) ** 2).argmax(axis=1)
    return places[np.arange(len(beats)), best]


def leading_pcs(data: np.ndarray, sfreq: float, good: np.ndarray) -> np.ndarray:
    """Step 1: give the leading components, with equal weight on each live channel."""
    step = max(1, int(good.sum()) // _PCA_SAMPLES)
    sample = data.take(np.flatnonzero(good)[::step], axis=1)
    spread = np.median(np.abs(sample), axis=1) if sample.size else np.zeros(len(data))
    live = spread > 1e-6 * spread.max()
    if not live.any():
        return data[:0]
    sample = sample[live] / spread[live, None]
    size = np.linalg.norm(sample, axis=0)
    sample /= np.maximum(size / (3 * np.median(size)), 1)  # bursts count as ordinary
    power, axes = linalg.eigh(sample @ sample.T / sample.shape[1])
    kept = np.flatnonzero(power > 1e-8 * power[-1])[::-1][:_MOST_COMPONENTS]
    weights = np.zeros((len(kept), len(data)))
    weights[:, live] = axes[:, kept].T / spread[live]
    return limit_bursts(weights @ data, sfreq)


def limit_bursts(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Turn down stretches that are far louder than is usual."""
    power = ndimage.uniform_filter1d((data**2).sum(axis=0), round(1.5 * sfreq))
    usual = 2 * np.median(power[power > 1e-9 * power.max()]) if power.any() else 1.0
    return data / np.sqrt(np.maximum(power / usual, 1))


def whiten(data: np.ndarray, sfreq: float, good: np.ndarray) -> np.ndarray:
    """Step 1: give z, the innovations of a vector autoregression, at unit covariance.

    A noise floor 30 dB below each component keeps empty bands from being raised.
    """
    size, n_times = data.shape
    order = round(_MEMORY * sfreq * (2 if size < 4 else 1))
    data = data / data[:, good].std(axis=1, keepdims=True)
    padded, masked = np.pad(data, ((0, 0), (order, 0))), data * good
    lagged = [masked[:, k:] @ masked[:, : n_times - k].T for k in range(order + 1)]
    lags = range(order + 1)
    cov = [[lagged[j - i] if j >= i else lagged[i - j].T for j in lags] for i in lags]
    joint = np.block(cov) / good.sum() + 1e-3 * np.eye(size * (order + 1))
    rows = linalg.solve(joint, np.eye(len(joint), size), assume_a="pos").T
    power, axes = linalg.eigh(rows[:, :size])
    taps = ((axes / np.sqrt(power)) @ axes.T @ rows).reshape(size, order + 1, size)
    white = np.zeros_like(data)
    for k in range(order + 1):
        white += taps[:, k] @ padded[:, order - k :][:, :n_times]
    return limit_bursts(white, sfreq)


def cut(data: np.ndarray, centres: np.ndarray, half: int) -> np.ndarray:
    """Give (channels, centres, 2 half + 1) stretches, zero beyond the ends."""
    index = centres[:, None] + np.arange(-half, half + 1)
    inside = (index >= 0) & (index < data.shape[1])
    return data.take(index, axis=1, mode="clip") * inside


def match(data: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Correlate ``data`` with (..., channels, lags) templates, summing channels."""
    n_times, length = data.shape[1], template.shape[-1]
    size = fft.next_fast_len(n_times + length, real=True)
    product = fft.rfft(data, size) * fft.rfft(template[..., ::-1], size)
    return fft.irfft(product.sum(axis=-2), size)[..., length // 2 :][..., :n_times]


def _grow_template(
    plain: np.ndarray, white: np.ndarray, sfreq: float, good: np.ndarray, half: int
) -> np.ndarray:
    """Step 2: grow mean beats from single stretches; give the one that recurs best."""
    length = min(round(_SEED_SECONDS * sfreq), len(good))
    filled = np.r_[0, np.cumsum(good)]
    filled = filled[length:] - filled[:-length]
    fullest = np.flatnonzero(filled == filled.max())
    span = slice(fullest[len(fullest) // 2], fullest[len(fullest) // 2] + length)
    count = max(3, round(SLOWEST * filled.max() / sfreq))

    def windows(data: np.ndarray) -> np.ndarray:
        padded = np.pad(data[:, span].T, ((half, half), (0, 0))).astype(np.float32, "C")
        rows = sliding_window_view(padded.ravel(), (2 * half + 1) * len(data))
        return np.ascontiguousarray(rows[:: len(data)])

    def loudest(power: np.ndarray, number: int) -> np.ndarray:
        power = np.convolve(power, np.hanning(2 * half + 1), "same")
        peaks = highest(power, sfreq, count)
        return peaks[np.linspace(0, len(peaks) - 1, number).astype(int)[: len(peaks)]]

    plain_rows, rows = windows(plain), windows(white)
    plain_power, power = ((data[:, span] ** 2).sum(axis=0) for data in (plain, white))
    sizes = np.sqrt(np.convolve(plain_power, np.ones(2 * half + 1), "same")) + 1e-12
    scores = plain_rows[loudest(plain_power, _N_SEEDS)] @ plain_rows.T / sizes
    scores = np.r_[scores, rows[loudest(power, _N_SEEDS // 2)] @ rows.T]
    if not len(scores):
        return np.zeros((len(white), 2 * half + 1))
    for _ in range(4):
        trains = [highest(score, sfreq, count) for score in scores]
        means = np.array([rows[train].sum(axis=0) for train in trains])
        scores = means @ rows.T
    # The weaker peaks tell a heartbeat from blinks, which are large but too few.
    # The size tells the pulse artifact from the heart's faint electrical trace.
    merit = np.zeros(len(trains))
    for i in np.flatnonzero([len(train) for train in trains]):
        size = np.linalg.norm(plain_rows[trains[i]].mean(axis=0))
        merit[i] = np.percentile(scores[i, trains[i]], 25) / scores[i].std() * size**0.5
    best = trains[merit.argmax()]
    # Centre the window on the waveform.
    energy = (plain_rows[best].mean(axis=0).reshape(-1, len(plain)) ** 2).sum(axis=1)
    shift = round(np.average(np.arange(-half, half + 1), weights=energy + 1e-30))
    return cut(white, best + span.start + shift, half).mean(axis=1)


def held_out_match(white: np.ndarray, beats: np.ndarray, half: int) -> np.ndarray:
    """Step 3: give s, by the mean of nearby beats without a stretch's own.

    A mean that holds a stretch's own noise finds a beat there whatever the data.
    """
    n_times = white.shape[1]
    edges = np.r_[0, (beats[1:] + beats[:-1]) // 2, n_times]
    score = np.zeros(n_times)
    for group in np.array_split(np.arange(len(beats)), -(-len(beats) // _LOCAL_BEATS)):
        start, stop = edges[group[0]], edges[group[-1] + 1]
        near = np.arange(max(group[0] - 20, 0), min(group[-1] + 21, len(beats)))
        stretches = cut(white, beats[near], half)
        means = np.array([stretches[:, near % 3 != k].mean(axis=1) for k in range(3)])
        means /= (means**2).sum(axis=(1, 2), keepdims=True)
        first, times = max(start - half, 0), np.arange(start, stop)
        owner = np.searchsorted(edges, times, side="right") - 1
        matched = match(white[:, first : stop + half], means)
        score[start:stop] = matched[owner % 3, times - first]
    return score


def _contrast(
    score: np.ndarray, beats: np.ndarray, good: np.ndarray, sfreq: float
) -> float:
    """Step 5: give :attr:`Train.contrast`."""
    guard, spoilt = round(0.1 * sfreq), np.r_[0, np.cumsum(~good)]
    whole = np.diff(spoilt[beats]) == 0
    if whole.sum() < 3:
        return 0.0
    weaker = np.minimum(score[beats[:-1]], score[beats[1:]])
    between = np.c_[beats[:-1] + guard, beats[1:] - guard].ravel()
    rivals = np.maximum(np.maximum.reduceat(score, between)[::2], 0.01 * np.abs(weaker))
    ratios = weaker / rivals * (np.diff(beats) < LONGEST * sfreq)
    return float(np.median(ratios[whole]))
