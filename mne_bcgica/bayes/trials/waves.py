"""A template as a few waves in a row, each with its own size and latency."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import argrelmin
from scipy.special import expit

from ..smoothers.kalman import StateSpace
from .alignment import Alignment, align

_MOST_WAVES = 3
_MOST_TRIED = 3  # places for a cut
_LEAST_SHARE = 0.08  # of the template's energy, in one wave
_LEAST_LOG_RATIO = 6.0  # log-likelihood that a further wave must gain
_BLEND = 0.05  # the width of a cut, in the largest shift


@dataclass(frozen=True)
class Waves:
    """Windows that add up to one, and the alignment of the wave in each."""

    cuts: tuple[int, ...]
    windows: np.ndarray
    alignments: list[Alignment]
    loglik: float

    def responses(self, template: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the posterior mean and variance of each trial's copy of a template."""
        mean, variance = self._each(template).sum(axis=0)
        return mean, variance

    def average(
        self, data: np.ndarray, scales: np.ndarray, template: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Give the average with each wave aligned, and the effective trials in it."""
        fitted = self._each(template)[:, 0]
        total, counts = template.copy(), []
        for window, alignment, own in zip(
            self.windows, self.alignments, fitted, strict=True
        ):
            wave, effective_trials = alignment.average(
                data - fitted.sum(axis=0) + own, scales
            )
            total += window * (wave - window * template)
            counts.append(effective_trials)
        return total, min(counts)

    def _each(self, template: np.ndarray) -> np.ndarray:
        pairs = zip(self.alignments, self.windows, strict=True)
        return np.array([a.responses(window * template) for a, window in pairs])


@dataclass(frozen=True)
class WaveFit:
    """Some components' trials and templates. Arrays have one row a component."""

    data: np.ndarray
    templates: np.ndarray
    models: list[StateSpace]
    scales: np.ndarray
    lags: np.ndarray

    def with_cuts(self, cuts: tuple[int, ...], start: Waves | None = None) -> Waves:
        """Align the waves between ``cuts`` in turns, each given the others."""
        times, blend = np.arange(self.data.shape[-1]), _BLEND * self.lags[-1]
        steps = [times >= 0, *(expit((times - cut) / blend) for cut in cuts), 0 * times]
        windows = -np.diff(steps, axis=0)
        pieces = windows[:, None] * self.templates
        fitted = np.zeros((len(windows), *self.data.shape))
        if start is not None:
            fitted[:] = [[start.responses(row)[0] for row in piece] for piece in pieces]
        for _ in range(2 if cuts else 1):
            alignments = []
            for wave, piece in enumerate(pieces):
                rest = self.data - fitted.sum(axis=0) + fitted[wave]
                alignments.append(
                    align(rest, piece, self.models, self.scales, self.lags)
                )
                fitted[wave] = [alignments[-1].responses(row)[0] for row in piece]
        loglik = sum(alignment.loglik for alignment in alignments)
        return Waves(cuts, windows, alignments, loglik + self._overlap(fitted))

    def split(self, waves: Waves) -> Waves:
        """Cut the template at its quiet points, as long as the likelihood gains."""
        noise = [model.innovations(self.templates[:1])[1][-1] for model in self.models]
        energy = np.reciprocal(noise) @ self.templates**2
        reached = np.cumsum(energy) / (energy.sum() + 1e-300)
        quiet = sorted(
            argrelmin(energy)[0].tolist(), key=lambda t: abs(reached[t] - 0.5)
        )
        while len(waves.windows) < _MOST_WAVES:
            options = [tuple(sorted((*waves.cuts, cut))) for cut in quiet]
            tried = [
                cuts
                for cuts in options
                if all(
                    b - a > _LEAST_SHARE
                    for a, b in pairwise([0, *reached[list(cuts)], 1])
                )
            ]
            fits = [self.with_cuts(cuts, waves) for cuts in tried[:_MOST_TRIED]]
            best = max(fits, key=lambda fit: fit.loglik, default=waves)
            if best.loglik < waves.loglik + _LEAST_LOG_RATIO:
                break
            waves = best
        return waves

    def _overlap(self, fitted: np.ndarray) -> float:
        """Give the waves' products, which their likelihoods have each taken off."""
        total = 0.0
        for i, (model, scales) in enumerate(zip(self.models, self.scales, strict=True)):
            white = np.array([model.whiten(wave[i]) for wave in fitted])
            products = white.sum(axis=0) ** 2 - (white**2).sum(axis=0)
            total += 0.5 * products.sum(axis=1) @ (1 / scales)
        return total
