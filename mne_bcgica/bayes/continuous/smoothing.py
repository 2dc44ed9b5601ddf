"""From windows of all the series to their drift, mains, background and signal.

The Kalman smoother takes the whole band. The particles then take the slow band again,
without its drift and mains, which leaves them few states and few samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, sosfiltfilt
from scipy.special import expit

from ...numerics.resampling import decimate, interpolate
from ..smoothers.device import run
from ..smoothers.kalman import Batch, Filtering, Splitting
from ..smoothers.particles import Sampling, Swarm
from . import tuned
from .models import BACKGROUND, DRIFT, MAINS_PART, SIGNAL, OngoingModel
from .windows import cover

# In slow samples. Particles forget their ancestors, so their pieces are short.
_PIECE, _MARGIN, _FADE = 600, 16, 16
_FEWEST_SLOW = 32
_LOW_PASS_ORDER = 8
_MOST_VALUES = 2**24  # of drawn paths at once: 128 MB


@dataclass(frozen=True)
class Settings:
    """How the series are smoothed."""

    n_particles: int  # 0 for the Kalman smoother alone
    seed: int
    n_jobs: int


def smooth_windows(
    series: np.ndarray,
    cores: list[slice],
    models: tuple[list[OngoingModel], list[OngoingModel]],
    fmax: float | None,
    settings: Settings,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split (series, windows, times); give each series' (parts, windows, times).

    ``series`` is overwritten, and only the ``cores`` are finished. The numbers are each
    window's share of series and time in which the variance was found to change.
    """
    whole, slow = models
    jobs = []
    for model, rows in zip(whole, series, strict=True):
        space, groups = model.state_space(rows)
        jobs.append(Splitting(space, rows, groups))
    parts = run(jobs, settings.n_jobs)
    factor, n_times = round(whole[0].sfreq / slow[0].sfreq), series.shape[-1]
    rest = series
    for rows, own in zip(rest, parts, strict=True):
        rows -= own[DRIFT] + own[MAINS_PART]
    varied = np.zeros(len(cores))
    if n_times >= _FEWEST_SLOW * factor:
        low = decimate(rest, factor)
        before = np.array([decimate(own[SIGNAL], factor) for own in parts])
        reach = [(c.start // factor, -(-c.stop // factor)) for c in cores]
        change, varied = _follow(low, before, reach, slow, settings)
        for own, rows in zip(parts, change, strict=True):
            own[SIGNAL] += interpolate(rows, factor, n_times)
    for own, rows in zip(parts, rest, strict=True):
        own[SIGNAL] += tuned.LEAST_GAIN * (rows - own[SIGNAL] - own[BACKGROUND])
    if fmax is not None and fmax < 0.49 * whole[0].sfreq:
        sections = butter(_LOW_PASS_ORDER, fmax, fs=whole[0].sfreq, output="sos")
        for own in parts:
            own[SIGNAL] = sosfiltfilt(sections, own[SIGNAL], padlen=n_times - 1)
    return parts, varied


def _follow(
    low: np.ndarray,
    before: np.ndarray,
    reach: list[tuple[int, int]],
    models: list[OngoingModel],
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """Give what the slow band's own smoothers add to the signal ``before``."""
    n_times, extra = low.shape[-1], _MARGIN + _FADE  # for the interpolation's filter
    pieces = [
        (w, piece)
        for w, (start, stop) in enumerate(reach)
        for piece in cover(
            max(start - extra, 0), min(stop + extra, n_times), _PIECE, _MARGIN, _FADE
        )
    ]
    length = max(piece.stop - piece.start for _, piece in pieces)
    firsts = [min(piece.start, n_times - length) for _, piece in pieces]
    cut = [low[:, w, i : i + length] for (w, _), i in zip(pieces, firsts, strict=True)]
    signals, odds = _smooth_pieces(np.stack(cut, axis=1), models, settings)
    change = np.zeros_like(low)
    for k, ((w, piece), first) in enumerate(zip(pieces, firsts, strict=True)):
        own = signals[:, k, piece.used.start - first : piece.used.stop - first]
        change[:, w, piece.used] += piece.weights * (own - before[:, w, piece.used])
    owners = [w for w, _ in pieces]
    return change, np.bincount(owners, odds.mean(axis=0)) / np.bincount(owners)


def _smooth_pieces(
    pieces: np.ndarray, models: list[OngoingModel], settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Weigh a steady variance against a changing one in each (series, piece, times)."""
    spaces = [m.state_space(rows)[0] for m, rows in zip(models, pieces, strict=True)]
    pairs = list(zip(spaces, pieces, strict=True))
    groups = np.zeros(len(spaces[0].inputs), int)
    groups[:-1] = 1
    steady = run([Splitting(*pair, groups) for pair in pairs], settings.n_jobs)
    signals = np.array([parts[0] for parts in steady])
    odds = np.zeros(pieces.shape[:2])
    if not settings.n_particles:
        return signals, odds

    columns = np.ascontiguousarray(pieces.transpose(0, 2, 1))
    ((errors, spreads),) = run(
        [Filtering(Batch.of(spaces), columns, np.arange(len(spaces)))]
    )
    terms = errors**2 / spreads[..., None] + np.log(2 * np.pi * spreads)[..., None]
    memory = np.exp(-1 / (tuned.MEMORY * models[0].sfreq))
    swarm = Swarm(settings.n_particles, tuned.SPREAD, memory, settings.seed, True)
    scales = np.ones(pieces.shape[1])
    jobs = [Sampling(*pair, scales, swarm, with_variances=False) for pair in pairs]
    step = max(_MOST_VALUES // jobs[0].n_values, 1)
    for first in range(0, len(jobs), step):
        drawn = run(jobs[first : first + step], settings.n_jobs)
        for i, paths in enumerate(drawn, first):
            odds[i] = expit(paths.loglik + 0.5 * terms[i].sum(axis=0))
            signals[i] += odds[i, :, None] * (paths.means.mean(axis=1) - signals[i])
    return signals, odds
