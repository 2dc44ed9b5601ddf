"""Which drift and mains components can go whole, and what to take from the others."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..numerics.spectra import band_covariance, window_starts
from .signatures import ALPHA, Spectra

_LINE_SECONDS = 1.0  # with a quadratic envelope, this follows a line to about 1.5 Hz
_DRIFT_SECONDS = 2.0  # a cubic over this follows what is slower than about 1 Hz
_PURE = 0.95  # share of a component's power that must be the artifact
_FEWEST_CYCLES = 5
_ALPHA_DB = 0.5  # the most that removing whole components may change alpha power


def removable_whole(
    purity: Mapping[str, Mapping[int, float]],
    segments: Sequence[np.ndarray],
    types: np.ndarray,
    mixing: np.ndarray,
    unmixing: np.ndarray,
    spectra: Spectra,
) -> list[int]:
    """Choose the components that are all artifact, and whose loss spares alpha.

    With more sources than sensors a component also carries brain signal, or sensor
    noise that its removal would spread over the array.
    """
    alpha = band_covariance(segments, spectra.length, spectra.bins(*ALPHA))
    before = np.diag(alpha)
    whole: list[int] = []
    for shares in purity.values():
        trial = whole + [index for index, share in shares.items() if share >= _PURE]
        keep = np.eye(len(mixing)) - mixing[:, trial] @ unmixing[trial]
        after = np.sum(keep @ alpha * keep, axis=1)
        if not before.all() or all(
            _spared(before[types == name], after[types == name]) for name in set(types)
        ):
            whole = trial
    return sorted(whole)


def _spared(before: np.ndarray, after: np.ndarray) -> bool:
    ratios = np.array([after.sum() / before.sum(), np.median(after / before)])
    limit = 10 ** (_ALPHA_DB / 10)
    return bool(np.all((ratios < limit) & (ratios > 1 / limit)))


def artifact_band(
    trace: np.ndarray, sfreq: float, drift: bool, lines: Sequence[float]
) -> np.ndarray:
    """Give the drift, if asked, and the mains at ``lines`` in a component's stretch."""
    band = _fit_drift(trace, sfreq) if drift else np.zeros(len(trace))
    lines = [freq for freq in lines if freq < sfreq / 2]
    # In a stretch of a few cycles, the sines could stand in for anything.
    if lines and len(trace) >= _FEWEST_CYCLES * sfreq / lines[0]:
        band += _fit_lines(trace, sfreq, lines)
    return band


def _fit_drift(data: np.ndarray, sfreq: float) -> np.ndarray:
    """Give the part of (..., times) data that is slower than about 1 Hz."""
    length = min(data.shape[-1], round(_DRIFT_SECONDS * sfreq))
    return _fit_locally(data, _polynomials(length, max(1, int(1.5 * length / sfreq))))


def _fit_lines(data: np.ndarray, sfreq: float, freqs: Sequence[float]) -> np.ndarray:
    """Give the part of (..., times) data that is slowly changing sines at ``freqs``."""
    length = min(data.shape[-1], round(_LINE_SECONDS * sfreq))
    envelopes = _polynomials(length, round(2 * length / sfreq))
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, freqs)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    basis = (waves[:, :, None] * envelopes[:, None]).reshape(length, -1)
    return _fit_locally(data, basis, nuisance=_polynomials(length, 2))


def _polynomials(length: int, degree: int) -> np.ndarray:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree)


def _fit_locally(
    data: np.ndarray, basis: np.ndarray, nuisance: np.ndarray | None = None
) -> np.ndarray:
    """Fit a basis in sliding windows and blend the fits.

    Unlike a filter this does not ring at the ends, which matters for a short trial
    under an artifact a hundred times its size.
    """
    length, count = basis.shape
    taper = np.hanning(length + 2)[1:-1]
    design = basis if nuisance is None else np.hstack([basis, nuisance])
    # Weights keep other frequencies from leaking into the fit.
    root = np.sqrt(taper)
    solver = (np.linalg.pinv(design * root[:, None], rcond=1e-8) * root)[:count]
    fit, weight = np.zeros(data.shape), np.zeros(data.shape[-1])
    for start in window_starts(data.shape[-1], length):
        window = slice(start, start + length)
        fit[..., window] += data[..., window] @ solver.T @ basis.T * taper
        weight[window] += taper
    return fit / weight
