"""Each trial's size and latency, against a template that the trials share."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import softmax

from ..smoothers.kalman import StateSpace

_LARGEST_LAG = 0.15  # seconds: the largest shift, or a quarter of the response's span
_N_LAGS = 201
_SIZE_SPREADS = np.geomspace(0.02, 3.0, 14)
_LAG_SPREADS = np.geomspace(0.002, 0.5, 16)  # of the reach


def lag_grid(n_after: int, sfreq: float) -> np.ndarray:
    """Give the shifts that are tried, in samples."""
    return min(_LARGEST_LAG * sfreq, n_after / 4) * np.linspace(-1, 1, _N_LAGS)


def _phases(lags: np.ndarray, n_times: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(lags, fft.rfftfreq(2 * n_times)))


def _mirrored_spectrum(data: np.ndarray) -> np.ndarray:
    return fft.rfft(np.concatenate([data, data[..., ::-1]], axis=-1))


def shifted(template: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Give one copy of a template for each delay."""
    n_times = len(template)
    return fft.irfft(_mirrored_spectrum(template) * _phases(lags, n_times))[:, :n_times]


@dataclass(frozen=True)
class Alignment:
    """Moments of the size at each lag, times the lag's probability: (trials, lags)."""

    lags: np.ndarray
    first: np.ndarray
    second: np.ndarray
    loglik: float  # over that of no response at all

    def responses(self, template: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the posterior mean and variance of each trial's copy of a template."""
        copies = shifted(template, self.lags)
        mean = self.first @ copies
        return mean, np.maximum(self.second @ copies**2 - mean**2, 0)

    def average(self, data: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, float]:
        """Undo size and latency, and average; also give the effective trials."""
        n_times, effective_trials = (
            data.shape[1],
            self.second.sum(axis=1) @ (1 / scales),
        )
        undo = self.first / scales[:, None] @ _phases(-self.lags, n_times)
        total = fft.irfft((undo * _mirrored_spectrum(data)).sum(axis=0))
        return total[:n_times] / effective_trials, effective_trials


def align(
    data: np.ndarray,
    templates: np.ndarray,
    models: list[StateSpace],
    scales: np.ndarray,
    lags: np.ndarray,
) -> Alignment:
    """Infer one size and one latency a trial from several components.

    Both have Gaussian priors, whose spreads are chosen for the highest likelihood.
    ``models`` describe all that is not the template, ``scales`` each trial's noise.
    """
    match = energy = np.zeros((len(data[0]), len(lags)))
    for rows, template, model, scale in zip(
        data, templates, models, scales, strict=True
    ):
        copies = model.whiten(shifted(template, lags))
        match = match + model.whiten(rows) @ copies.T / scale[:, None]
        energy = energy + (copies**2).sum(axis=1) / scale[:, None]

    priors = softmax(-0.5 * (lags / lags[-1] / _LAG_SPREADS[:, None]) ** 2, axis=1)
    best: tuple = (-np.inf,)
    centre = 1.0
    for _ in range(2):
        for spread in _SIZE_SPREADS:
            precision = energy + spread**-2
            size = (match + centre * spread**-2) / precision
            fit = size**2 * precision - np.log(precision * spread**2)
            fit = 0.5 * (fit - (centre / spread) ** 2)
            peak = fit.max(axis=1, keepdims=True)
            logliks = (np.log(np.exp(fit - peak) @ priors.T + 1e-300) + peak).sum(
                axis=0
            )
            if logliks.max() > best[0]:
                best = logliks.max(), fit, priors[logliks.argmax()], size, precision
        loglik, fit, prior, size, precision = best
        probability = softmax(fit + np.log(prior + 1e-300), axis=1)
        centre = (probability * size).sum() / len(size)
    return Alignment(
        lags, probability * size, probability * (size**2 + 1 / precision), loglik
    )
