"""The prewhitening beamformer, with linear constraints, for all sources at once.

Equation numbers are those of Sasayama, Hamada and Kobayashi (2012). Lead fields have
the shape (sources, orientations, channels).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_SILENT = 1e-5  # of a usual lead field; single precision leaves about 1e-7 of it
# Of the mean eigenvalue, added for the minimum-variance filters. It is MNE's default,
# and in a wrong head it tells two conditions apart better than 0.003 or 0.01 do.
LOADING = 0.05
# The share of a lead field's power that a head model gets wrong. A skull that conducts
# 2.5 times as well, a cap that is 5 mm off, or a sphere for a head give 0.01 to 0.02.
HEAD_MISFIT = 0.02
_LEAST_REG = 1e-3  # where hardly anything changes; that of a change by a twentieth


@dataclass
class Leads:
    """Lead fields with the nulled subspace taken out, in a well-conditioned form.

    A filter has no gain on a subspace exactly if it lies in that subspace's
    complement, so equations 8 to 10 are equation 3 in the coordinates ``free``. A
    direction that the sensors cannot see has zeros in ``basis`` and ``weights``.
    """

    free: np.ndarray  # (channels, dimensions): orthonormal, and normal to the nulls
    basis: np.ndarray  # (sources, orientations, dimensions): orthonormal rows
    weights: np.ndarray  # (sources, orientations): 1 / squared singular value
    moments: np.ndarray  # (sources, orientations, axes): the dipole of each row

    def take(self, sources: np.ndarray) -> Self:
        """Give some of the sources."""
        return replace(
            self,
            basis=self.basis[sources],
            weights=self.weights[sources],
            moments=self.moments[sources],
        )

    def noise_gain(self) -> float:
        """Give the usual factor by which the nulls raise the floor of the map."""
        return float(np.median(self.weights.mean(axis=1)))

    def levelled(self) -> Self:
        """Scale every direction to unit length after nulling, instead of before.

        The map then has one floor everywhere, and does not rise towards the nulls.
        """
        return replace(self, weights=(self.weights > 0).astype(float))


def prewhitening_estimates(task: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Give the covariances of what weakens and of what strengthens (equations 7, 6).

    Both come from the basis that diagonalises the two covariances together. Whitening
    by their sum finds it even if one of them is singular.
    """
    values, vectors = np.linalg.eigh(task + control)
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    whitener = vectors / roots
    falls, rotation = np.linalg.eigh(whitener.T @ (control - task) @ whitener)
    patterns = vectors * roots @ rotation
    return np.array(
        [patterns * (sign * falls).clip(0) @ patterns.T for sign in (1, -1)]
    )


def robust_reg(estimates: np.ndarray, pooled: np.ndarray) -> float:
    """Give the ε, over the mean eigenvalue, that covers the head model's errors.

    They put the share ``HEAD_MISFIT`` of the power that changes where no lead field
    expects it. With less on the diagonal, a filter uses that to cancel its own source.
    """
    changed = np.trace(estimates, axis1=1, axis2=2).max()
    return max(float(HEAD_MISFIT * changed / np.trace(pooled)), _LEAST_REG)


def null_basis(gram: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns to null and their complement (equations A.2 and A.3).

    ``gram`` is the sum of the outer products of the lead fields to suppress. The
    nulls are its fewest leading eigenvectors that hold the share ``alpha`` of it.
    """
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    held = np.cumsum(np.r_[0, values[values > _SILENT**2 * values[0]]])
    if not (count := np.searchsorted(held, alpha * held[-1])):
        return vectors[:, :0], np.eye(len(gram))
    return vectors[:, :count], vectors[:, count:]


def prepare_leads(leads: np.ndarray, free: np.ndarray, tangential: bool) -> Leads:
    """Normalise lead fields (equation 5), and take them into the space ``free``.

    ``free`` comes from :func:`null_basis`. ``tangential`` drops each source's weakest
    orientation, which MEG hardly sees.
    """
    axes = np.eye(leads.shape[1])
    if tangential and len(axes) == 3:
        radial = np.linalg.eigh(leads @ leads.mT)[1][..., :1]
        axes = axes - radial @ radial.mT
        leads = axes @ leads
    norms = np.sqrt(np.vecdot(leads, leads))
    scales = _reciprocal(norms, _SILENT * np.median(norms.max(axis=1)))
    nulled = leads if free.shape[1] == len(free) else _times(leads, free)
    grams = np.vecdot(nulled[:, None], nulled[:, :, None])
    values, vectors = np.linalg.eigh(scales[:, :, None] * grams * scales[:, None])
    weights = _reciprocal(values, _SILENT**2)
    orthonormalise = np.sqrt(weights)[..., None] * vectors.mT * scales[:, None]
    return Leads(free, orthonormalise @ nulled, weights, orthonormalise @ axes)


def source_power(leads: Leads, estimate: np.ndarray, eps: float) -> np.ndarray:
    """Give equation 8 (3, with no nulls) for each source."""
    values, vectors = np.linalg.eigh(leads.free.T @ estimate @ leads.free)
    # Relative to eps, so that the matrices to invert are of order one.
    whitener = vectors * np.sqrt(eps / (values.clip(0) + eps))
    white = _times(leads.basis, whitener).transpose(1, 0, 2)
    grams = np.vecdot(white, white[:, None])
    axes = np.arange(len(grams))
    grams[axes, axes] += (leads.weights == 0).T  # keeps silent directions out
    return eps * np.einsum("oos,so->s", _inverse(grams), leads.weights)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices along the first two axes, in place.

    For many tiny matrices, Gauss-Jordan on whole arrays is far faster than LAPACK.
    """
    for k in range(len(matrices)):
        pivot, matrices[k, k] = matrices[k, k].copy(), 1
        matrices[k] /= pivot
        for row in (row for row in range(len(matrices)) if row != k):
            factor, matrices[row, k] = matrices[row, k].copy(), 0
            matrices[row] -= factor * matrices[k]
    return matrices


def pooled_filters(
    leads: Leads, pooled: np.ndarray, loading: float = LOADING
) -> tuple[np.ndarray, np.ndarray]:
    """Give minimum-variance filters that keep the nulls, and the dipoles they pass.

    The filters of a source have uncorrelated outputs of about unit variance, and each
    has a gain of one for its own dipole. They do not know task from control.
    """
    loaded = pooled + loading * np.trace(pooled) / len(pooled) * np.eye(len(pooled))
    root = np.linalg.cholesky(leads.free.T @ loaded @ leads.free)
    whitener = np.linalg.inv(root)
    white = _times(leads.basis, whitener.T)
    silent = (leads.weights == 0)[..., None] * np.eye(white.shape[1])
    unmix = np.linalg.inv(np.linalg.cholesky(white @ white.mT + silent))
    return _times(unmix @ white, whitener @ leads.free.T), unmix @ leads.moments


def scalar_filters(
    leads: Leads, pooled: np.ndarray, change: np.ndarray, loading: float = LOADING
) -> tuple[np.ndarray, np.ndarray]:
    """Give one unit-gain filter a source, and the orientation that it is for.

    The orientation is that in which ``change`` alters the power by the largest share.
    """
    filters, dipoles = pooled_filters(leads, pooled, loading)
    values, vectors = np.linalg.eigh(output_covariance(filters, change))
    rows = np.arange(len(filters))
    mixture = vectors[rows, :, np.abs(values).argmax(axis=1)]
    dipole = np.einsum("so,soa->sa", mixture, dipoles)
    sign = np.sign(dipole[rows, np.abs(dipole).argmax(axis=1)])
    size = (sign * np.linalg.norm(dipole, axis=1))[:, None]
    scalar = np.einsum("so,soc->sc", mixture, filters)
    return size * scalar, dipole / np.where(size == 0, 1, size)


def subspace_fits(leads: Leads, patterns: np.ndarray) -> np.ndarray:
    """Give the share of each unit pattern (a column) that each source can explain."""
    return (_times(leads.basis, patterns) ** 2).sum(axis=1)


def output_covariance(filters: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Give the covariance of each source's filter outputs."""
    return _times(filters, covariance) @ filters.mT


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply as one large matrix, which is far faster than as many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)


def _reciprocal(values: np.ndarray, floor: float) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > floor)
