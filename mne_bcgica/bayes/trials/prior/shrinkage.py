"""Gaussian priors on time courses and patterns, fitted by empirical Bayes.

Data enter as a precision ``H`` and a score ``h``: the log-likelihood of ``x`` is
``h @ x - x @ H @ x / 2``. Prior variances move by MacKay's fixed-point rule, which
multiplies each by its squared score over that score's expectation. Both are smoothed
over neighbours first, so that the prior does not fit the noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .basis import Basis

# Tuned on the simulated responses in real noise, and on ten trials of the visual EEG.
_CORNER = 8.0  # Hz, or a fifth of the band: where the first spectrum starts to fall
_SLOWEST = 1.0  # Hz; below it the first spectrum falls too, since that is mostly drift
_HEADROOM = 3.0  # times the energy of any response shown, that a weak one may have
_SHOWN_LOG_RATIO = 3.0  # log-likelihood ratio of such a response
_OCTAVES = 0.5  # deviation of the kernel that smooths a spectrum
_SECONDS = 0.04  # and of the one that smooths an envelope
_ENVELOPE_FLOOR = 0.003  # of an envelope's peak
_RANKS = 0.7  # deviation of the kernel over the logarithm of a component's rank
_UPDATE_DOF = 0.1  # degrees of freedom that vote for no change
_POOLING_DOF = 3.0  # and that vote for one level in all series
_POOLED_STEPS = 2
_HEDGE = 0.15  # the probability that a fitted prior is no better than the first
_MOST_DIRECTIONS = 32  # of time courses that are fitted in many series at once


def _mackay_factor(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.clip(
        (seen + _UPDATE_DOF) / (np.maximum(expected, 0) + _UPDATE_DOF), 0.2, 5.0
    )


def gaussian_kernel(places: np.ndarray, width: float) -> np.ndarray:
    """Give the weights of a Gaussian of deviation ``width`` between all places."""
    return np.exp(-0.5 * (np.subtract.outer(places, places) / width) ** 2)


@dataclass(frozen=True)
class Space:
    """Where time courses are sought: some series, through their whitened basis."""

    basis: Basis
    design: np.ndarray  # (series, cosines, coefficients)
    support: np.ndarray  # the first envelope, on the basis' grid
    unmixing: np.ndarray  # from the sensors' principal axes to the series
    varying: bool  # whether the envelope is fitted too

    @cached_property
    def precision(self) -> np.ndarray:
        """That of a course in one trial of each series."""
        return self.design.mT @ self.design

    @cached_property
    def loudness(self) -> np.ndarray:
        """The energy in the sensors of a unit in each series."""
        return np.sum(np.linalg.inv(self.unmixing) ** 2, axis=0)


@dataclass(frozen=True)
class CoursePrior:
    """A stationary process times an envelope, at a level of its own in each series."""

    basis: Basis
    spectrum: np.ndarray
    envelope: np.ndarray  # on the basis' grid
    levels: np.ndarray
    varying: bool  # whether the envelope is fitted too

    @classmethod
    def broad(
        cls, space: Space, precision: np.ndarray, score: np.ndarray
    ) -> "CoursePrior":
        """Start slow and flat, at about the level of the data."""
        basis, freqs = space.basis, space.basis.angular_freqs / (2 * np.pi)
        spectrum = 1 / (1 + (freqs / max(_CORNER, basis.band / 5)) ** 2) ** 2
        spectrum /= 1 + (_SLOWEST / freqs) ** 2
        diagonal = np.einsum("rbb->rb", precision)
        diagonal = diagonal + 0.01 * np.median(diagonal, axis=1, keepdims=True)
        excess = np.sum(np.mean(score**2, axis=1) / diagonal - 1, axis=1)
        levels = np.maximum(excess, 0.1 * len(freqs)) / (diagonal @ spectrum)
        return cls(basis, spectrum, space.support, levels, space.varying)

    def posterior(self, precision: np.ndarray, score: np.ndarray) -> "Courses":
        """Combine with (series, n, n) precisions and (series, courses, n) scores."""
        grid = self.basis.on_grid
        factor = (grid.T * self.envelope) @ grid * np.sqrt(self.spectrum)
        axes = np.eye(len(factor))
        if len(precision) > 1 and len(factor) > _MOST_DIRECTIONS:
            pooled = factor.T @ np.tensordot(self.levels, precision, 1) @ factor
            most = max(_MOST_DIRECTIONS, len(factor) // 3)
            axes = np.linalg.eigh(pooled)[1][:, -most:]
            factor = factor @ axes
        gains = np.sqrt(self.levels)[:, None, None]
        pulled = precision @ factor * gains
        inner = np.linalg.inv(np.eye(factor.shape[1]) + factor.T @ pulled * gains)
        latent = (score @ factor * gains) @ inner
        return Courses(self, score, axes, factor * gains, pulled, inner, latent)


@dataclass(frozen=True)
class Courses:
    """The posterior of time courses ``factor @ z``, where z is white a priori."""

    prior: CoursePrior
    score: np.ndarray
    axes: np.ndarray  # from z to the frequencies
    factor: np.ndarray
    pulled: np.ndarray  # the precision times the factor
    inner: np.ndarray  # the covariance of z
    latent: np.ndarray  # its mean

    @property
    def mean(self) -> np.ndarray:
        """The (series, courses, coefficients) mean."""
        return self.latent @ self.factor.mT

    @property
    def freedom(self) -> np.ndarray:
        """How many numbers of one course the data fix, in each series."""
        return self.inner.shape[1] - np.trace(self.inner, axis1=1, axis2=2)

    def log_ratios(self) -> np.ndarray:
        """Give each series' log marginal likelihood over that of no course at all."""
        spread = self.score.shape[1] * np.linalg.slogdet(self.inner)[1]
        return 0.5 * (np.sum(self.score * self.mean, axis=(1, 2)) + spread)

    def variance(self) -> np.ndarray:
        """Give the (series, times) variance on the basis' grid."""
        values = self.prior.basis.on_grid @ self.factor
        return np.sum(values @ self.inner * values, axis=-1)

    def hedged_variance(self, broad: "Courses") -> np.ndarray:
        """Give the mean's expected squared error, if the prior may be a ``broad`` one.

        A prior that was fitted to the same data is too sure of where they are quiet.
        """
        apart = (self.mean - broad.mean) @ self.prior.basis.on_grid.T
        other = broad.variance() + np.mean(apart**2, axis=1)
        return (1 - _HEDGE) * self.variance() + _HEDGE * other

    def refitted(self) -> CoursePrior:
        """Move the prior one step towards the highest marginal likelihood."""
        prior, count = self.prior, self.score.shape[1]
        basis, grid = prior.basis, prior.basis.on_grid
        seen = np.sum(self.latent**2, axis=(1, 2))
        overall = float(_mackay_factor(seen.sum(), count * self.freedom.sum()))

        fixed = count * (np.eye(self.inner.shape[1]) - self.inner).sum(axis=0)
        kernel = gaussian_kernel(
            np.log2(basis.angular_freqs + 2 * basis.angular_freqs[0]), _OCTAVES
        )
        by_freq = _mackay_factor(
            kernel @ np.sum((self.latent @ self.axes.T) ** 2, axis=(0, 1)),
            kernel @ np.sum(self.axes @ fixed * self.axes, axis=1),
        )

        left = self.score - self.latent @ self.pulled.mT
        resolution = np.tensordot(self.pulled @ self.inner, self.factor, ((0, 2),) * 2)
        sums = (
            np.sum((left @ grid.T) * (self.mean @ grid.T), axis=(0, 1)),
            count * np.sum(grid @ resolution * grid, axis=1),
        )
        width = min(_SECONDS, basis.reach / 3) * 2 * basis.band
        by_time = (
            _mackay_factor(*(2.5 * width * gaussian_filter1d(sums, width))) / overall
        )
        envelope = prior.envelope * np.sqrt(by_time)
        unseen = basis.grid > basis.stop
        envelope[unseen] = np.minimum(envelope[unseen], envelope[~unseen][-1])
        envelope = np.maximum(
            envelope, _ENVELOPE_FLOOR * envelope.max() * (envelope > 0)
        )

        by_series = (seen / overall + _POOLING_DOF) / (
            count * self.freedom + _POOLING_DOF
        )
        levels = prior.levels * (by_series if len(seen) > 1 else 1)
        envelope = envelope if prior.varying else prior.envelope
        spectrum = prior.spectrum * by_freq
        return replace(prior, spectrum=spectrum, envelope=envelope, levels=levels)


def fit_courses(
    space: Space, precision: np.ndarray, score: np.ndarray, known: float = 0.0
) -> tuple[Courses, float]:
    """Fit weak time courses in many series, under one prior that is fitted too.

    Also give the log-likelihood ratio from before the prior could fit the noise.
    The levels start in step with each series' noise, which in an artifact can be any
    size. So they are held to the energy that any series shows, or that is ``known``.
    """
    prior = CoursePrior.broad(space, precision, score)
    weakest = 1 / (np.einsum("rbb->rb", precision) @ prior.spectrum)
    prior = replace(prior, levels=weakest * np.mean(prior.levels / weakest))
    courses = prior.posterior(precision, score)
    ratios = courses.log_ratios()
    energies = space.loudness * np.sum(courses.mean**2, axis=2).mean(axis=1)
    most = _HEADROOM * max(
        known, energies[ratios >= min(_SHOWN_LOG_RATIO, ratios.max())].max()
    )
    for _ in range(_POOLED_STEPS):
        prior = courses.refitted()
        unit = space.loudness * prior.spectrum.sum() * np.mean(prior.envelope**2)
        prior = replace(prior, levels=np.minimum(prior.levels, most / unit))
        courses = prior.posterior(precision, score)
    return courses, float(ratios.sum())


def fit_pattern(
    precision: np.ndarray,
    score: np.ndarray,
    axes: np.ndarray,
    variances: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a pattern's posterior mean and covariance, and its next prior variances.

    ``precision`` is diagonal. The prior is diagonal along ``axes``, the principal
    axes of the sensors, largest first: fields are smooth, so they favour the first.
    """
    if variances is None:
        back, shape = np.linalg.inv(axes), (np.arange(len(score)) + 3.0) ** -1.5
        squares, errors = (back @ (score / precision)) ** 2, back**2 @ (1 / precision)
        levels = np.max(squares / shape) * np.geomspace(1e-6, 1, 25)
        totals = np.outer(levels, shape) + errors
        misfit = np.sum(squares / totals + np.log(totals), axis=1)
        variances = shape * levels[misfit.argmin()]
    factor = axes * np.sqrt(variances)
    inner = np.linalg.inv(np.eye(len(score)) + (factor.T * precision) @ factor)
    latent = inner @ (score @ factor)
    kernel = gaussian_kernel(np.log(np.arange(len(score)) + 3), _RANKS)
    ratio = _mackay_factor(kernel @ latent**2, kernel @ (1 - np.diag(inner)))
    return factor @ latent, factor @ inner @ factor.T, variances * ratio
