"""N-mode SVD: the best Tucker approximation, by orthogonal iteration."""

from collections.abc import Sequence

import numpy as np

from ..numerics.whitening import peak_signs

_TOLERANCE = 1e-8  # gain in one iteration, as a share of the tensor's sum of squares
_MOST_ITERATIONS = 500
_ROUNDING = 1e-13  # of an eigenvalue, as a share of the same sum


def nmode_svd(
    tensor: np.ndarray, ranks: Sequence[int]
) -> tuple[np.ndarray, list[np.ndarray], int, bool]:
    """Give the core, the factors, the number of iterations and whether they converged.

    No rank may exceed its mode's size, nor the product of the other ranks.
    """
    mode = int(np.argmax(tensor.shape))
    if tensor.shape[mode] ** 2 <= tensor.size:
        return _iterate(tensor, ranks)
    # A mode longer than the others together has an exact shorter stand-in.
    values, vectors = np.linalg.eigh(_small_gram(_unfold(tensor, mode)))
    short = (vectors * np.sqrt(np.maximum(values, 0))).T
    short = short.reshape(-1, *np.delete(tensor.shape, mode))
    _, factors, count, converged = _iterate(np.moveaxis(short, 0, mode).copy(), ranks)
    for other in set(range(tensor.ndim)) - {mode}:
        tensor = mode_product(tensor, factors[other].T, other)
    factors[mode] = _leading(_unfold(tensor, mode), ranks[mode])
    return mode_product(tensor, factors[mode].T, mode), factors, count, converged


def _iterate(
    tensor: np.ndarray, ranks: Sequence[int]
) -> tuple[np.ndarray, list[np.ndarray], int, bool]:
    factors = [_leading(_unfold(tensor, mode), rank) for mode, rank in enumerate(ranks)]
    total, kept, converged, count = np.vdot(tensor, tensor), 0.0, False, 0
    while not converged and count < _MOST_ITERATIONS:
        core = tensor  # shrunk by each new factor, for the modes after it to share
        for mode, rank in enumerate(ranks):
            partial = core
            for later in range(len(ranks) - 1, mode, -1):
                partial = mode_product(partial, factors[later].T, later)
            factors[mode] = _leading(_unfold(partial, mode), rank)
            core = mode_product(core, factors[mode].T, mode)
        gain, kept = np.vdot(core, core) - kept, np.vdot(core, core)
        converged, count = bool(gain <= _TOLERANCE * total), count + 1
    return core, factors, count, converged


def mode_product(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Multiply one mode of a tensor by a matrix."""
    shape = tensor.shape
    if mode == tensor.ndim - 1:
        return tensor @ matrix.T
    product = matrix @ tensor.reshape(int(np.prod(shape[:mode])), shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multiply_modes(tensor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply the first modes by one matrix each."""
    for mode, matrix in enumerate(matrices):
        tensor = mode_product(tensor, matrix, mode)
    return tensor


def feasible_ranks(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """Lower ranks to what a tensor of this shape can have."""
    lowered = np.minimum(ranks, shape)
    return tuple(np.minimum(lowered, lowered.prod() // lowered).tolist())


def estimate_ranks(tensor: np.ndarray) -> tuple[int, ...]:
    """Count the singular values of each mode above the noise, but at least one.

    The thresholds are Gavish and Donoho's (2014). The noise level comes from the median
    value of the mode that has the most values, so a small mode can have full rank.
    """
    squares = [
        np.linalg.eigvalsh(_small_gram(_unfold(tensor, mode)))
        for mode in range(tensor.ndim)
    ]
    counts = np.array([len(values) for values in squares])
    aspects = counts**2 / tensor.size
    root = np.sqrt(aspects**2 + 14 * aspects + 1)
    limits = (2 * (aspects + 1) + 8 * aspects / (aspects + 1 + root)) / counts
    most = counts.argmax()
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], aspects[most])
    limits *= factor**2 * np.median(squares[most]) / limits[most]
    limits = np.maximum(limits, _ROUNDING * np.vdot(tensor, tensor))
    ranks = [max(1, int(np.sum(x > y))) for x, y in zip(squares, limits, strict=True)]
    return feasible_ranks(tensor.shape, ranks)


def _unfold(tensor: np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def _small_gram(matrix: np.ndarray) -> np.ndarray:
    return matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix


def _leading(matrix: np.ndarray, rank: int) -> np.ndarray:
    """Give the first left singular vectors, from the smaller Gram matrix."""
    gram = _small_gram(matrix)
    vectors = np.linalg.eigh(gram)[1][:, : -rank - 1 : -1]
    if len(matrix) > matrix.shape[1]:
        vectors = np.linalg.qr(matrix @ vectors)[0]
    return vectors * peak_signs(vectors.T)
