"""The inner multipole moments of MEG, without what they share with the outside."""

from dataclasses import dataclass

import mne
import numpy as np

from ..core.channels import ssp_projector
from ..core.store import record

_N_MOMENTS = 95  # of inner order 8 and outer order 3, as in maxwell_filter
_ORIGIN = (0.0, 0.0, 0.04)  # metres, in head coordinates
_CORRELATION = 0.98  # as in maxwell_filter
_SECONDS = 10.0
_SAMPLES_PER_DIMENSION = 4  # with fewer, subspaces would overlap by chance
_RANK = 1e-6  # of the data's largest singular value


@record("multipoles")
@dataclass
class Multipoles:
    """Matrices between scaled channels and the inner moments."""

    to_moments: np.ndarray
    to_channels: np.ndarray

    def inner(self, data: np.ndarray, sfreq: float) -> np.ndarray:
        """Give the inner field of (trials, channels, times), cleaned in time.

        A source close to the sensors shows both in the inner moments and in the rest
        (outer moments and residual); the brain shows in the first alone.
        """
        n_trials, n_channels, n_times = data.shape
        wanted = max(_SECONDS * sfreq, _SAMPLES_PER_DIMENSION * n_channels)
        n_windows = int(np.clip(n_trials * n_times // wanted, 1, n_trials))
        cleaned = []
        for window in np.array_split(data, n_windows):
            joined = np.hstack(list(window - window.mean(axis=-1, keepdims=True)))
            inner = self.to_channels @ (self.to_moments @ joined)
            if joined.shape[1] >= 2 * n_channels:
                rest = joined - inner
                shared = _shared_filters(inner, rest) @ rest
                inner -= inner @ shared.T @ shared
            cleaned += np.hsplit(inner, len(window))
        return np.array(cleaned)

    def spatial_filter(self, data: np.ndarray) -> np.ndarray:
        """Give one matrix that does to any trial what :meth:`inner` does to these."""
        joined = np.hstack(list(data - data.mean(axis=-1, keepdims=True)))
        inside = self.to_channels @ self.to_moments
        if joined.shape[1] < 2 * len(joined):
            return inside
        inner, outside = inside @ joined, np.eye(len(inside)) - inside
        filters = _shared_filters(inner, joined - inner) @ outside
        return inside - inner @ (filters @ joined).T @ filters


def _shared_filters(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the weights on ``second`` of orthonormal courses in both row spaces."""
    parts = [np.linalg.eigh(rows @ rows.T) for rows in (first, second)]
    floor = _RANK**2 * max(values[-1] for values, _ in parts)
    one, other = (
        (axes[:, values > floor] / np.sqrt(values[values > floor])).T
        for values, axes in parts
    )
    overlap = (one @ first) @ (other @ second).T
    _, cosines, courses = np.linalg.svd(overlap, full_matrices=False)
    return courses[cosines >= _CORRELATION] @ other


def find_multipoles(
    info: mne.Info, picks: np.ndarray, scales: np.ndarray
) -> Multipoles:
    """Build the multipole basis of some MEG channels, divided by ``scales``."""
    if len(picks) <= _N_MOMENTS:
        raise ValueError(
            f'space="sss" needs more than {_N_MOMENTS} good MEG channels, but there '
            f'are {len(picks)}. Use space="components".'
        )
    meg = mne.pick_info(info, picks, verbose="error")
    projector = ssp_projector([p for p in meg["projs"] if p["active"]], meg.ch_names)
    for projection in meg["projs"]:  # of a copy; MNE builds no basis if one is active
        projection["active"] = False
    placed = meg["dev_head_t"] is not None
    basis, _, _, n_inner = mne.preprocessing.compute_maxwell_basis(
        meg,
        origin=_origin(meg) if placed else (0.0, 0.0, 0.0),
        coord_frame="head" if placed else "meg",
        bad_condition="ignore",
        verbose="error",
    )
    basis = projector @ basis / scales[:, None]
    basis /= np.linalg.norm(basis, axis=0)
    return Multipoles(np.linalg.pinv(basis, _RANK)[:n_inner], basis[:, :n_inner])


def _origin(info: mne.Info) -> tuple[float, ...]:
    try:
        return tuple(mne.bem.fit_sphere_to_headshape(info, verbose="error")[1])
    except (RuntimeError, ValueError):  # the head's shape was not digitised
        return _ORIGIN
