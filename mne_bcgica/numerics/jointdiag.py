"""Joint diagonalisation by Jacobi rotations (Cardoso and Souloumiac, 1996)."""

import numpy as np

from .compilation import jit

# A rotation that gains less than this share of the matrices' sum of squares is skipped.
_SMALLEST_GAIN = 1e-17


def joint_diagonalize(matrices: np.ndarray, max_sweeps: int = 200) -> np.ndarray:
    """Find the rotation ``R`` that makes every ``R @ M @ R.T`` nearest to diagonal.

    ``matrices`` is (count, n, n), and only their symmetric parts matter. Sources
    that the matrices cannot tell apart keep turning to no gain, so reaching
    ``max_sweeps`` is no failure.
    """
    rows, columns = np.tril_indices(matrices.shape[1])
    # One triangle, with the matrices innermost: every loop below is over a
    # contiguous run, and the whole fits in the processor's cache.
    packed = (matrices[:, rows, columns] + matrices[:, columns, rows]).T / 2
    packed = np.ascontiguousarray(packed, dtype=float)
    rotation = np.eye(matrices.shape[1])
    smallest = _SMALLEST_GAIN * float(np.sum(packed**2))
    for _ in range(max_sweeps):
        if not _sweep(packed, rotation, smallest):
            break
    return rotation


@jit(inline="always")
def _place(row: int, column: int) -> int:
    high, low = max(row, column), min(row, column)
    return high * (high + 1) // 2 + low


@jit(fastmath=True, inline="always")
def _turn(array: np.ndarray, first: int, second: int, cos: float, sin: float) -> None:
    one, other = array[first], array[second]
    for k in range(len(one)):
        one[k], other[k] = cos * one[k] + sin * other[k], cos * other[k] - sin * one[k]


@jit(fastmath=True, nogil=True)
def _sweep(packed: np.ndarray, rotation: np.ndarray, smallest: float) -> bool:
    """Turn each pair of axes by its best angle; tell whether any was turned."""
    size, turned = len(rotation), False
    for p in range(size):
        for q in range(p + 1, size):
            pp, qq = packed[_place(p, p)], packed[_place(q, q)]
            pq = packed[_place(p, q)]
            along = across = 0.0
            for k in range(len(pq)):
                gap, off = pp[k] - qq[k], 2 * pq[k]
                along += gap * gap - off * off
                across += 2 * gap * off
            radius = np.sqrt(along * along + across * across)
            # Four times the gain, in a form that does not cancel for small angles.
            gain = across * across / (radius + along) if along > 0 else radius - along
            if gain <= 4 * smallest:
                continue
            turned = True
            angle = np.arctan2(across, along) / 4
            cos, sin = np.cos(angle), np.sin(angle)
            for other in range(size):
                if other != p and other != q:
                    _turn(packed, _place(p, other), _place(q, other), cos, sin)
            for k in range(len(pq)):
                gap = pp[k] - qq[k]
                moved = 2 * cos * sin * pq[k] - sin * sin * gap
                pq[k] = (cos * cos - sin * sin) * pq[k] - cos * sin * gap
                pp[k] += moved
                qq[k] -= moved
            _turn(rotation, p, q, cos, sin)
    return turned
