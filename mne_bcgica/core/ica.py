"""Our decompositions as fitted ``mne.preprocessing.ICA`` objects, and back."""

import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.preprocessing import ICA, read_ica


def make_ica(
    info: mne.Info,
    mean: np.ndarray,
    unmixing: np.ndarray,
    scale: np.ndarray,
    *,
    method: str,
    n_samples: int,
    kind: str = "Raw",
) -> ICA:
    """Build the ICA whose sources are ``unmixing @ (data - mean)``, in that order.

    ``info`` has just the decomposed channels, and ``scale`` one value for each, the
    same within a sensor type. MNE derives the mixing matrix: it is the pseudo-inverse
    of ``unmixing`` on the channels divided by ``scale``. So for ``unmixing = W @
    sphering.matrix``, pass ``sphering.scale``, and the mixing matrix is
    ``sphering.inverse @ inv(W)``. What lies outside the components passes through
    ``ICA.apply``. The sources should have unit variance.
    """
    count = len(unmixing)
    left, gains, axes = np.linalg.svd(unmixing * scale)
    order = np.arange(count)[::-1]  # the smallest gain belongs to the largest variance

    ica = ICA()
    ica.current_fit, ica.method, ica.fit_params = kind.lower(), method, {}
    ica.n_samples_, ica.n_iter_, ica.reject_ = int(n_samples), 0, None
    ica.pre_whitener_ = scale[:, None]
    ica.pca_mean_ = mean / scale
    ica.pca_components_ = np.vstack([axes[order], axes[count:]])
    ica.pca_explained_variance_ = np.pad(gains[order] ** -2.0, (0, len(mean) - count))
    ica.unmixing_matrix_ = (left * gains)[:, order]
    ica.ch_names = [str(index) for index in range(len(mean))]
    # Reading is the one public way to have MNE fill in its private state.
    with tempfile.TemporaryDirectory() as folder:
        ica.save(Path(folder) / "made-ica.fif", verbose="error")
        ica = read_ica(Path(folder) / "made-ica.fif", verbose="error")

    ica.info = info.copy()
    # MNE would project the data again, which the given matrices do not.
    ica.info["projs"].clear()
    ica.info["comps"].clear()
    ica.ch_names = list(info.ch_names)
    return ica


def ica_matrices(ica: ICA) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean, unmixing and mixing of :func:`make_ica`'s ICA, in sensor units."""
    scale = ica.pre_whitener_[:, 0]
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[: ica.n_components_] / scale
    return ica.pca_mean_ * scale, unmixing, scale[:, None] * ica.get_components()
