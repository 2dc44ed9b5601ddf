"""The inner moments of MEG trials, without what they share with the outside."""

from dataclasses import dataclass

import mne
import numpy as np

from ..core.data import spread
from ..core.store import record
from .continuous import sensors
from .continuous.fit import data_span
from .continuous.helmet import helmet_fields, why_no_multipoles
from .continuous.interference import Fields
from .preparation import Preprocessing

_SPANNED_TRIALS = 40  # enough to show the rank
# Of the temporal projection in steps that release 0.1.0 saved:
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
    # Whether ``to_moments`` removes the shared time courses. Release 0.1.0 left that to
    # each transform.
    complete: bool = False

    def inner(self, data: np.ndarray, sfreq: float) -> np.ndarray:
        """Give the inner field of (trials, channels, times), cleaned in time.

        A source close to the sensors shows both in the inner moments and in the rest
        (outer moments and residual); the brain shows in the first alone.
        """
        if self.complete:
            centred = data - data.mean(axis=-1, keepdims=True)
            return self.to_channels @ self.to_moments @ centred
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
    info: mne.Info, prep: Preprocessing, picks: np.ndarray, data: np.ndarray
) -> Multipoles:
    """Find the interference in scaled trials, as in one window of a Raw."""
    if reason := why_no_multipoles(info, picks):
        raise ValueError(f'space="sss" {reason}. Use space="components".')
    types, trials = np.array(info.get_channel_types(picks)), list(data)
    band = sensors.Band(prep.rate, prep.rate / 2, prep.modelled_lines(data.shape[-1]))
    covariance, n_samples = band.covariance(trials)
    plain = [trial * prep.scales[:, None] for trial in spread(data, _SPANNED_TRIALS)]
    directions = data_span(plain, info, prep.ch_names, types)
    noise = sensors.noise_scales(covariance, n_samples, types, directions.shape[1])
    scales, covariance = noise * prep.scales, covariance / np.outer(noise, noise)
    span = np.linalg.qr(directions / scales[:, None])[0]
    fields = Fields.of(helmet_fields(info, picks, scales), span).matched(covariance)
    cleaner = fields.find(covariance, n_samples).cleaner()
    inner = sensors.inner_basis(fields, cleaner @ covariance @ cleaner.T, n_samples)
    return Multipoles(inner.T @ cleaner / noise, noise[:, None] * inner, complete=True)
