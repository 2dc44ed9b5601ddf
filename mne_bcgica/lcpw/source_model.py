"""The variances of all sources at once, by sparse Bayesian learning."""

import numpy as np

_N_ITERATIONS = 30
_NOISE = 0.01  # of the mean eigenvalue: the least sensor noise, for the head's errors


def source_variances(
    leads: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a covariance as independent sources and white noise, by maximum likelihood.

    ``leads`` are (sources, orientations, channels). This gives each source's variance,
    and the model's covariance. The update is that of Champagne (Wipf et al., 2010).
    """
    count, n_axes, rank = leads.shape
    mean = np.trace(covariance) / rank
    norms = np.linalg.norm(leads, axis=(1, 2))
    scales = np.divide(1, norms, out=np.zeros(count), where=norms > 0)
    rows = (leads * scales[:, None, None]).reshape(-1, rank)
    data = covariance / mean + _NOISE * np.eye(rank)
    root = np.linalg.cholesky(data)
    variances, noise = np.full(count, rank / count), 1.0

    def model() -> np.ndarray:
        weighted = rows * np.sqrt(variances).repeat(n_axes)[:, None]
        return weighted.T @ weighted + noise * np.eye(rank)

    for _ in range(_N_ITERATIONS):
        inverse = np.linalg.inv(model())
        filters = rows @ inverse
        expected = np.vecdot(filters, rows).reshape(count, -1).sum(axis=1)
        observed = ((filters @ root) ** 2).reshape(count, -1).sum(axis=1)
        variances *= np.sqrt(observed / np.where(norms > 0, expected, 1))
        noise *= np.sqrt(np.sum((inverse @ root) ** 2) / np.trace(inverse))
    return mean * variances * scales**2, mean * model()
