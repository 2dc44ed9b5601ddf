"""The response as an autoregression whose input variance follows an envelope."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from ..smoothers.kalman import StateSpace, likeliest, maximise
from .noise_model import NoiseModel, ar_gain

_N_GRID = 6  # resonances tried, evenly spread in octaves
_GRID_DAMPING = (0.4, 0.4)
_GRID_RATIOS = (0.5, 20.0)  # of signal to noise, where it is highest
# Spectra for weak responses: the resonators' frequencies in Hz, and their dampings.
_BROAD = ((1.5, 20, (1, 0.7)), (1.5, 11, (2, 0.3)), (6, 25, (0.7, 0.7)))
_POOLED_RATIOS = (0.2, 2.0, 20.0)
_POOLED_SECONDS = 0.05
_LOWEST = 1.0  # Hz; slower than this is drift
_DAMPING = (0.03, 5.0)
_ENVELOPE_SECONDS = 0.03  # standard deviation of the envelope's smoothing kernel
_ENVELOPE_STEPS = 4
_ENVELOPE_PRIOR = 0.5  # degrees of freedom in a kernel that vote for no change
_ROUNDS = 2


@dataclass(frozen=True)
class SignalModel:
    """Two damped resonators in a row, driven by white process noise."""

    shape: np.ndarray  # each one's frequency and damping, on scales with no bounds
    process_noise: np.ndarray

    def state_space(self, noise: NoiseModel) -> StateSpace:
        """Join this signal and a noise model."""
        return noise.state_space(
            self.process_noise, resonators(self.shape, noise.sfreq)
        )

    def times(self, factor: float | np.ndarray) -> "SignalModel":
        """Give the model with its process noise multiplied."""
        return SignalModel(self.shape, self.process_noise * factor)

    def power(self, sfreq: float) -> float:
        """Give the signal's variance, on average over time."""
        return _power(self.shape, sfreq) * float(self.process_noise.mean())

    def moved(self, vector: np.ndarray, sfreq: float) -> "SignalModel":
        """Give the model with the shape ``vector[1:]`` and a log gain ``vector[0]``."""
        gain = _power(self.shape, sfreq) / _power(vector[1:], sfreq)
        return SignalModel(vector[1:], self.process_noise * (gain * np.exp(vector[0])))


def _lowest(sfreq: float) -> float:
    return min(2 * np.pi * _LOWEST / sfreq, 0.1)


def _sections(shape: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the resonators' frequencies in radians a sample, and their dampings."""
    share, lowest = expit(shape), _lowest(sfreq)
    turns = lowest * (np.pi / lowest) ** share[:2]
    return turns, _DAMPING[0] * (_DAMPING[1] / _DAMPING[0]) ** share[2:]


def resonators(shape: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the four AR coefficients of a shape."""
    turns, damping = _sections(shape, sfreq)
    decay = np.exp(-turns * damping)
    sums = 2 * decay * np.cosh(turns * np.sqrt(damping**2 - 1 + 0j)).real
    return -np.convolve([1, -sums[0], decay[0] ** 2], [1, -sums[1], decay[1] ** 2])[1:]


def _power(shape: np.ndarray, sfreq: float) -> float:
    """Give the stationary variance for an input of unit variance."""
    coefs, power = resonators(shape, sfreq).tolist(), 1.0
    while coefs:  # Levinson's recursion, backwards
        last = coefs.pop()
        left = max(1 - last**2, 1e-12)
        coefs = [(a + last * b) / left for a, b in zip(coefs, coefs[::-1], strict=True)]
        power /= left
    return power


def _shape(first: float, second: float, damping: tuple, sfreq: float) -> np.ndarray:
    """Give the shape of two resonators from their frequencies in Hz and dampings."""
    lowest = _lowest(sfreq)
    turns = 2 * np.pi / sfreq * np.array([first, second])
    share = np.append(
        np.log(turns / lowest) / np.log(np.pi / lowest),
        np.log(np.divide(damping, _DAMPING[0])) / np.log(_DAMPING[1] / _DAMPING[0]),
    )
    return logit(np.clip(share, 0.02, 0.98))


def _matched(
    shapes: list[np.ndarray], noise: NoiseModel, after: np.ndarray
) -> list[SignalModel]:
    """Give signals whose spectra touch that of the noise from below."""
    cycles = np.geomspace(min(1 / noise.sfreq, 0.01), 0.5, 60)
    level = noise.spectrum(cycles * noise.sfreq) * noise.sfreq / 2
    gains = (ar_gain(resonators(shape, noise.sfreq), cycles) for shape in shapes)
    return [
        SignalModel(shape, after / (gain / level).max())
        for shape, gain in zip(shapes, gains, strict=True)
    ]


def first_guess(data: np.ndarray, noise: NoiseModel, after: np.ndarray) -> SignalModel:
    """Give the likeliest of a grid of signals, steady where ``after`` is true."""
    freqs = noise.sfreq * np.geomspace(0.012, 0.35, _N_GRID)
    shapes = [
        _shape(0.95 * first, second, _GRID_DAMPING, noise.sfreq)
        for first, second in combinations_with_replacement(freqs, 2)
    ]
    grid = [s.times(r) for s in _matched(shapes, noise, after) for r in _GRID_RATIOS]
    return grid[likeliest([model.state_space(noise) for model in grid], data)]


def fit_pooled(
    data: list[np.ndarray], noises: list[NoiseModel], after: np.ndarray, varying: bool
) -> list[SignalModel]:
    """Fit one broad spectrum, level and envelope to many series with weak signals."""
    shapes = [_shape(a, b, damping, noises[0].sfreq) for a, b, damping in _BROAD]
    matched = zip(*(_matched(shapes, noise, after) for noise in noises), strict=True)
    grid = [[s.times(r) for s in row] for row in matched for r in _POOLED_RATIOS]

    def loglik(signals: list[SignalModel]) -> float:
        rows = zip(data, noises, signals, strict=True)
        return sum(s.state_space(noise).loglik(y).sum() for y, noise, s in rows)

    signals = max(grid, key=loglik)
    return fit_envelope(data, noises, signals, _POOLED_SECONDS) if varying else signals


def log_ratios(data: np.ndarray, noise: NoiseModel, signal: SignalModel) -> np.ndarray:
    """Give the gains in log-likelihood of a signal, and of the same all the time.

    The second is the rival: a rhythm that the baseline has too is no response.
    """
    steady = replace(
        signal,
        process_noise=np.full_like(signal.process_noise, signal.process_noise.mean()),
    )
    logliks = [s.state_space(noise).loglik(data).sum() for s in (signal, steady)]
    return np.array(logliks) - noise.alone(data.shape[1]).loglik(data).sum()


def fit_signal(
    data: np.ndarray,
    noise: NoiseModel,
    start: SignalModel,
    varying: bool,
    refit_noise: bool = False,
) -> tuple[SignalModel, NoiseModel]:
    """Fit the signal's spectrum and, if ``varying``, its envelope, in turns."""
    signal = start
    for _ in range(_ROUNDS):
        signal, noise = _fit_shape(data, noise, signal, refit_noise)
        if varying:
            signal = fit_envelope([data], [noise], [signal])[0]
    return signal, noise


def _fit_shape(
    data: np.ndarray, noise: NoiseModel, signal: SignalModel, refit_noise: bool
) -> tuple[SignalModel, NoiseModel]:
    n_own = 1 + len(signal.shape)

    def models(vector: np.ndarray) -> tuple[SignalModel, NoiseModel]:
        other = noise.from_vector(vector[n_own:]) if refit_noise else noise
        return signal.moved(vector[:n_own], noise.sfreq), other

    start = np.concatenate(
        [[0], signal.shape, noise.to_vector() if refit_noise else []]
    )
    best, _ = maximise(lambda v: SignalModel.state_space(*models(v)), start, data, 8)
    return models(best)


def fit_envelope(
    data: list[np.ndarray],
    noises: list[NoiseModel],
    signals: list[SignalModel],
    seconds: float = _ENVELOPE_SECONDS,
) -> list[SignalModel]:
    """Reshape several signals' process noise by one smooth factor, to fit their data.

    At the likelihood's peak the squared score of the input equals its expectation.
    Each step multiplies the process noise by the ratio of the two, smoothed over time.
    """
    width = min(
        seconds * noises[0].sfreq, np.count_nonzero(signals[0].process_noise) / 8
    )
    prior = _ENVELOPE_PRIOR / (np.sqrt(2 * np.pi) * width)
    for _ in range(_ENVELOPE_STEPS):
        sums = np.zeros((2, len(signals[0].process_noise)))
        for rows, noise, signal in zip(data, noises, signals, strict=True):
            fit = signal.state_space(noise).smooth(rows)
            sums[0] += signal.process_noise * (fit.score**2).sum(axis=0)
            sums[1] += signal.process_noise * fit.information * len(rows)
        seen, expected = gaussian_filter1d(sums, width, mode="constant") + prior
        signals = [s.times(seen / expected) for s in signals]
    return signals
