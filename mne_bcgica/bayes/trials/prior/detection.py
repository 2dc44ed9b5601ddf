"""Whether whitened trials still hold a source that is locked to the stimulus.

Each function gives a first guess of its pattern and its time course, or ``None``.
"""

import numpy as np

from .shrinkage import CoursePrior, Space

Source = tuple[np.ndarray, np.ndarray]

# Tuned on rest and on simulated responses in the motor EEG and the three-channel MEG.
_N_FLIPS = 24
_LEAST_Z_OVER_FLIPS = 4.0  # standard deviations of the flipped averages
_OVERFIT_FACTOR = 1.15  # the noise was fitted to the residuals, and is a bit too white
_WIDTHS = (0.125, 0.25, 0.5)  # of the bumps that are tried, in the largest delay
_LEAST_Z_OVER_TIMES = 5.0  # standard errors of an average at any other time
_LEAST_T_VALUE = 2.7  # t value over trials, which takes about eight with the bump


def evoked_source(
    residual: np.ndarray, weights: np.ndarray, space: Space
) -> Source | None:
    """Test the average's first singular value against those with random signs."""
    count, totals = len(residual), weights.sum(axis=0)
    mean = np.einsum("kr,krd->rd", weights / totals, residual)
    taper = 1 / np.hypot(1, np.linspace(0, 3, residual.shape[-1]))
    centred = (residual - mean) * (weights / np.sqrt(totals))[..., None] * taper
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_FLIPS, count))
    flipped = np.tensordot(signs, centred, 1)
    null = np.linalg.eigvalsh(flipped @ flipped.mT)[:, -1] * count / (count - 1)
    scaled = mean * np.sqrt(totals)[:, None] * taper
    powers, axes = np.linalg.eigh(scaled @ scaled.T)
    if powers[-1] <= _OVERFIT_FACTOR * (null.mean() + _LEAST_Z_OVER_FLIPS * null.std()):
        return None

    slow = space.basis.angular_freqs < np.pi * space.basis.band
    pattern = axes[:, -1] / np.sqrt(np.einsum("rbb->rb", space.precision) @ slow)
    score = np.einsum("r,rd,rdb->b", totals * pattern, mean, space.design)[None, None]
    precision = np.tensordot(totals * pattern**2, space.precision, 1)[None]
    prior = CoursePrior.broad(space, precision, score)
    return pattern, prior.posterior(precision, score).mean[0, 0]


def rare_source(residual: np.ndarray, space: Space) -> Source | None:
    """Search each series for a bump that some trials have, always at one time.

    Random signs miss it, since it varies more than it adds to the average. Blinks and
    other noise come at any time, so the yardstick is the series at all times.
    """
    basis, count = space.basis, len(residual)
    places = np.array(
        [
            (time, width)
            for width in basis.reach * np.array(_WIDTHS)
            for time in np.arange(basis.start + width, basis.stop - width, width)
        ]
    )
    times, widths = places.T
    bumps = np.exp(-0.5 * ((basis.grid - times[:, None]) / widths[:, None]) ** 2)
    bumps = bumps @ basis.on_grid
    white = space.design @ bumps.T
    norms = np.linalg.norm(white, axis=1) + 1e-300
    matches = residual.transpose(1, 0, 2) @ white / norms[:, None]
    mean, variance = matches.mean(axis=1), matches.var(axis=1) + 1e-300
    alike = widths == widths[:, None]
    locked = np.abs(mean) * np.sqrt(count * alike.sum(axis=0) / (variance @ alike))
    recurs = np.abs(mean) * np.sqrt(count / variance) > _LEAST_T_VALUE
    locked *= recurs & (times - widths > basis.onset)
    if locked.max() < _LEAST_Z_OVER_TIMES:
        return None
    series, place = np.unravel_index(locked.argmax(), locked.shape)
    sizes = matches[series, :, place]
    sizes = (
        np.maximum(sizes / np.quantile(sizes, 0.9 if sizes.sum() > 0 else 0.1), 0) ** 2
    )
    return matches[..., place] @ sizes / sizes.sum() / norms[:, place], bumps[place]
