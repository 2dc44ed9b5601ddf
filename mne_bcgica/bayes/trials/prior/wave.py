"""A wave, and the posterior of its size and delay in each trial.

A wave is one or more sources, each a pattern times a time course, that grow and move
together. Delays lie on a grid, and at each the size is integrated out exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from .basis import Basis
from .whitening import outlier_weights

_N_LAGS = 41
_LAG_SPAN = 4.0  # standard deviations to each side
_UNIFORM_LAG_SHARE = 0.02  # the share of delays that may lie anywhere on the grid
_OUTLIER_SHARE = 0.005  # of sizes, which have a wide prior
_OUTLIER_SPREAD = 3.0
# Weak responses can't show that they vary, and are not taken to be constant for that.
_LEAST_SIZE_SPREAD = 0.15
_LEAST_LAG_SPREAD = 0.02  # of a period at the band's edge
_ABSENCE = (0.005, 0.95)
_SWEEPS = 4


@dataclass(frozen=True)
class Wave:
    """Sources with one size and one delay a trial, and the prior of those two."""

    patterns: np.ndarray  # (sources, series)
    courses: np.ndarray  # (sources, coefficients)
    pattern_covariances: np.ndarray  # (sources, series, series)
    course_variances: np.ndarray  # (sources, times of the basis' grid)
    size_spread: float  # about 1
    lag_spread: float  # seconds, about 0
    absence: float  # the share of trials that lack the wave
    # What the template's own error adds to its whitened energy. Without this a trial
    # would match the part of the template that came from its own noise.
    excess: float

    def lags(self, basis: Basis) -> np.ndarray:
        """Give the delays that are tried."""
        span = min(_LAG_SPAN * self.lag_spread, basis.reach)
        return span * np.linspace(-1, 1, _N_LAGS)

    def copies(self, basis: Basis, design: np.ndarray) -> np.ndarray:
        """Give the whitened wave at each delay: (series, cosines, delays)."""
        delayed = basis.delayed(self.courses[:, None], self.lags(basis))
        fields = np.tensordot(self.patterns, delayed.mT, (0, 0))
        return design @ fields.astype(design.dtype)


@dataclass(frozen=True)
class WavePosterior:
    """A wave in some trials. Arrays are (trials, delays), or (trials,)."""

    lags: np.ndarray
    probability: np.ndarray  # of each delay, given that the wave is there
    presence: np.ndarray
    first: np.ndarray  # moments of the size, times the delay's probability
    second: np.ndarray
    loglik: np.ndarray  # over that of no wave
    fitted: np.ndarray  # the whitened posterior mean: (trials, series, cosines)

    def size(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the size's posterior mean and variance."""
        mean = self.first.sum(axis=1)
        return mean, np.maximum(self.second.sum(axis=1) - mean**2, 0)

    def lag(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the delay's posterior mean and variance; the prior's if it is absent."""
        mean = self.probability @ self.lags
        grain = (self.lags[1] - self.lags[0]) ** 2 / 12
        return mean, self.probability @ self.lags**2 - mean**2 + grain

    def courses(self, wave: Wave, basis: Basis) -> np.ndarray:
        """Give the posterior mean as (trials, series, coefficients)."""
        each = self.first @ basis.delayed(wave.courses[:, None], self.lags)
        return wave.patterns.T @ each.transpose(1, 0, 2)


def infer_wave(
    wave: Wave, basis: Basis, copies: np.ndarray, data: np.ndarray, weights: np.ndarray
) -> WavePosterior:
    """Infer the wave in whitened (trials, series, cosines) that hold no other."""
    flat, lags = copies.reshape(-1, copies.shape[-1]), wave.lags(basis)
    match = (data * weights[..., None].astype(data.dtype)).reshape(len(data), -1) @ flat
    match = match.astype(float)
    energy = weights @ np.einsum("rdl,rdl->rl", copies, copies) + wave.excess
    prior = np.exp(-0.5 * (lags / wave.lag_spread) ** 2)
    prior = (1 - _UNIFORM_LAG_SHARE) * prior / prior.sum() + _UNIFORM_LAG_SHARE / len(
        lags
    )

    spreads = np.array([wave.size_spread, _OUTLIER_SPREAD])[:, None, None]
    shares = (1 - wave.absence) * np.array([1 - _OUTLIER_SHARE, _OUTLIER_SHARE])[
        :, None, None
    ]
    precision = energy + spreads**-2
    size = (match + spreads**-2) / precision
    fit = 0.5 * (size**2 * precision - spreads**-2)
    peak = np.maximum(fit.max(axis=(0, 2)), 0)
    joint = np.exp(np.maximum(fit - peak[:, None], -200)) / np.sqrt(precision)
    joint *= shares / spreads * prior
    total = joint.sum(axis=(0, 2)) + wave.absence * np.exp(-peak)
    joint /= total[:, None]

    present = joint.sum(axis=0)
    presence = present.sum(axis=1)
    first = (joint * size).sum(axis=0)
    return WavePosterior(  # rounded, since denormal numbers are slow
        lags=lags,
        probability=present + np.outer(1 - presence, prior),
        presence=presence,
        first=first,
        second=(joint * (size**2 + 1 / precision)).sum(axis=0),
        loglik=np.log(total) + peak,
        fitted=(np.round(first, 12).astype(data.dtype) @ flat.T).reshape(data.shape),
    )


def infer_waves(
    waves: list[Wave], basis: Basis, copies: list[np.ndarray], data: np.ndarray
) -> tuple[list[WavePosterior], np.ndarray, np.ndarray]:
    """Infer each wave given the others, in turns, with the noise's level in the trial.

    Also give the residual and its weights. The number of turns is fixed, so that a
    trial's result is the same in any company.
    """
    fitted = [
        (1 - wave.absence) * own[None, ..., _N_LAGS // 2]
        for wave, own in zip(waves, copies, strict=True)
    ]
    residual = data - sum(fitted)
    posteriors: list[WavePosterior]
    for _ in range(_SWEEPS):
        weights, posteriors = outlier_weights(residual), []
        for index, (wave, own) in enumerate(zip(waves, copies, strict=True)):
            residual = residual + fitted[index]
            posteriors.append(infer_wave(wave, basis, own, residual, weights))
            fitted[index] = posteriors[-1].fitted
            residual -= fitted[index]
    return posteriors, residual, outlier_weights(residual)


def joint_loglik(posteriors: list[WavePosterior], weights: np.ndarray) -> np.ndarray:
    """Give each trial's log-likelihood of all waves, over that of none.

    Each wave's own has had its products with the others taken off, so twice in all.
    """
    total = np.zeros(len(weights))
    for index, one in enumerate(posteriors):
        total += one.loglik
        for other in posteriors[:index]:
            total += np.einsum("krd,krd,kr->k", one.fitted, other.fitted, weights)
    return total


def with_spreads(wave: Wave, posterior: WavePosterior, basis: Basis) -> Wave:
    """Refit the prior of size and delay; the wave takes up their means."""
    presence = posterior.presence + 1e-12
    size = posterior.first.sum(axis=1) / presence
    size_variance = posterior.second.sum(axis=1) / presence - size**2
    lag, lag_variance = posterior.lag()
    centre, delay = np.average([size, lag], axis=1, weights=presence)
    centre = float(np.clip(centre, 0.5, 2.0))

    def spread(old: float, offsets: np.ndarray, variances: np.ndarray) -> float:
        fixed = presence @ np.maximum(1 - variances / old**2, 0.02)
        return float(np.clip(np.sqrt(presence @ offsets**2 / fixed), old / 2, 2 * old))

    size_spread = spread(wave.size_spread, size - centre, size_variance) / centre
    lag_spread = spread(wave.lag_spread, lag - delay, lag_variance)
    narrowest = min(_LEAST_LAG_SPREAD / basis.band, basis.reach / _LAG_SPAN)
    return replace(
        wave,
        courses=centre * basis.delayed(wave.courses, np.array([delay])),
        course_variances=centre**2 * wave.course_variances,
        excess=centre**2 * wave.excess,
        size_spread=float(np.clip(size_spread, _LEAST_SIZE_SPREAD, _OUTLIER_SPREAD)),
        lag_spread=float(np.clip(lag_spread, narrowest, basis.reach / 2)),
        absence=float(np.clip(1 - presence.mean(), *_ABSENCE)),
    )
