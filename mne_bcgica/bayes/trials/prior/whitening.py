"""The noise in space and time, and trials in coordinates where it is white.

The series are the directions that make the noise's covariance diagonal in every band
at once. Each has a state-space model, so together they give a block-Toeplitz
covariance with few parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from ...smoothers.kalman import Batch
from ..components import response_weighted
from ..narrowband import without_lines
from ..noise import Design
from ..noise_model import NoiseModel, grid_noise, optimise_noise
from .basis import Basis

_EDGES = (2.0, 4.0, 7.5, 13.0, 25.0, 45.0)  # Hz, between the bands: those of the EEG
_MOST_TURNED = 64  # principal components; smaller ones are nearly white sensor noise
_SWEEPS = 12
_FITTED_SAMPLES = 6_000  # enough to choose on the grid
_MOST_OPTIMISED = 4  # series; with more, spatial filters take out most of the noise
_ORDERS = (12, 4)  # of the background, and of a rough one
_CORRECTION_TRIALS = 40  # trials times cosine coefficients, in the kernel's deviation
_STUDENT_DOF = 10.0  # degrees of freedom of Student's t; tuned on the motor EEG
_RIDGE = 1e-9


@dataclass(frozen=True)
class Whitener:
    """Each series' noise model, and the spectrum that its innovations are left with."""

    noises: list[NoiseModel]
    correction: np.ndarray  # (series, frequencies), evenly from 0 to the band's edge
    basis: Basis


@dataclass(frozen=True)
class Whitening:
    """A whitener, laid out for trials with certain times."""

    whitener: Whitener
    times: np.ndarray

    def __call__(self, series: np.ndarray) -> np.ndarray:
        """Give (trials, series, cosines) of the innovations, within the band."""
        spectrum = fft.dct(self.innovations(series), norm="ortho")
        return np.ascontiguousarray(spectrum[..., : self.size] * self._gains)

    def innovations(self, series: np.ndarray) -> np.ndarray:
        """Give the standardised prediction errors of (trials, series, times)."""
        series = series - series.mean(axis=-1, keepdims=True)
        return self._batch.whiten(series.transpose(1, 0, 2)).transpose(1, 0, 2)

    @property
    def size(self) -> int:
        """How many cosine coefficients lie in the band."""
        span = len(self.times) * (self.times[1] - self.times[0])
        return min(round(2 * self.whitener.basis.band * span), len(self.times))

    @cached_property
    def values(self) -> np.ndarray:
        """The basis at these times, and zero where the fit has not seen it."""
        basis, step = self.whitener.basis, self.times[1] - self.times[0]
        seen = (self.times > basis.start - step) & (self.times < basis.stop + step)
        return basis.at(self.times) * seen[:, None]

    @cached_property
    def design(self) -> np.ndarray:
        """The whitened basis in each series: (series, cosines, coefficients)."""
        return np.ascontiguousarray(self(self.values.T[:, None]).transpose(1, 2, 0))

    @cached_property
    def _batch(self) -> Batch:
        return Batch.of(
            [noise.alone(len(self.times)) for noise in self.whitener.noises]
        )

    @cached_property
    def _gains(self) -> np.ndarray:
        known = self.whitener.correction
        places = np.linspace(0, known.shape[1] - 1, self.size)
        rows = [np.interp(places, np.arange(len(row)), row) for row in known]
        return np.array(rows) ** -0.5


def outlier_weights(residual: np.ndarray) -> np.ndarray:
    """Give the noise's relative precision in each trial and series: the heavy tails.

    It is judged in the lower half of the band, where responses have their power.
    """
    low = residual[..., : -(-residual.shape[-1] // 2)]
    return (_STUDENT_DOF + low.shape[-1]) / (
        _STUDENT_DOF + np.einsum("krd,krd->kr", low, low)
    )


def separate_noise(noise: np.ndarray, design: Design) -> np.ndarray:
    """Give the square matrix that unmixes (trials, principal components, times)."""
    from ....numerics.jointdiag import joint_diagonalize  # it loads numba

    plain = without_lines(noise, design.mains / design.sfreq)
    spectrum = fft.dct(response_weighted(plain, design.sfreq), norm="ortho")
    cuts = np.round(np.multiply(_EDGES, 2 * noise.shape[-1] / design.sfreq)).astype(int)
    bands = [b for b in np.split(spectrum, cuts, axis=-1) if b.shape[-1]]
    scatters = np.array([np.tensordot(b, b, ((0, 2), (0, 2))) for b in bands])
    total = scatters.sum(axis=0)
    total += _RIDGE * np.diag(np.diag(total) + _RIDGE * np.trace(total))
    unmixing = np.linalg.inv(np.linalg.cholesky(total))
    head = unmixing[:_MOST_TURNED]
    sphered = head @ scatters @ head.T
    # Each band counts by the square root of its share, not by its square.
    sphered /= np.trace(sphered, axis1=1, axis2=2)[:, None, None] ** 0.5 + 1e-300
    unmixing[:_MOST_TURNED] = joint_diagonalize(sphered, _SWEEPS) @ head
    unmixing /= (unmixing @ plain).std(axis=(0, 2))[:, None]
    loudness = np.linalg.norm(np.linalg.inv(unmixing), axis=0)
    return unmixing[np.argsort(-loudness)]


def series_noise(noise: np.ndarray, design: Design, rough: bool) -> list[NoiseModel]:
    """Give the state-space model of each series of (trials, series, times)."""
    rows = noise[:: -(-len(noise) * noise.shape[-1] // _FITTED_SAMPLES)]
    rows = (rows - rows.mean(axis=-1, keepdims=True)).transpose(1, 0, 2)
    power = rows.var(axis=-1, keepdims=True)
    usual = 3 * np.median(power, axis=1, keepdims=True)
    rows = rows * np.sqrt(np.minimum(usual / (power + 1e-300), 1))
    models = grid_noise(rows, design.sfreq, design.mains, _ORDERS[rough])
    if rough or len(models) > _MOST_OPTIMISED:
        return models
    return [optimise_noise(*pair)[0] for pair in zip(models, rows, strict=True)]


def learn_whitening(
    residual: np.ndarray, noises: list[NoiseModel], basis: Basis, times: np.ndarray
) -> Whitening:
    """Measure what the noise models leave in ``residual``, and whiten that too.

    An autoregression of low order is coarse below 10 Hz, where the responses are.
    """
    whitener = Whitener(noises, np.ones((len(noises), 1)), basis)
    white = Whitening(whitener, times)(residual)
    width = max(_CORRECTION_TRIALS / len(white), 1.0)
    correction = np.median(np.mean(white**2, axis=-1), axis=0)[:, None] + 1e-12
    for _ in range(2):
        weights = outlier_weights(white / np.sqrt(correction))
        power = np.mean(weights[..., None] * white**2, axis=0)
        # The first two cosines are mostly the offset and slope, which are free.
        power[:, :2] = power[:, 2:3]
        correction = ndimage.gaussian_filter1d(power, width) + 1e-12
    return Whitening(replace(whitener, correction=correction), times)
