"""Drift, mains, background and sensor noise of one series, and how they are learnt."""

from dataclasses import dataclass, replace

import numpy as np

from ..smoothers.kalman import Batch, StateSpace, likeliest, maximise
from .narrowband import without_lines

_ORDERS = (2, 4, 6, 8, 12)
_SAMPLES_PER_COEFFICIENT = 10
_WHITE_SHARES = (0.1, 0.8)  # of the spectrum's lowest level: the grid's first axis
_DRIFT_CORNERS = (0.1, 0.5, 1.5)  # Hz, where drift meets the background: its second
# Offsets and mains amplitudes are free in each trial. They get a prior this much wider
# than the data, which stays wide when it is divided by the number of trials.
DIFFUSE = 100.0
LARGEST_PARTIAL = 0.9995  # keeps the background stationary in floating point
ROUNDING = 1e-13  # of that prior: less noise than this is lost in the recursions
_N_VARIANCES = 5


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one channel or component. Variances are per sample at ``sfreq``."""

    sfreq: float
    mains: np.ndarray  # frequencies in Hz
    partials: np.ndarray  # partial autocorrelations of the background
    background: float  # variance of the background's input
    sensor: float  # variance of the white noise
    drift: float  # variance of the drift's second difference
    slope: float  # variance of the drift's first slope
    wander: float  # variance of the input that moves the mains' amplitude and phase
    diffuse: float  # prior variance of the offset and of the mains

    @property
    def order(self) -> int:
        """The order of the background's autoregression."""
        return len(self.partials)

    def state_space(
        self, process_noise: np.ndarray, signal: np.ndarray | None = None
    ) -> StateSpace:
        """Join this noise and a signal with the AR coefficients ``signal``.

        The blocks are the drift, each mains line, the background and the signal.
        """
        from ..smoothers.kalman_kernels import stationary_ar

        ar, covariance = stationary_ar(self.partials)
        cosines = np.cos(2 * np.pi / self.sfreq * self.mains).tolist()
        oscillators = [coef for cos in [1.0, *cosines] for coef in (2 * cos, -1.0)]
        coefs = np.concatenate([oscillators, ar, [0.0] if signal is None else signal])
        begin, end = len(oscillators), len(oscillators) + self.order
        first = np.zeros((len(coefs), len(coefs)))
        for i, cos in zip(range(0, begin, 2), [1.0, *cosines], strict=True):
            first[i, i] = first[i + 1, i + 1] = self.diffuse
            first[i, i + 1] = first[i + 1, i] = self.diffuse * cos
        first[1, 1] += self.slope
        first[begin:end, begin:end] = self.background * covariance
        starts = np.array([*range(0, begin + 1, 2), end, len(coefs)])
        inputs = np.array(
            [self.drift, *[self.wander] * len(cosines), self.background, 0.0]
        )
        white = self.sensor + ROUNDING * self.diffuse
        return StateSpace(coefs, starts, inputs, white, first, process_noise)

    def alone(self, n_times: int) -> StateSpace:
        """Give the state-space model of this noise with no signal."""
        return self.state_space(np.zeros(n_times))

    def spectrum(self, freqs: np.ndarray) -> np.ndarray:
        """Give the one-sided power spectral density, without the steady mains."""
        model = self.alone(1)
        power = np.full(len(freqs), self.sensor)
        for b, variance in enumerate(model.inputs):
            coefs = model.coefs[model.starts[b] : model.starts[b + 1]]
            power += variance * ar_gain(coefs, freqs / self.sfreq)
        return 2 * power / self.sfreq

    def scaled(self, factor: float) -> "NoiseModel":
        """Give the same noise with ``factor`` times the variance."""
        names = ("background", "sensor", "drift", "slope", "wander", "diffuse")
        return replace(self, **{name: getattr(self, name) * factor for name in names})

    def padded(self, order: int) -> "NoiseModel":
        """Give the same noise, written with a higher order."""
        return replace(self, partials=np.pad(self.partials, (0, order - self.order)))

    def to_vector(self) -> np.ndarray:
        """Give the free parameters, on scales that have no bounds."""
        variances = [self.background, self.sensor, self.drift, self.slope, self.wander]
        partials = np.clip(self.partials / LARGEST_PARTIAL, -1 + 1e-9, 1 - 1e-9)
        return np.concatenate([np.log(variances), np.arctanh(partials)])

    def from_vector(self, vector: np.ndarray) -> "NoiseModel":
        """Give this model with the free parameters of :meth:`to_vector`."""
        partials = LARGEST_PARTIAL * np.tanh(vector[_N_VARIANCES:])
        variances = np.exp(vector[:_N_VARIANCES]).tolist()
        return NoiseModel(self.sfreq, self.mains, partials, *variances, self.diffuse)  # type: ignore[call-arg]


def ar_gain(coefs: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Give an autoregression's power gain at frequencies in cycles a sample."""
    delays = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, len(coefs) + 1)))
    return 1 / np.maximum(np.abs(1 - delays @ coefs) ** 2, 1e-30)


def fit_noise(
    data: np.ndarray,
    sfreq: float,
    mains: np.ndarray,
    power: float,
    start: NoiseModel | None = None,
) -> tuple[NoiseModel, float]:
    """Fit one model to all rows of ``data``; give it and its log-likelihood.

    Each order starts from the best of a grid and of the last order's fit, and is then
    optimised. The order grows while AIC falls. ``power`` is the mean square of the
    trials, offsets and mains included.
    """
    n_times = data.shape[1]
    most = min(n_times // 2, data.size // _SAMPLES_PER_COEFFICIENT)
    least = _ORDERS[0] if start is None else start.order
    lags = _autocovariance(without_lines(data, mains / sfreq, sidebands=False))
    fits: list[tuple[NoiseModel, float]] = []
    for order in [least, *(p for p in _ORDERS if least < p <= most)]:
        grid = _grid(lags, order, sfreq, mains, DIFFUSE * power)
        if earlier := fits[-1][0] if fits else start:
            grid.append(earlier.padded(order))
        first = grid[likeliest([model.alone(n_times) for model in grid], data)]
        model, loglik = optimise_noise(first, data)
        if fits and loglik - order <= fits[-1][1] - fits[-1][0].order:
            break
        fits.append((model, loglik))
    return fits[-1]


def grid_noise(
    data: np.ndarray, sfreq: float, mains: np.ndarray, order: int = _ORDERS[-1]
) -> list[NoiseModel]:
    """Give each of (series, trials, times) its likeliest model on the grid.

    All series and grid points go through the Kalman likelihood as one batch.
    """
    n_times = data.shape[-1]
    most = min(n_times // 2, data[0].size // _SAMPLES_PER_COEFFICIENT)
    order = max(min(order, most), _ORDERS[0])
    plain, models = without_lines(data, mains / sfreq, sidebands=False), []
    for rows, rest in zip(data, plain, strict=True):
        diffuse = DIFFUSE * float(np.mean(rows**2))
        models += _grid(_autocovariance(rest), order, sfreq, mains, diffuse)
    size = len(models) // len(data)
    batch = Batch.of([model.alone(n_times) for model in models])
    logliks = batch.loglik(data, np.arange(len(models)) // size).reshape(-1, size)
    return [models[size * i + best] for i, best in enumerate(logliks.argmax(axis=1))]


def optimise_noise(model: NoiseModel, data: np.ndarray) -> tuple[NoiseModel, float]:
    """Climb from a model to the nearest peak of the likelihood, and give its height."""
    vector, loglik = maximise(
        lambda vector: model.from_vector(vector).alone(data.shape[1]),
        model.to_vector(),
        data,
    )
    return model.from_vector(vector), loglik


def _autocovariance(data: np.ndarray) -> np.ndarray:
    n_fft = 2 * max(data.shape[1], _ORDERS[-1] + 1)
    power = (np.abs(np.fft.rfft(data, n_fft)) ** 2).sum(axis=0) / data.size
    return np.fft.irfft(power)[: _ORDERS[-1] + 1]


def _grid(
    lags: np.ndarray, order: int, sfreq: float, mains: np.ndarray, diffuse: float
) -> list[NoiseModel]:
    """Give Yule-Walker models for some levels of sensor noise and of drift."""
    lags = lags[: order + 1] + np.eye(order + 1)[0] * (1e-6 * lags[0] + 1e-14 * diffuse)
    toeplitz = lags[np.abs(np.subtract.outer(*[np.arange(order + 1)] * 2))]
    floor = np.linalg.eigvalsh(toeplitz)[0]
    models = []
    corners = np.array(_DRIFT_CORNERS) / sfreq
    fits = levinson(lags - np.outer(_WHITE_SHARES, np.eye(order + 1)[0]) * floor)
    for share, partials, coefs, error in zip(_WHITE_SHARES, *fits, strict=True):
        levels = error * ar_gain(coefs, corners) + floor
        for level, turn in zip(levels, 2 * np.pi * corners, strict=True):
            drift, slope = level * turn**4, level * turn**3
            variances = float(error), share * floor, drift, slope, 1e-2 * floor, diffuse
            models.append(NoiseModel(sfreq, mains, partials, *variances))
    return models


def levinson(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each row's partial autocorrelations, coefficients and input variance."""
    partials, coefs = np.zeros((2, len(lags), lags.shape[1] - 1))
    error = lags[:, 0].copy()
    for m in range(partials.shape[1]):
        known = np.vecdot(coefs[:, :m], lags[:, m:0:-1])
        last = np.clip(
            (lags[:, m + 1] - known) / error, -LARGEST_PARTIAL, LARGEST_PARTIAL
        )
        coefs[:, :m] -= last[:, None] * coefs[:, :m][:, ::-1]
        partials[:, m] = coefs[:, m] = last
        error *= 1 - last**2
    return partials, coefs, error
