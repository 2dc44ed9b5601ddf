"""Time courses as sums of sinusoids, in which a delay is a rotation of each pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

_LARGEST_LAG = 0.15  # seconds: the largest delay, or a quarter of the response's span
_USUAL_BAND = 40.0  # Hz; it is widened as far as the average shows a response
_USUAL_FREQS, _MOST_FREQS = 96, 512  # long trials get a narrower band to begin with
_BIN = 8  # cosine coefficients that are tested together
_LEAST_F_RATIO = 6.0  # their mean F ratio; chi-squared gives it once in ten million


@dataclass(frozen=True)
class Basis:
    """Cosines, then sines, of 1/2, 3/2, ... cycles in ``period`` seconds."""

    start: float
    period: float
    n_freqs: int
    onset: float  # the earliest time of a response
    stop: float  # the last time that was seen

    @property
    def reach(self) -> float:
        """The largest delay, in seconds."""
        return min(_LARGEST_LAG, (self.stop - self.onset) / 4)

    @property
    def band(self) -> float:
        """The highest frequency, in Hz."""
        return self.n_freqs / self.period

    @cached_property
    def angular_freqs(self) -> np.ndarray:
        """Each coefficient's angular frequency."""
        return np.tile(2 * np.pi * (np.arange(self.n_freqs) + 0.5) / self.period, 2)

    @cached_property
    def grid(self) -> np.ndarray:
        """The times at which the basis is orthonormal."""
        size = 2 * self.n_freqs
        return self.start + self.period * (np.arange(size) + 0.5) / size

    @cached_property
    def on_grid(self) -> np.ndarray:
        """The orthogonal matrix from coefficients to values on ``grid``."""
        return self.at(self.grid)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Give the (times, coefficients) matrix of values."""
        phases = np.outer(times - self.start, self.angular_freqs[: self.n_freqs])
        return np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(self.n_freqs)

    def delayed(self, coefs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Delay (..., coefficients) by ``lags``, which match the last axis but one."""
        cos, sin = self._rotations(lags)
        return cos * coefs + sin * self._quarter_turn(coefs)

    def undelayed(self, coefs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Undo the delays of (series, delays, coefficients), and sum over them."""
        cos, sin = (np.einsum("rlb,lb->rb", coefs, r) for r in self._rotations(lags))
        return cos - self._quarter_turn(sin)

    def blurred(
        self, matrix: np.ndarray, lags: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Give the weighted sum of ``S.T @ matrix @ S`` over the delays ``S``."""
        cos, sin = self._rotations(lags)
        mixed = -self._quarter_turn(matrix * ((cos.T * weights) @ sin))
        turned = self._quarter_turn(matrix * ((sin.T * weights) @ sin))
        straight = matrix * ((cos.T * weights) @ cos)
        return straight + mixed + mixed.T + self._quarter_turn(turned.T)

    def _rotations(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phases = np.outer(lags, self.angular_freqs[: self.n_freqs])
        return np.tile(np.cos(phases), 2), np.tile(np.sin(phases), 2)

    def _quarter_turn(self, coefs: np.ndarray) -> np.ndarray:
        half = self.n_freqs
        return np.concatenate([-coefs[..., half:], coefs[..., :half]], axis=-1)


def choose_basis(series: np.ndarray, times: np.ndarray, onset: float) -> Basis:
    """Cover (trials, series, times), with room for delays, in the band they need."""
    step, spectrum = times[1] - times[0], fft.dct(series)
    between, within = (
        ndimage.uniform_filter1d(power, _BIN)
        for power in (spectrum.mean(axis=0) ** 2, spectrum.var(axis=0, ddof=1))
    )
    shown = np.flatnonzero(
        (len(series) * between > _LEAST_F_RATIO * within).any(axis=0)
    )
    top = 1.25 * shown.max(initial=0) / (2 * step * len(times))
    reach = min(_LARGEST_LAG, (times[-1] - onset) / 4)
    start = min(times[0], onset - reach)
    period = times[-1] + reach - start
    count = max(min(_USUAL_BAND * period, _USUAL_FREQS), top * period, _BIN)
    count = min(count, period / (2 * step), _MOST_FREQS)
    return Basis(float(start), float(period), int(count), onset, float(times[-1]))
