"""Spatial components for responses: whitened, and counted on held-out trials."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, linalg, ndimage, stats

from .narrowband import without_lines

FEWEST_TRIALS = 5  # with fewer there is nothing to cross-validate
_MOST_LEADING = 12  # of each kind
_MOST_OTHERS = 32
_FEWEST_SEARCHED = 64  # principal components, among which the leading ones are sought
_SAMPLES_PER_DIMENSION = 60  # that it takes to search more of them without overfitting
_N_FOLDS = 5
_FALSE_ALARM = 0.005
# A component that keeps less of its response in held-out trials has a pattern so rough
# that the principal components do better.
_LEAST_RELIABILITY = 0.7
_LEAST_RISE = 1.3  # in power after the stimulus; less can come from the trial's ends
_INDEPENDENT_SHARE = 0.2  # the share of a trial's samples that count as independent
_SIGNIFICANT_Z = 3.0  # standard errors
_PRIOR_FLOOR = 0.25  # of a pattern's significant part: what one more direction may hold
_CORNER = 20.0  # Hz; responses are mostly slower, so faster noise counts for less
_RANK = 1e-11  # of the largest variance: just above the rounding of a float32 file

Fit = Callable[[np.ndarray, tuple], tuple[np.ndarray, np.ndarray]]


def find_components(
    data: np.ndarray,
    groups: np.ndarray,
    after: np.ndarray,
    cycles: np.ndarray,
    sfreq: float,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Give unmixing and mixing matrices, and how many components lead.

    ``data`` is (trials, channels, times), and ``cycles`` the mains. A leading
    component holds a response that also shows in trials it was not learnt from: the
    conditions' averages, or else a rise in power. The principal components of what is
    left follow. They are chosen without regard to the stimulus, so they are unbiased.
    """
    data = without_lines(data, cycles)
    covariance = _scatter(data)
    variances, axes = _principal(covariance)
    identity = np.eye(len(axes))
    unmixing, mixing, n_leading = identity[:0], identity[:, :0], 0
    unreliable = mixing
    if len(data) >= FEWEST_TRIALS and len(variances) > 1:
        most = max(_FEWEST_SEARCHED, len(data) * len(after) // _SAMPLES_PER_DIMENSION)
        axes, spreads = axes[:, :most], np.sqrt(variances[:most])
        sphere = (axes / spreads).T
        weighted = response_weighted(sphere @ data, sfreq)
        filters, total, shares, reliable = _cross_validated_filters(
            weighted, groups, after
        )
        back, n_leading = axes * spreads, int(reliable.sum())
        errors = 1 / (shares * _INDEPENDENT_SHARE * len(data) * len(after))
        patterns = _shrunk_patterns(
            back @ total @ filters, back @ total @ back.T, errors
        )
        unmixing, unreliable = filters.T[reliable] @ sphere, patterns[:, ~reliable]
        mixing = patterns[:, reliable] @ np.linalg.inv(unmixing @ patterns[:, reliable])
    rest = identity - mixing @ unmixing
    others = _principal(rest @ covariance @ rest.T)[1][:, : len(variances) - n_leading]
    # Of the smaller principal components, keep the directions of unreliable responses.
    others, small = others[:, :_MOST_OTHERS], others[:, _MOST_OTHERS:]
    if small.size and unreliable.size:
        others = np.hstack([others, small @ linalg.orth(small.T @ rest @ unreliable)])
    unmixing, mixing = (
        np.vstack([unmixing, others.T @ rest]),
        np.hstack([mixing, others]),
    )
    return unmixing, mixing, n_leading if len(variances) > 1 else 1


def principal_axes(data: np.ndarray) -> np.ndarray:
    """Give, as columns, the axes that (trials, channels, times) span, largest first."""
    return _principal(_scatter(data))[1]


def power_rises(data: np.ndarray, after: np.ndarray, sfreq: float) -> np.ndarray:
    """Flag the series of (trials, series, times) that are louder after the stimulus."""
    squares = response_weighted(data.copy(), sfreq) ** 2
    rise = squares[..., after].mean(-1) - _LEAST_RISE * squares[..., ~after].mean(-1)
    return _t_value(rise) > stats.t.isf(_FALSE_ALARM, len(data) - 1)


def _shrunk_patterns(
    patterns: np.ndarray, noise: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Shrink patterns along loud noise, where chance alone would outweigh them.

    A pattern's error has the covariance ``noise`` times its entry of ``errors``.
    """
    variances, axes = _principal(noise)
    weights, error_variance = axes.T @ patterns, np.outer(variances, errors)
    significant = np.where(
        weights**2 > _SIGNIFICANT_Z**2 * error_variance, weights**2, 0
    )
    prior = significant + _PRIOR_FLOOR * np.maximum(
        significant.sum(axis=0), np.median(error_variance, axis=0)
    )
    return patterns - axes @ (weights * error_variance / (prior + error_variance))


def _scatter(data: np.ndarray) -> np.ndarray:
    return sum((trial @ trial.T for trial in data), np.zeros((data.shape[1],) * 2))


def _principal(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    variances, axes = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > _RANK * variances[-1])[::-1]
    return variances[kept], axes[:, kept]


def response_weighted(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Flatten the spectrum that the components share, then tilt it to low rates."""
    spectrum = fft.dct(data, norm="ortho", overwrite_x=True)
    power = np.einsum("kct,kct->t", spectrum, spectrum)
    power = ndimage.maximum_filter1d(power, 5)  # not into the holes left by the lines
    freqs = np.arange(len(power)) * sfreq / (2 * len(power))
    corner = max(_CORNER, sfreq / 10)
    spectrum /= np.sqrt(
        ndimage.uniform_filter1d(power, 5) * (1 + (freqs / corner) ** 2)
    )
    return fft.idct(spectrum, norm="ortho", overwrite_x=True)


def _cross_validated_filters(
    data: np.ndarray, groups: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give the filters that pass, as columns, and the scatter that they whiten.

    Then, for each, the response's share of its power and whether it is well known.
    """
    n_trials, n_channels, n_times = data.shape
    folds = np.empty(n_trials, int)
    folds[np.argsort(groups, kind="stable")] = np.arange(n_trials) % _N_FOLDS
    totals = np.array([_scatter(data[folds == f]) for f in range(_N_FOLDS)])
    ridge = np.trace(totals.sum(axis=0)) / (n_trials * n_times) * np.eye(n_channels)
    total = totals.sum(axis=0) + ridge
    limit = stats.t.isf(_FALSE_ALARM, n_trials - 1)

    def search(fit: Fit, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the filters from all trials, and each trial's held-out scores."""
        scores = [
            fit(folds != f, (free, total - totals[f]))[1] for f in range(_N_FOLDS)
        ]
        return fit(folds >= 0, (free, total))[0], np.concatenate(scores)

    found, scores = search(
        partial(_evoked_filters, data[..., after], groups), np.eye(n_channels)
    )
    # Each pair of trials meets twice, which doubles the variance of the mean.
    count = np.cumprod(_t_value(scores[..., 0]) > np.sqrt(2) * limit).sum()
    held_out, seen = scores[:, :count].mean(axis=0).T
    found, reliable = found[:, :count], held_out > _LEAST_RELIABILITY * seen
    shares = held_out * n_trials
    free = linalg.null_space((total @ found).T) if count else np.eye(n_channels)
    if free.size and not after.all():
        filters, powers = search(partial(_induced_filters, data, after), free)
        rise = powers[..., 1] - _LEAST_RISE * powers[..., 0]
        count = np.cumprod(_t_value(rise) > limit).sum()
        found, reliable = (
            np.hstack([found, filters[:, :count]]),
            np.append(reliable, [True] * count),
        )
        shares = np.append(shares, rise[:, :count].sum(axis=0) * after.sum())
    return found, total, shares, reliable.astype(bool)


def _t_value(scores: np.ndarray) -> np.ndarray:
    return scores.mean(axis=0) * np.sqrt(len(scores)) / (scores.std(0, ddof=1) + 1e-300)


def _generalised_eigenvectors(
    target: np.ndarray, free: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Give the filters within ``free`` with most ``target`` for their ``total``."""
    n = free.shape[1]
    top = (max(n - _MOST_LEADING, 0), n - 1)
    pair = free.T @ target @ free, free.T @ total @ free
    return free @ linalg.eigh(*pair, subset_by_index=top)[1][:, ::-1]


def _evoked_filters(
    data: np.ndarray, groups: np.ndarray, train: np.ndarray, space: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Give filters for the averages, and each other trial's likeness to its own.

    With it comes the likeness that the trials in that average have.
    """
    members = (groups == np.unique(groups)[:, None]) & train
    counts = np.maximum(members.sum(axis=1, keepdims=True), 1)
    sums = np.tensordot(members / np.sqrt(counts), data, 1)
    filters = _generalised_eigenvectors(_scatter(sums), *space)
    means = filters.T @ sums / np.sqrt(counts)[..., None]
    own = means[np.searchsorted(np.unique(groups), groups[~train])]
    products = filters.T @ data[~train] * own, own**2
    return filters, np.stack([product.sum(axis=-1) for product in products], axis=-1)


def _induced_filters(
    data: np.ndarray, after: np.ndarray, train: np.ndarray, space: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Give filters for a rise in power, and other trials' power before and after."""
    before = _scatter(data[..., ~after][train])
    filters = _generalised_eigenvectors(space[1] - before / (~after).mean(), *space)
    squares = (filters.T @ data[~train]) ** 2
    return filters, np.stack([squares[..., s].mean(-1) for s in (~after, after)], -1)
