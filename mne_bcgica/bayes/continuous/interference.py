"""Interference in one window: the outer moments, and what is shared in time.

Channels are in units of their sensor noise, whose covariance is then the identity.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, orth

from ...core.store import record
from . import tuned


@record("inner and outer fields")
@dataclass
class Fields:
    """What the brain and the room can look like at the sensors."""

    moments: np.ndarray  # (channels, moments): orthonormal, the strongest first
    variances: np.ndarray  # of each moment, under the prior; they sum to one
    n_inner: int  # the rest are the residual
    outer: np.ndarray  # (channels, outer moments)
    dipoles: np.ndarray  # (channels, places, 3)
    power: float = 1.0  # of the brain, summed over channels

    @classmethod
    def of(cls, dipoles: np.ndarray, outer: np.ndarray, span: np.ndarray) -> "Fields":
        """Build the prior from ``helmet_fields``, within what the data span."""
        dipoles = (span.T @ dipoles).reshape(span.shape[1], -1, 3)
        dipoles /= np.linalg.norm(dipoles, axis=(0, 2), keepdims=True)
        flat = dipoles.reshape(len(dipoles), -1)
        variances, axes = (x[..., ::-1] for x in np.linalg.eigh(flat @ flat.T))
        variances = np.maximum(variances, 0) / variances.sum()
        left = 1 - np.cumsum(variances)
        n_inner = min(np.argmax(left < tuned.LOST_BRAIN) + 1, len(left) * 4 // 5)
        outer = span @ (span.T @ (outer / np.linalg.norm(outer, axis=0)))
        dipoles = (span @ flat).reshape(len(span), -1, 3).astype(np.float32)
        return cls(span @ axes, variances, int(n_inner), orth(outer, 1e-6), dipoles)

    def matched(self, covariance: np.ndarray) -> "Fields":
        """Give the prior the power of the brain in data with this covariance."""
        excess = np.linalg.eigvalsh(covariance)[::-1][tuned.LEVEL_RANKS] - 1
        power = np.median(excess / self.variances[tuned.LEVEL_RANKS])
        for _ in range(2):
            fields = replace(self, power=max(float(power), tuned.LEAST_POWER))
            cleaner = fields.find(covariance, np.inf).cleaner()
            power = np.sum((cleaner @ covariance - cleaner) * cleaner)
        return replace(self, power=max(float(power), tuned.LEAST_POWER))

    def find(self, covariance: np.ndarray, n_samples: float) -> "Interference":
        """Find the interference in a window, from its covariance."""
        sizes = np.sqrt(1 + self.power * self.variances)
        whiten, colour = (self.moments / sizes).T, self.moments * sizes
        white = whiten @ covariance @ whiten.T
        edge = (1 + np.sqrt(len(white) / n_samples)) ** 2  # Marchenko-Pastur
        outer = self.outer_moments(white, whiten)
        white -= outer @ (outer.T @ white)
        white -= (white @ outer) @ outer.T
        shared = np.empty((len(white), 0)), np.empty((len(white), 0))
        if n_samples > tuned.SAMPLES_PER_CHANNEL * len(white):
            shared = self.shared_in_time(white, edge)
        patterns, filters = np.hstack([outer, shared[0]]), np.hstack([outer, shared[1]])
        return Interference(colour @ patterns, filters.T @ whiten, outer.shape[1])

    def outer_moments(self, white: np.ndarray, whiten: np.ndarray) -> np.ndarray:
        """Give the outer fields that are far stronger than the brain could make them.

        Removing one that is not there would only cost brain signal, and add noise.
        """
        outer = np.linalg.qr(whiten @ self.outer)[0]
        powers, axes = np.linalg.eigh(outer.T @ white @ outer)
        return outer @ axes[:, powers > tuned.OUTER_EXCESS]

    def shared_in_time(
        self, white: np.ndarray, edge: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the patterns and filters of courses in inner moments and residual alike.

        A strong source in the brain reaches the residual too, but with far less of its
        field than one near the sensors. Such sources are spared.
        """
        powers, axes = eigh(white, subset_by_value=(tuned.SHARED_EXCESS * edge, np.inf))
        if not len(powers):
            return axes, axes
        sizes = np.sqrt(1 + self.power * self.variances)[:, None]
        fields = sizes * axes * powers - axes / sizes  # by moment, less the noise
        residual = fields[self.n_inner :]
        shares, mixtures = eigh(residual.T @ residual, fields.T @ fields)
        strengths = 1 / (powers @ mixtures**2) / self.power
        outside = shares > tuned.RESIDUAL_SHARE
        # The more a source outweighs the whole brain, the less it takes to suspect it.
        least = np.maximum(tuned.RESIDUAL_SHARE / (1 + strengths), tuned.LEAST_SHARE)
        for i in np.flatnonzero(~outside & (shares > least) & (strengths > 1)):
            outside[i] = not self.is_focal(self.moments @ fields @ mixtures[:, i])
        brain = powers[:, None] * mixtures[:, ~outside]
        blind = np.linalg.qr(brain, mode="complete")[0][:, brain.shape[1] :]
        spread = powers[:, None] * blind
        return axes @ spread @ np.linalg.inv(blind.T @ spread), axes @ blind

    def is_focal(self, field: np.ndarray) -> bool:
        """Say whether a few of the brain's dipoles explain a field of unit length."""
        chosen, left = np.empty((len(field), 0)), field
        for _ in range(tuned.FOCAL_DIPOLES):
            best = np.argmax((np.tensordot(left, self.dipoles, 1) ** 2).sum(axis=1))
            chosen = np.hstack([chosen, self.dipoles[:, best]])
            left = field - chosen @ np.linalg.lstsq(chosen, field, 1e-4)[0]
        return bool(left @ left < tuned.FOCAL_MISFIT)


@dataclass
class Interference:
    """Time courses ``filters @ data``, which reach the sensors by ``patterns``."""

    patterns: np.ndarray
    filters: np.ndarray
    n_outer: int  # the first are outer moments, the rest are shared in time

    def cleaner(self) -> np.ndarray:
        """Give the matrix that removes it."""
        return np.eye(len(self.patterns)) - self.patterns @ self.filters
