"""Finding the waves in whitened trials, by variational expectation-maximisation.

Sources are added while the average of what is left stands out from averages with random
signs. The likelihood then says which of them vary together, and which fall apart.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.signal import argrelmin
from scipy.special import expit

from .detection import evoked_source, rare_source
from .shrinkage import CoursePrior, Space, fit_pattern
from .wave import Wave, WavePosterior, infer_wave, joint_loglik, with_spreads
from .whitening import outlier_weights

# Tuned on rest and on simulated responses in the motor EEG and the three-channel MEG.
_MOST_SOURCES = 4
_LEAST_LOG_RATIO = 6.0  # log-likelihood that a further size and delay must gain
_LEAST_SHARE = 0.08  # of a wave's energy, in each piece of it
_N_ANGLES = 4


@dataclass(frozen=True)
class Candidate:
    """A wave while it is being learnt, with the priors of each of its sources."""

    wave: Wave
    course_priors: tuple[CoursePrior | None, ...]
    pattern_priors: tuple[np.ndarray | None, ...]
    posterior: WavePosterior | None = None

    @property
    def fitted(self) -> np.ndarray:
        """The whitened posterior mean, or zero before the first inference."""
        return np.zeros(1, "f4") if self.posterior is None else self.posterior.fitted


class Search:
    """Whitened (trials, series, cosines), and the waves found in them so far."""

    def __init__(self, data: np.ndarray, space: Space, found: list[Candidate]) -> None:
        # Single precision is ample for whitened data, and twice as fast.
        self.data, self.design = data.astype("f4"), space.design.astype("f4")
        self.space, self.basis, self.precision = space, space.basis, space.precision
        self.weights = np.ones(data.shape[:2])
        self.found = self._inferred(found, self.data, 2, refit=False)
        self.weights = outlier_weights(
            self.residual() if found else data - data.mean(0)
        )

    def residual(self) -> np.ndarray:
        """Give the trials without the waves."""
        return self.data - sum(each.fitted for each in self.found)

    def grow(self, n_steps: int) -> bool:
        """Add sources for as long as one stands out; say whether any did."""
        count = len(self.found)
        while sum(len(each.wave.courses) for each in self.found) < _MOST_SOURCES:
            residual = self.residual()
            if source := evoked_source(residual, self.weights, self.space):
                self.found.append(self._new(*source))
            elif source := rare_source(residual, self.space):
                self.found.append(self._new(*source, absence=0.7))
            else:
                break
            self.improve(n_steps, only=len(self.found) - 1)
        return len(self.found) > count

    def improve(self, n_steps: int, only: int | None = None, n_priors: int = 1) -> None:
        """Refit each wave, or one, to the trials without the others."""
        residual = self.residual()
        for step in range(n_steps):
            final = n_priors > 1 and step == n_steps - 1
            for index in range(len(self.found)) if only is None else [only]:
                residual += self.found[index].fitted
                self.found[index] = self._refitted(
                    self.found[index], residual, n_priors, final
                )
                residual -= self.found[index].fitted
            self.weights = outlier_weights(residual)

    def rotate(self) -> None:
        """Try other mixtures of the first two sources, which an average can't tell."""
        pair = self.found[:2]
        if len(pair) < 2 or any(len(each.wave.courses) > 1 for each in pair):
            return
        patterns = np.vstack([each.wave.patterns for each in pair])
        courses = np.vstack([each.wave.courses for each in pair])
        loudness = np.einsum("sb,rbc,sc->r", courses, self.precision, courses)
        norms = np.sqrt(patterns**2 @ loudness)[:, None]
        options = []
        for angle in np.pi / 2 * np.arange(1, _N_ANGLES) / _N_ANGLES:
            cos, sin = np.cos(angle), np.sin(angle)
            turn = np.array([[cos, sin], [-sin, cos]])
            sources = turn @ (patterns / norms), turn @ (courses * norms)
            options.append(
                [
                    self._new(*source, pair[0].wave)
                    for source in zip(*sources, strict=True)
                ]
            )
        self._choose([0, 1], options, 0.0)

    def merge(self) -> None:
        """Give waves one size and delay, wherever two gain too little."""
        for first, second in combinations(range(len(self.found)), 2):
            if second < len(self.found):
                one, other = self.found[first], self.found[second]
                if self._choose(
                    [first, second], [[_merged(one, other)]], -_LEAST_LOG_RATIO
                ):
                    return self.merge()

    def split(self) -> None:
        """Cut the first wave at a quiet moment, if its halves vary apart."""
        if not self.found:
            return
        whole, grid = self.found[0], self.basis.on_grid
        loudness = np.einsum("rbb->r", self.precision) ** 0.5
        values = whole.wave.courses @ grid.T
        energy = np.sum((values.T @ (whole.wave.patterns * loudness)) ** 2, axis=1)
        reached = np.cumsum(energy) / energy.sum()
        quiet = sorted(argrelmin(energy)[0], key=lambda t: abs(reached[t] - 0.5))
        options = []
        for cut in [t for t in quiet if abs(reached[t] - 0.5) < 0.5 - _LEAST_SHARE][:2]:
            late = expit(np.arange(len(energy)) - cut)
            halves = [(values * window) @ grid for window in (1 - late, late)]
            options.append(
                [replace(whole, wave=replace(whole.wave, courses=c)) for c in halves]
            )
        self._choose([0], options, _LEAST_LOG_RATIO)

    def _choose(
        self, places: list[int], options: list[list[Candidate]], least_log_ratio: float
    ) -> bool:
        """Put the likeliest option in place of some waves, if it gains enough."""
        old = [self.found[place] for place in places]
        data = self.residual() + sum(each.fitted for each in old)
        tried = [self._inferred(old, data, 1, refit=False)]
        tried += [
            self._inferred([replace(c, posterior=None) for c in o], data)
            for o in options
        ]
        logliks = np.array(
            [
                joint_loglik(
                    [c.posterior for c in option if c.posterior], self.weights
                ).sum()
                for option in tried
            ]
        )
        logliks[0] += least_log_ratio
        if best := int(logliks.argmax()):
            rest = [c for place, c in enumerate(self.found) if place not in places]
            self.found = rest[: places[0]] + tried[best] + rest[places[0] :]
        return best > 0

    def _inferred(
        self,
        found: list[Candidate],
        data: np.ndarray,
        n_steps: int = 2,
        refit: bool = True,
    ) -> list[Candidate]:
        """Infer sizes and delays in turns; with ``refit``, their spreads as well."""
        found = list(found)
        copies = [each.wave.copies(self.basis, self.design) for each in found]
        fitted = [
            each.fitted if each.posterior else own[..., own.shape[-1] // 2]
            for each, own in zip(found, copies, strict=True)
        ]
        for step in range(n_steps):
            for index, each in enumerate(found):
                wave, rest = each.wave, data - sum(fitted) + fitted[index]
                if refit and step and each.posterior:
                    wave = with_spreads(wave, each.posterior, self.basis)
                    copies[index] = wave.copies(self.basis, self.design)
                posterior = infer_wave(
                    wave, self.basis, copies[index], rest, self.weights
                )
                found[index] = replace(each, wave=wave, posterior=posterior)
                fitted[index] = posterior.fitted
        return found

    def _new(
        self,
        pattern: np.ndarray,
        course: np.ndarray,
        like: Wave | None = None,
        absence: float = 0.05,
    ) -> Candidate:
        """Make a wave of one source, whose delays spread by half a radian."""
        power = course**2 * np.einsum("r,rbb->b", pattern**2, self.precision)
        turn = np.sqrt(power @ self.basis.angular_freqs**2 / power.sum())
        spreads = 0.4, min(0.5 / turn, self.basis.reach / 4), absence, 0.0
        if like is not None:
            spreads = max(like.size_spread, 0.4), like.lag_spread, 0.05, like.excess
        unknown = np.zeros((1, len(pattern), len(pattern))), np.zeros((1, len(course)))
        wave = Wave(pattern[None], course[None], *unknown, *spreads)
        return Candidate(wave, (None,), (None,))

    def _refitted(
        self, old: Candidate, data: np.ndarray, n_priors: int, final: bool
    ) -> Candidate:
        """Take one step: sizes and delays, then each source's course and pattern."""
        basis, wave = self.basis, old.wave
        copies = wave.copies(basis, self.design)
        posterior = infer_wave(wave, basis, copies, data, self.weights)
        counts = self.weights.T @ posterior.second  # (series, delays)
        weighted = data * self.weights[..., None].astype("f4")
        misfit = np.tensordot(weighted, posterior.first.round(12).astype("f4"), (0, 0))
        misfit -= copies * counts[:, None].round(12).astype("f4")
        gradient = basis.undelayed(misfit.mT @ self.design, posterior.lags)
        totals, shares = counts.sum(axis=1), counts.sum(axis=0) / counts.sum()

        sources, freedom = [], 0.0
        priors = zip(old.course_priors, old.pattern_priors, strict=True)
        for pattern, course, (prior, variances) in zip(
            wave.patterns, wave.courses, priors, strict=True
        ):
            precision = np.tensordot(totals * pattern**2, self.precision, 1)
            precision = basis.blurred(precision, posterior.lags, shares)[None]
            score = (pattern @ gradient + precision @ course)[None]
            prior = prior or CoursePrior.broad(self.space, precision, score)
            fit = prior.posterior(precision, score)
            for _ in range(n_priors - 1):
                fit = fit.refitted().posterior(precision, score)
            new = fit.mean[0, 0]
            gradient -= (totals * pattern)[:, None] * (self.precision @ (new - course))

            pulled = totals[:, None] * (self.precision @ new)
            diagonal = pulled @ new + 1e-300
            field, covariance, variances = fit_pattern(
                diagonal,
                gradient @ new + diagonal * pattern,
                self.space.unmixing,
                variances,
            )
            if len(pattern) == 1:  # the course alone holds the scale
                field, covariance = pattern, 0 * covariance
            gradient -= (field - pattern)[:, None] * pulled
            freedom += fit.freedom[0] + diagonal @ np.diag(covariance)
            error = fit.variance()[0]
            if final:
                broad = CoursePrior.broad(self.space, precision, score)
                error = fit.hedged_variance(broad.posterior(precision, score))[0]
            sources.append((field, new, covariance, error, fit.refitted(), variances))
        columns = list(zip(*sources, strict=True))
        wave = replace(
            wave,
            patterns=np.array(columns[0]),
            courses=np.array(columns[1]),
            pattern_covariances=np.array(columns[2]),
            course_variances=np.array(columns[3]),
            excess=freedom / max(posterior.second.sum(), 1.0),
        )
        return Candidate(
            with_spreads(wave, posterior, basis), columns[4], columns[5], posterior
        )


def _merged(one: Candidate, other: Candidate) -> Candidate:
    names = "patterns", "courses", "pattern_covariances", "course_variances"
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(one.wave, name), getattr(other.wave, name)])
        for name in names
    }
    return Candidate(
        replace(one.wave, excess=one.wave.excess + other.wave.excess, **arrays),
        one.course_priors + other.course_priors,
        one.pattern_priors + other.pattern_priors,
    )
