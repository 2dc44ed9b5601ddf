"""The noise of a set of trials: its model, its level, and the louder trials."""

from dataclasses import dataclass, replace

import numpy as np

from ..smoothers.kalman import StateSpace
from .narrowband import without_lines
from .noise_model import DIFFUSE, NoiseModel, fit_noise
from .signal_model import first_guess, fit_signal

FEWEST_TO_SHARE = 4  # trials; fewer say nothing of how trials differ
LEAST_LOG_RATIO = 8.0  # log-likelihood that a signal model must gain over noise alone
_LEAST_T_VALUE = 2.5  # of that gain over trials, so that it is not one artifact's
_OUTLIER_POWER = 3.0  # times the median: a trial with more has louder noise
_FITTED_SAMPLES = 12_000  # enough to fix a noise model to a few per cent
_LEVEL_TOLERANCE = 1.3  # a baseline this much louder or quieter belongs to other noise


@dataclass(frozen=True)
class Design:
    """What is known of the trials, and how they are to be treated."""

    sfreq: float
    times: np.ndarray
    mains: np.ndarray
    baseline: np.ndarray  # flags over time
    after: np.ndarray  # flags: where there may be a response
    groups: np.ndarray | None  # trials of one number share; None shares nothing
    varying: bool
    published: bool  # none of our refinements of the noise and signal models
    n_particles: int
    seed: int
    backend: str
    n_jobs: int
    overlapping: bool = False  # whether a baseline may hold an earlier response

    @property
    def enveloped(self) -> bool:
        """Whether the signal models get an envelope."""
        return self.varying and self.groups is not None

    def members(self) -> list[np.ndarray]:
        """Give the trials of each group."""
        if self.groups is None:
            return []
        return [np.flatnonzero(self.groups == g) for g in np.unique(self.groups)]


def trial_variances(
    residual: np.ndarray, design: Design, usual: float | None = None
) -> np.ndarray:
    """Give each trial's noise variance, relative to the usual: the heavy tails."""
    power = without_lines(residual, design.mains / design.sfreq, False).var(axis=1)
    usual = float(np.median(power)) if usual is None else usual
    return np.maximum(power / (_OUTLIER_POWER * usual + 1e-300), 1.0)


def training_rows(rows: np.ndarray, design: Design) -> np.ndarray:
    """Tame the outliers, and thin out the trials if they are more than enough."""
    return subsample_trials(rows / np.sqrt(trial_variances(rows, design))[:, None])


def subsample_trials(rows: np.ndarray) -> np.ndarray:
    """Give evenly spread trials that are enough to fit a model to."""
    most = max(_FITTED_SAMPLES // rows.shape[1], 2 * FEWEST_TO_SHARE)
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def fit_quiet_rows(rows: np.ndarray, design: Design, power: float) -> NoiseModel:
    """Learn a noise model from rows that hold no response."""
    return fit_noise(training_rows(rows, design), design.sfreq, design.mains, power)[0]


def learn_noise(rows: np.ndarray, design: Design, deviates: bool) -> NoiseModel:
    """Learn the noise on the baseline, then correct it on the whole trials.

    A baseline is too short to show slow noise, which would then pass for a response.
    So steady noise throughout competes with the baseline's noise plus a signal.
    """
    power = float(np.mean(rows**2))
    noise = fit_quiet_rows(rows[:, design.baseline], design, power)
    rows = rows.copy()
    for trials in design.members():
        if (n := len(trials)) >= FEWEST_TO_SHARE:
            rows[trials] = (rows[trials] - rows[trials].mean(0)) * np.sqrt(n / (n - 1))
    rows = training_rows(rows, design)
    steady, _ = fit_noise(rows, design.sfreq, design.mains, power, noise)
    if not deviates:
        return steady
    noise = noise.padded(steady.order)
    signal = first_guess(rows, noise, design.after)
    signal, noise = fit_signal(rows, noise, signal, design.enveloped, refit_noise=True)
    return noise if beats_noise(signal.state_space(noise), steady, rows) else steady


def beats_noise(model: StateSpace, noise: NoiseModel, rows: np.ndarray) -> bool:
    """Say whether a model with a signal beats noise alone, over many trials."""
    gains = model.loglik(rows) - noise.alone(rows.shape[1]).loglik(rows)
    if len(rows) < 2 * FEWEST_TO_SHARE:
        return gains.sum() > LEAST_LOG_RATIO
    return gains.sum() > max(
        LEAST_LOG_RATIO, _LEAST_T_VALUE * gains.std() * np.sqrt(len(rows))
    )


def matched_to_baseline(
    rows: np.ndarray, noise: NoiseModel, design: Design
) -> NoiseModel:
    """Bring a noise model to the level of these trials' baseline, if that differs."""
    diffuse = max(noise.diffuse, DIFFUSE * float(np.mean(rows**2)))
    noise, quiet = replace(noise, diffuse=diffuse), rows[:, design.baseline]
    n_free = 2 + 2 * len(noise.mains)  # samples that go to fix drift and mains
    if quiet.shape[1] < 2 * n_free:
        return noise
    errors = noise.alone(quiet.shape[1]).whiten(quiet)[:, n_free:]
    level = float(np.median(np.mean(errors**2, axis=1)))
    tolerance = np.log(_LEVEL_TOLERANCE) + 4 * np.sqrt(2 / errors.size)
    if level == 0 or abs(np.log(level)) < tolerance:
        return noise
    return replace(noise.scaled(level), diffuse=diffuse)
