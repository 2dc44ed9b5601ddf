"""The state-space model of one ongoing series, fitted to its spectrum.

Spectra are variances a sample, so white noise of variance one has the level one. They
run in even steps from 0 Hz to the Nyquist frequency, a row a series.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, signal, stats
from scipy.linalg import block_diag

from ...core.store import record
from ...numerics.spectra import MAINS, window_length, window_starts
from ..smoothers.kalman import StateSpace
from ..trials.noise_model import DIFFUSE, ROUNDING, ar_gain, levinson
from . import tuned

DRIFT, MAINS_PART, BACKGROUND, SIGNAL = range(4)
_SECONDS = 4.0  # of a spectrum's window
_MOST_LINES = 16
_OFF_TUNE = 0.005  # of a line's frequency; grids keep within this
_FLANKS = (3.0, 8.0)  # Hz from a line
_FLAT_BELOW = 1.5  # Hz; what the spectrum gains below this is drift
_ROUNDS = 6
_LEAST = 1e-3  # of the noise: a floor under the spectrum that is fitted
_LEAST_WHITE = 1e-10  # of a series' variance, for data without any noise


@dataclass
class Spectra:
    """Welch's estimate for some series."""

    power: np.ndarray
    sfreq: float
    n_averaged: int

    @classmethod
    def of(cls, segments: list[np.ndarray], sfreq: float, length: int) -> "Spectra":
        """Average over windows; a segment that is too short is padded."""
        size = window_length(segments, length)
        taper, ramp = signal.get_window("hann", size), np.linspace(-1, 1, size)
        trend = np.linalg.qr(np.column_stack([np.ones(size), ramp]))[0]
        power, count = np.zeros((len(segments[0]), length // 2 + 1)), 0
        for segment in segments:
            for start in window_starts(segment.shape[1], size):
                piece = segment[:, start : start + size]
                lines = fft.rfft((piece - piece @ trend @ trend.T) * taper, length)
                power += lines.real**2 + lines.imag**2
                count += 1
        return cls(power / (count * taper @ taper), sfreq, count)

    @property
    def freqs(self) -> np.ndarray:
        """The frequencies in Hz."""
        return np.linspace(0, self.sfreq / 2, self.power.shape[1])

    def level(self, low: float, high: float) -> np.ndarray:
        """Give each series' mean level in a band."""
        first, last = np.searchsorted(self.freqs, [low, high])
        return self.power[:, min(first, last - 1) : last].mean(axis=1)

    def flank(self, line: float) -> np.ndarray:
        """Give the level beside a line, on its higher side, as by a filter's slope."""
        apart = self.freqs - line
        sides = ((_FLANKS[0] < s * apart) & (s * apart < _FLANKS[1]) for s in (1, -1))
        means = [self.power[:, side].mean(axis=1) for side in sides if side.any()]
        return np.max(means, axis=0) + 1e-300

    def excess(self, line: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the frequencies near a line, and their power over that beside it."""
        near = np.abs(self.freqs - line) <= reach
        return self.freqs[near], self.power[:, near] / self.flank(line)[:, None]

    def harmonics(self, base: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Give the exact frequencies and heights of the harmonics that stand out."""
        found = []
        for line in np.arange(base, 0.495 * self.sfreq, base) if base else []:
            freqs, excess = self.excess(line, max(_OFF_TUNE * line, 2 / _SECONDS))
            n = self.n_averaged
            if excess.max() > 1.5 * stats.gamma.isf(1e-3 / excess.size, n) / n:
                weights = excess[excess.max(axis=1).argmax()] ** 2
                found.append((freqs @ weights / weights.sum(), excess.max()))
        found = sorted(sorted(found, key=lambda pair: -pair[1])[:_MOST_LINES])
        return np.array([f for f, _ in found]), np.array([h for _, h in found])

    def mains(self, stated: float | None) -> float | None:
        """Give the mains frequency: the stated one, unless only another shows."""
        if stated and len(self.harmonics(stated)[0]):
            return stated

        def height(base: float) -> float:
            lines, heights = self.harmonics(base)
            return float(heights[lines < 3.5 * base].max(initial=0))

        best = max(MAINS, key=height)
        return best if height(best) else stated

    def widths(self, line: float) -> np.ndarray:
        """Give each series the half-width of a notch that covers its line's skirts."""
        freqs, excess = self.excess(line, tuned.LINE_WIDTHS[1])
        clear = self._beyond_chance(excess)
        return np.clip((np.abs(freqs - line) * clear**0.5).max(1), *tuned.LINE_WIDTHS)

    def corners(self) -> np.ndarray:
        """Give each series the frequency below which drift outweighs the rest."""
        above = self.level(_FLAT_BELOW, 2 * _FLAT_BELOW)[:, None] + 1e-300
        low = (self.freqs > 0) & (self.freqs < 0.6)
        excess = self._beyond_chance(self.power[:, low] / above)
        corners = (self.freqs[low] * excess**0.5).max(axis=1, initial=0)
        return np.clip(corners, *tuned.DRIFT_CORNERS)

    def _beyond_chance(self, ratios: np.ndarray) -> np.ndarray:
        """Give what ratios of power have over one and four standard errors."""
        return np.maximum(ratios - 1 - 4 / np.sqrt(self.n_averaged), 0)

    def broadband(self, lines: np.ndarray) -> "Spectra":
        """Give the spectra without drift and mains."""
        power, freqs = self.power.copy(), self.freqs
        for line in lines:
            power[:, np.abs(freqs - line) <= _FLANKS[0]] = self.flank(line)[:, None]
        power[:, freqs < _FLAT_BELOW] = self.level(_FLAT_BELOW, 2 * _FLAT_BELOW)[
            :, None
        ]
        return Spectra(power, self.sfreq, self.n_averaged)

    def middle(self, cutoff: float) -> np.ndarray:
        """Give the level through most of the band that the filters have passed."""
        return self.level(0.1 * cutoff, 0.6 * cutoff)

    def no_louder_than(self, other: "Spectra", cutoff: float) -> "Spectra":
        """Scale down any series that is above ``other`` at the top of the band."""
        louder = np.maximum(self.top(cutoff) / (other.top(cutoff) + 1e-300), 1)
        return Spectra(self.power / louder[:, None], self.sfreq, self.n_averaged)

    def top(self, cutoff: float) -> np.ndarray:
        """Give the level at the top of the band that the filters have passed."""
        return self.level(0.56 * cutoff, 0.8 * cutoff)

    def floor(self, cutoff: float) -> np.ndarray:
        """Give the level at the top, less what still falls there as 1/f does."""
        top = self.top(cutoff)
        return np.clip(
            2 * top - self.level(0.28 * cutoff, 0.4 * cutoff), 0.01 * top, top
        )


def spectrum_length(sfreq: float, factor: int) -> int:
    """Give a window's samples, such that the slow rate's Nyquist frequency is a bin."""
    return 2 * factor * fft.next_fast_len(max(round(_SECONDS * sfreq / 2 / factor), 16))


@record("autoregression")
@dataclass
class Autoregression:
    """A stationary process, by its partial autocorrelations and input variance."""

    partials: np.ndarray
    variance: float

    def block(self) -> tuple[np.ndarray, float, np.ndarray]:
        """Give its coefficients, input variance and stationary covariance."""
        from ..smoothers.kalman_kernels import stationary_ar

        coefs, covariance = stationary_ar(self.partials)
        return coefs, self.variance, self.variance * covariance

    def scaled(self, factor: float) -> "Autoregression":
        """Give the same process with ``factor`` times the variance."""
        return Autoregression(self.partials, self.variance * factor)

    def spectrum(self, cycles: np.ndarray) -> np.ndarray:
        """Give its level at frequencies in cycles a sample."""
        return self.variance * ar_gain(self.block()[0], cycles)


def fit_autoregressions(
    power: np.ndarray, noise: np.ndarray, order: int
) -> tuple[list[Autoregression], np.ndarray]:
    """Fit what each spectrum has beyond ``noise``; give the models and their spectra.

    Each round scales the model by the ratio of the data to model plus noise, and solves
    the Yule-Walker equations of that.
    """
    length = 2 * (power.shape[1] - 1)
    smooth = ndimage.uniform_filter1d(power, 9, axis=1)
    target = np.maximum(smooth - noise, 10 * _LEAST * noise)
    for _ in range(_ROUNDS):
        lags = fft.irfft(target + _LEAST * noise, length)[:, : order + 1]
        lags[:, 0] *= 1 + 1e-10
        partials, coefs, error = levinson(lags)
        response = fft.rfft(np.column_stack([np.ones(len(coefs)), -coefs]), length)
        fitted = error[:, None] / (response.real**2 + response.imag**2)
        target = fitted * power / (fitted + noise)
    return list(map(Autoregression, partials, error.tolist())), fitted


@record("ongoing model")
@dataclass
class OngoingModel:
    """The brain and the noise in one channel or component, at one sampling rate."""

    sfreq: float
    brain: Autoregression
    background: Autoregression | None  # known only from a recording of noise
    sensor: float  # variance of the white noise
    corner: float  # Hz below which drift outweighs the rest; 0 for no drift
    mains: np.ndarray  # Hz
    widths: np.ndarray  # Hz to each side within which a line outweighs the rest

    @property
    def order(self) -> int:
        """The order of the background's autoregression."""
        return 0 if self.background is None else len(self.background.partials)

    def spectrum(self, freqs: np.ndarray) -> np.ndarray:
        """Give the noise's one-sided power spectral density."""
        cycles, power = np.asarray(freqs) / self.sfreq, np.full(len(freqs), self.sensor)
        for coefs, variance, _ in self._noise_blocks(0.0).values():
            power += variance * ar_gain(coefs, cycles)
        return 2 * power / self.sfreq

    def gain(self, freqs: np.ndarray) -> np.ndarray:
        """Give the share of each frequency that the Kalman smoother calls signal."""
        brain = 2 * self.brain.spectrum(freqs / self.sfreq) / self.sfreq
        white = 2 * self.sensor / self.sfreq
        return (brain + tuned.LEAST_GAIN * white) / (brain + self.spectrum(freqs))

    def scaled(self, factor: float) -> "OngoingModel":
        """Give the same model with ``factor`` times the variance."""
        return replace(
            self,
            brain=self.brain.scaled(factor),
            background=self.background and self.background.scaled(factor),
            sensor=self.sensor * factor,
        )

    def state_space(self, data: np.ndarray) -> tuple[StateSpace, np.ndarray]:
        """Give the model for (series, times), and the part that each block is of."""
        diffuse = DIFFUSE * float(np.vdot(data, data)) / data.size * bool(self.corner)
        blocks = self._noise_blocks(diffuse) | {(SIGNAL, 0): self.brain.block()}
        coefs, inputs, firsts = zip(*blocks.values(), strict=True)
        model = StateSpace(
            np.concatenate(coefs),
            np.cumsum([0, *map(len, coefs)]),
            np.array([*inputs[:-1], 0.0]),
            self.sensor + ROUNDING * diffuse,
            block_diag(*firsts),
            np.full(data.shape[1], self.brain.variance),
        )
        return model, np.array([part for part, _ in blocks])

    def _noise_blocks(self, diffuse: float) -> dict[tuple[int, int], tuple]:
        blocks: dict[tuple[int, int], tuple] = {}
        if self.corner:
            cycles = np.append(self.corner, self.mains) / self.sfreq
            levels = self.sensor + self.brain.spectrum(cycles)
            levels += self.background.spectrum(cycles) if self.background else 0
            turns = 2 * np.pi * cycles
            first = np.full((2, 2), diffuse)
            first[1, 1] += diffuse * turns[0] ** 2
            blocks[DRIFT, 0] = np.array([2.0, -1]), levels[0] * turns[0] ** 4, first
            for i, width in enumerate(2 * np.pi * self.widths / self.sfreq, 1):
                cos, wander = np.cos(turns[i]), (2 * np.sin(turns[i]) * width) ** 2
                first = diffuse * np.array([[1, cos], [cos, 1]])
                blocks[MAINS_PART, i] = (
                    np.array([2 * cos, -1]),
                    levels[i] * wander,
                    first,
                )
        if self.background is not None:
            blocks[BACKGROUND, 0] = self.background.block()
        return blocks


def fit_models(
    spectra: Spectra,
    lines: np.ndarray,
    white: np.ndarray,
    noise: Spectra | None,
    factor: int,
) -> tuple[list[OngoingModel], list[OngoingModel]]:
    """Give each series its whole model, and one of its slow band without the lines.

    ``white`` is the sensor noise, and ``noise`` has the broadband spectra of a
    recording without the brain. The slow band is that of every ``factor``-th sample.
    """
    power, count = spectra.broadband(lines).power, len(white)
    white = np.maximum(white, _LEAST_WHITE * (power.mean(axis=1) + _LEAST_WHITE))
    widths = np.reshape([spectra.widths(line) for line in lines], (-1, count)).T
    whole = spectra.corners().tolist(), [lines] * count, widths
    plain = [0.0] * count, [lines[:0]] * count, widths[:, :0]
    models = []
    for step, order, narrow in (
        (1, tuned.FAST_ORDER, whole),
        (factor, tuned.SLOW_ORDER, plain),
    ):
        band = slice((power.shape[1] - 1) // step + 1)
        level = white[:, None] / step
        backgrounds: list = [None] * count
        if noise is not None:
            recorded = noise.power[:, band] / step
            backgrounds, fitted = fit_autoregressions(
                recorded, level, tuned.BACKGROUND_ORDER
            )
            level = level + fitted
        brains = fit_autoregressions(power[:, band] / step, level, order)[0]
        parts = (
            [spectra.sfreq / step] * count,
            brains,
            backgrounds,
            (white / step).tolist(),
        )
        models.append(list(map(OngoingModel, *parts, *narrow)))
    return models[0], models[1]
