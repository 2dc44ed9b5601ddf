"""Which drift and mains components can go whole, and what to take from the others."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..numerics.spectra import band_covariance, fit_drift, fit_lines
from .signatures import ALPHA, Spectra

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
    band = fit_drift(trace, sfreq) if drift else np.zeros(len(trace))
    lines = [freq for freq in lines if freq < sfreq / 2]
    # In a stretch of a few cycles, the sines could stand in for anything.
    if lines and len(trace) >= _FEWEST_CYCLES * sfreq / lines[0]:
        band += fit_lines(trace, sfreq, lines)
    return band
