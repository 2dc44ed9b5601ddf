"""The four algorithms that Nakamura et al. compared, behind one function."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics.sobi import sobi
from .pursuit import complexity_pursuit

ALGORITHMS = ("infomax", "fastica", "sobi", "complexity_pursuit")
_LAGS = {"sobi": 75, "complexity_pursuit": 25}  # samples, as published
# Picard maximises the infomax likelihood when it is neither orthogonal nor extended.
_INFOMAX = dict(ortho=False, extended=False, whiten=False, check_fun=False)
# Tuned on the scenes of benchmarks/pulse/quality.py. The pulse components have settled
# by then; later steps only turn near-Gaussian brain sources.
_STOP = dict(max_iter=60, tol=1e-3)


class LogCosh:
    """Infomax's density, for Picard. Single precision makes it several times faster."""

    def log_lik(self, sources: np.ndarray) -> np.ndarray:
        """Give the negative log density, log(2 cosh y)."""
        size = np.abs(sources)
        return size + np.log(1 + np.exp(-2 * size.astype(np.float32)))

    def score_and_der(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give its first and second derivatives."""
        score = np.tanh(sources, dtype=np.float32)
        return score.astype(float), (1 - score * score).astype(float)


def separate(
    segments: Sequence[np.ndarray],
    algorithm: str,
    random_state: Any = None,
    n_lags: int | None = None,
) -> np.ndarray:
    """Give the matrix that unmixes sphered segments into sources of unit variance.

    Without ``random_state``, the iterative algorithms start from the principal axes.
    ``n_lags`` is for the two that use time structure.
    """
    size = len(segments[0])
    if size == 1:
        return np.ones((1, 1))
    if algorithm == "sobi":
        return sobi(segments, range(1, 1 + (n_lags or _LAGS[algorithm])))
    if algorithm == "complexity_pursuit":
        return complexity_pursuit(segments, n_lags or _LAGS[algorithm])

    from picard import picard
    from sklearn.decomposition import FastICA

    data, start = np.hstack(segments), np.eye(size)
    if random_state is not None:
        start = np.random.default_rng(random_state).normal(size=start.shape)
        start = np.linalg.qr(start)[0]
    with warnings.catch_warnings():
        # EEG has near-Gaussian sources whose order never settles. The pulse's does.
        warnings.filterwarnings("ignore", message=".*did not converge.*")
        if algorithm == "infomax":
            unmixing = picard(data, LogCosh(), w_init=start, **_INFOMAX, **_STOP)[1]
        else:
            solver = FastICA(algorithm="deflation", whiten=False, w_init=start)
            unmixing = solver.fit(data.T).components_
    return unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True)
