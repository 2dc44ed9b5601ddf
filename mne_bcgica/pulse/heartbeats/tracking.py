"""Choose a train of heartbeats among the peaks of a score (heartbeats.md, step 4)."""

import numpy as np
from scipy import ndimage, signal

SHORTEST = 0.26  # s between beats: an early beat at 150 a minute
LONGEST = 2.2  # s; anything longer is a gap in the train
SLOWEST = 0.55  # beats a second that are sure to be there, at 40 a minute
# Tuned on scenes/pulse_raw.fif.gz, mb.simulation and scanner/ecg-during-epi_raw.fif.
_GAP_COST = 7.0  # log odds against a break in the train
_EVEN_HEIGHT = 0.4  # of a typical beat's: as likely noise as a beat
_HEIGHTS = (0.15, 1.1)  # lower peaks are not tried, and higher ones earn no more
_LATE = 1.2  # intervals without a beat at either end, which count as a break
_CLEAR = 5.0  # noise levels at which peaks alone give the pace
_INTERVAL_SPREAD = 0.2  # of the log interval; wide enough for sinus arrhythmia
_SUREST = 14.0  # so that no peak alone pays for splitting an ordinary interval


def track(score: np.ndarray, sfreq: float) -> np.ndarray:
    """Choose the peaks that are high and steady enough to be beats.

    Each peak earns the log odds that it is a beat, and each interval pays for how
    far it is from the pace nearby. Both are capped: a clear early beat is worth its
    two odd intervals, and a missed one does not break the train.
    """
    peaks = signal.find_peaks(np.r_[-np.inf, score, -np.inf], height=0)[0] - 1
    sure = highest(score, sfreq, round(SLOWEST * len(score) / sfreq))
    if len(sure) < 3:
        return np.empty(0, dtype=int)
    typical = np.median(score[sure])
    beats = highest(score, sfreq, len(score), floor=0.5 * typical)
    noise = noise_level(score)
    if typical < _CLEAR * noise:  # so many peaks are noise that their pace is wrong
        beats = highest(score, sfreq, max(3, round(len(score) / _period(score, sfreq))))
    for _ in range(2):
        if len(beats) < 3:
            break
        typical = np.median(score[beats])
        heights = np.minimum(score[peaks] / typical, _HEIGHTS[1])
        odds = min((typical / noise) ** 2, _SUREST) * (heights - _EVEN_HEIGHT)
        intervals = ndimage.median_filter(np.diff(beats), 15, mode="mirror")
        pace = np.interp(peaks, beats[1:], intervals)
        worth = heights > _HEIGHTS[0]
        rough, beats = beats, _best_path(peaks[worth], odds[worth], pace[worth], sfreq)
        if np.array_equal(rough, beats):
            break
    return beats


def _period(score: np.ndarray, sfreq: float) -> int:
    """Give the shortest lag, in samples, at which the peaks clearly recur."""
    peaks = ndimage.gaussian_filter1d(np.maximum(score, 0) ** 2, 0.04 * sfreq)
    peaks -= ndimage.uniform_filter1d(peaks, round(2 * sfreq))
    recur = signal.correlate(peaks, peaks)[len(peaks) - 1 :][: round(1.7 * sfreq)]
    lags = signal.find_peaks(recur)[0]
    lags = lags[(lags > 0.35 * sfreq) & (recur[lags] > 0)]
    if not len(lags):
        return round(sfreq)
    return int(lags[recur[lags] >= 0.6 * recur[lags].max()][0])


def interval_cost(ratio: np.ndarray) -> np.ndarray:
    """Give the log odds against an interval that is ``ratio`` times the usual one."""
    return 2 * np.log1p((np.log(ratio) / _INTERVAL_SPREAD) ** 2)


def _best_path(
    peaks: np.ndarray, odds: np.ndarray, pace: np.ndarray, sfreq: float
) -> np.ndarray:
    first = np.searchsorted(peaks, peaks - LONGEST * sfreq)
    last = np.searchsorted(peaks, peaks - SHORTEST * sfreq, side="right")
    earlier = (first[:, None] + np.arange((last - first).max())).clip(0, len(peaks) - 1)
    ratio = np.maximum(peaks[:, None] - peaks[earlier], 1) / pace[:, None]
    costs = interval_cost(ratio).tolist()
    opening = (-_GAP_COST * (peaks > _LATE * pace)).tolist()
    totals: list[float] = []
    links: list[int] = []
    leaders: list[int] = []  # the best end so far, up to each peak
    for i, (start, stop) in enumerate(zip(first.tolist(), last.tolist(), strict=True)):
        # A train starts here, or goes on after a gap, or follows a peak nearby.
        total, link = opening[i], -1
        if start and (resumed := totals[leaders[start - 1]] - _GAP_COST) > total:
            total, link = resumed, leaders[start - 1]
        for j, cost in zip(range(start, stop), costs[i], strict=False):
            if totals[j] - cost > total:
                total, link = totals[j] - cost, j
        totals.append(total + float(odds[i]))
        links.append(link)
        leaders.append(i if not i or totals[i] > totals[leaders[-1]] else leaders[-1])
    closing = _GAP_COST * (peaks[-1] - peaks > _LATE * pace)
    path = [int(np.argmax(totals - closing))]
    while links[path[-1]] >= 0:
        path.append(links[path[-1]])
    return peaks[path[::-1]]


def highest(
    score: np.ndarray, sfreq: float, count: int, floor: float = 0.0
) -> np.ndarray:
    """Give the ``count`` highest peaks that are a beat apart, in order of time."""
    peaks, found = signal.find_peaks(score, floor, distance=round(SHORTEST * sfreq))
    return np.sort(peaks[np.argsort(-found["peak_heights"])[:count]])


def noise_level(score: np.ndarray) -> float:
    """Give the score's standard deviation between its peaks, from its median size."""
    return float(1.48 * np.median(np.abs(score)) + 1e-3 * score.std())


def refine_peaks(score: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Place peaks between samples, by a parabola through each and its neighbours."""
    left, top, right = (score.take(peaks + k, mode="clip") for k in (-1, 0, 1))
    curve = np.minimum(left - 2 * top + right, -1e-300)
    return peaks + np.clip(left - right, curve, -curve) / (2 * curve)
