"""Tell a pulse artifact from other things that repeat (heartbeats.md, step 6).

Blinks, chewing, tremor, discharges and evoked responses can all recur at a heart's
pace. No one sign rules them out, since a true pulse may show any of them: in a fast or
irregular heart, or on few channels. So the signs are weighed together.
"""

from typing import NamedTuple

import numpy as np

from ..model.regression import Locking
from .tracking import LONGEST


class Sign(NamedTuple):
    """A measure that weighs nothing at ``usual``, and ``weight`` at ``extreme``."""

    usual: float
    extreme: float
    weight: float
    text: str


# Tuned on the cases of benchmarks/pulse/null.py.
DOUBTFUL, RULED_OUT = 1.3, 1.8  # sums of weights
NO_HEART = 0.5  # the same, of the rhythm's signs alone
_SIGNS = {
    "fast": Sign(0.5, 0.35, 1.5, "is too fast"),
    "slow": Sign(1.5, 1.9, 1.0, "is too slow"),
    "pauses": Sign(0.05, 0.25, 1.2, "pauses"),
    "irregular": Sign(0.04, 0.07, 0.9, "is irregular"),
    "clockwork": Sign(0.007, 0.004, 0.6, "is as regular as a clock"),
    "stimulus": Sign(0.5, 0.8, 1.0, "keeps time with a marker"),
    "faint": Sign(0.25, 0.08, 0.8, "is faint on most channels"),
    "swings": Sign(3.0, 2.4, 0.8, "does not ring"),
    "lopsided": Sign(0.62, 0.7, 0.8, "points one way"),
    "frequency": Sign(4.0, 3.0, 1.0, "is a slow wave"),
    "sharp": Sign(0.58, 0.72, 0.9, "is a sharp spike"),
    "maps": Sign(0.12, 0.04, 0.9, "has a single map"),
    "symmetric": Sign(0.12, 0.03, 1.5, "is the same on the left and the right"),
    "one sign": Sign(0.5, 0.75, 0.6, "has one sign on all channels"),
    # These two speak for a pulse.
    "reverses": Sign(0.7, 0.85, -1.0, ""),
    "dominates": Sign(0.55, 0.75, -0.7, ""),
}
_FEWEST_FOR_MAPS = 6  # channels; on fewer, one of a pulse's maps can hide the others
_FEWEST_PAIRS = 3


def weigh(measures: dict[str, float]) -> tuple[float, str]:
    """Give the weight of the signs against a pulse, and the heaviest in words."""
    weights = {}
    for name, value in measures.items():
        usual, extreme, weight, text = _SIGNS[name]
        weights[text] = weight * np.clip((value - usual) / (extreme - usual), 0, 1)
    heaviest = sorted(weights, key=lambda text: -weights[text])[:3]
    return sum(weights.values()), " and ".join(t for t in heaviest if weights[t] > 0)


def rhythm_measures(
    beats: np.ndarray, sfreq: float, good: np.ndarray
) -> dict[str, float]:
    """Measure beats, in samples: a heart never pauses, and varies, but only so much."""
    intervals = np.diff(beats) / sfreq
    period = np.median(intervals)
    edges = np.r_[0, beats, len(good)].astype(int)
    seen = np.diff(np.r_[0, np.cumsum(good)][edges]) / sfreq
    paused = seen > min(LONGEST, 2.5 * period) + 0.3
    return {
        "fast": period,
        "slow": period,
        "pauses": seen[paused].sum() / seen.sum(),
        "irregular": _unforeseen(np.log(intervals / period)),
        "clockwork": np.median(np.abs(intervals / period - 1)),
    }


def _unforeseen(series: np.ndarray) -> float:
    """Give the median size of what the last two values do not predict.

    Breathing can swing a heart's intervals widely, but it does so smoothly.
    """
    if len(series) < 8:
        return 0.0
    past = np.c_[series[:-2], series[1:-1], np.ones(len(series) - 2)]
    errors = np.ones(len(past))
    for _ in range(5):  # least absolute errors, so that early beats do not count
        root = np.maximum(errors, 0.01) ** -0.5
        slopes = np.linalg.lstsq(past * root[:, None], series[2:] * root)[0]
        errors = np.abs(series[2:] - past @ slopes)
    return float(np.median(np.sort(errors)[past.shape[1] :]))


def shape_measures(locking: Locking, sfreq: float) -> dict[str, float]:
    """Measure the mean beat's course: the head rocks, and swings both ways."""
    mean = locking.mean_beat
    wave, length = np.linalg.svd(mean, full_matrices=False)[2][0], round(4 * sfreq)
    spectrum = (np.abs(np.fft.rfft(mean, length)) ** 2).sum(axis=0)
    return {
        "swings": np.abs(np.diff(wave)).sum() / np.ptp(wave),  # 2 for a single bump
        "lopsided": np.abs(wave).max() / np.ptp(wave),  # 0.5 if up and down are equal
        "frequency": np.average(np.fft.rfftfreq(length, 1 / sfreq), weights=spectrum),
        "sharp": locking.sharpness,
    }


def map_measures(locking: Locking, pairs: np.ndarray) -> dict[str, float]:
    """Measure the mean beat's maps, given (left, right) rows of mirror channels.

    The head turns about three axes, and the leads on its two sides cut the field in
    opposite senses. A source in the head or the eyes does neither.
    """
    mean, share = locking.mean_beat, float(np.median(locking.shares))
    measures = {"faint": share, "dominates": share}
    if len(locking.shares) >= _FEWEST_FOR_MAPS:
        powers = np.linalg.svd(locking.scaled, compute_uv=False) ** 2
        measures["maps"] = 1 - powers[0] / powers.sum()
    left, right = mean[pairs.T]
    if len(pairs) >= _FEWEST_PAIRS and (left != right).any():
        both = np.r_[left, right]
        both -= np.median(both, axis=0)  # so that the reference has no say
        odd = ((left - right) ** 2).sum() / 2 / (both**2).sum()  # 0.5 for one side
        measures["symmetric"] = measures["reverses"] = odd
    elif len(locking.shares) >= _FEWEST_FOR_MAPS:
        scaled = locking.scaled
        measures["one sign"] = (scaled.mean(axis=0) ** 2).mean() / (scaled**2).mean()
    return measures
