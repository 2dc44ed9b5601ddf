"""Interference in one window: the outer moments, and what is shared in time.

Channels are in units of their sensor noise, whose covariance is then the identity.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, orth

from ...core.store import record
from ...numerics.whitening import marchenko_pastur_edge
from . import tuned


class Dictionary(NamedTuple):
    """The fields of possible sources."""

    covered: np.ndarray  # flags the brain's places that lie under the sensors
    brain: np.ndarray  # (channels, places, 3), of current dipoles
    body: np.ndarray  # the same, of magnetic dipoles
    outer: np.ndarray  # (channels, multipoles)


@record("inner and outer fields")
@dataclass
class Fields:
    """What the brain and the room can look like at the sensors."""

    moments: np.ndarray  # (channels, moments): orthonormal, the strongest first
    variances: np.ndarray  # of each moment, under the prior; they sum to one
    n_inner: int  # the rest are the residual
    outer: np.ndarray  # (channels, outer moments)
    brain: np.ndarray  # (places, 2, channels): the span of each dipole's fields
    body: np.ndarray  # (places, 3, channels)
    power: float = 1.0  # of the brain, summed over channels

    @classmethod
    def of(cls, sources: Dictionary, span: np.ndarray) -> "Fields":
        """Build the prior, within the orthonormal columns that the data span."""
        projector = span @ span.T
        brain, body = (
            _spans(np.tensordot(projector, fields, 1), rank)
            for fields, rank in ((sources.brain, 2), (sources.body, 3))
        )
        flat = span.T @ brain[sources.covered].reshape(-1, len(span)).T
        variances, axes = (x[..., ::-1] for x in np.linalg.eigh(flat @ flat.T))
        variances = np.maximum(variances, 0) / variances.sum()
        left = 1 - np.cumsum(variances)
        n_inner = min(int(np.argmax(left < tuned.LOST_BRAIN)) + 1, len(left) * 4 // 5)
        outer = projector @ (sources.outer / np.linalg.norm(sources.outer, axis=0))
        brain, body = brain.astype(np.float32), body.astype(np.float32)
        return cls(span @ axes, variances, n_inner, orth(outer, 1e-6), brain, body)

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
        patterns = filters = outer = self.outer_moments(white, whiten)
        if n_samples > tuned.SAMPLES_PER_CHANNEL * len(white):
            outer, seen = self._from_afar(white, outer, colour)
            edge = marchenko_pastur_edge(len(white) / n_samples)
            patterns, filters = self.shared_in_time(white, outer, seen, colour, edge)
        return Interference(colour @ patterns, filters.T @ whiten, outer.shape[1])

    def outer_moments(self, white: np.ndarray, whiten: np.ndarray) -> np.ndarray:
        """Give the outer fields that are far stronger than the brain could make them.

        Removing one that is not there would only cost brain signal, and add noise.
        """
        outer = np.linalg.qr(whiten @ self.outer)[0]
        powers, axes = np.linalg.eigh(outer.T @ white @ outer)
        return outer @ axes[:, powers > tuned.OUTER_EXCESS]

    def _from_afar(
        self, white: np.ndarray, outer: np.ndarray, colour: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Leave out the outer fields that only echo a source in or near the head.

        Gives the others, and the same as the sensors see them: a loud room leaks
        through their errors, with the time courses of the outer moments.
        """
        if not outer.size:
            return outer, outer
        whole = white @ outer  # all that goes with their time courses
        beyond = whole - outer @ (outer.T @ whole)
        shares, mixtures = eigh(beyond.T @ beyond, whole.T @ whole)
        far, fields = shares < tuned.ECHO_SHARE, colour @ whole @ mixtures
        for i in np.flatnonzero(~far):
            field = fields[:, i] / np.linalg.norm(fields[:, i])
            free = fields[:, shares < tuned.ECHO_SHARE]
            near = min(_misfit(field, d, free) for d in (self.brain, self.body))
            far[i] = 1 - np.sum((field @ self.outer) ** 2) < near
        whole = whole @ mixtures[:, far]
        outer = outer @ np.linalg.qr(outer.T @ whole)[0]
        powers, axes = np.linalg.eigh(outer.T @ white @ outer)
        outer = outer @ axes
        leaks = whole @ np.linalg.inv(outer.T @ whole) - outer
        real = powers * np.sum(leaks**2, axis=0) > tuned.LEAK_EXCESS
        return outer, outer + leaks * real

    def shared_in_time(
        self,
        white: np.ndarray,
        outer: np.ndarray,
        seen: np.ndarray,
        colour: np.ndarray,
        edge: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add to the outer moments the courses that the inner ones share with the rest.

        Gives the patterns and filters of both.
        """
        white = white - seen @ (outer.T @ white)
        white -= (white @ outer) @ seen.T

        powers, axes = eigh(white, subset_by_value=(tuned.SHARED_EXCESS * edge, np.inf))
        patterns, filters = [seen], [outer]
        gaps = np.flatnonzero(powers[1:] > tuned.TIER * powers[:-1]) + 1
        for tier in np.split(np.arange(len(powers)), gaps) if len(powers) else []:
            own, basis = powers[tier, None], axes[:, tier]
            brain = self._brain_among(own[:, 0], basis, colour @ seen)
            blind = np.linalg.qr(brain, mode="complete")[0][:, brain.shape[1] :]
            patterns.append(
                basis @ (own * blind) @ np.linalg.inv(blind.T @ (own * blind))
            )
            filters.append((basis - outer @ (seen.T @ basis)) @ blind)
        return np.hstack(patterns), np.hstack(filters)

    def _brain_among(
        self, powers: np.ndarray, axes: np.ndarray, removed: np.ndarray
    ) -> np.ndarray:
        """Give the mixtures of some principal axes that come from the brain.

        A strong source in the brain reaches the residual too. It is told by its field,
        which a few of the brain's dipoles explain better than any in the body do.
        """
        sizes = np.sqrt(1 + self.power * self.variances)[:, None]
        fields = sizes * axes - axes / (sizes * powers)  # by moment, less the noise
        residual = fields[self.n_inner :]
        shares, mixtures = eigh(residual.T @ residual, fields.T @ fields)
        strengths = np.linalg.inv(mixtures) ** 2 @ powers / self.power
        shared = (shares > tuned.RESIDUAL_SHARE) & (strengths > tuned.LEAST_STRENGTH)
        outside = np.zeros(len(shares), bool)
        for i in np.flatnonzero(shared | (strengths > tuned.SUSPECT_STRENGTH)):
            field = self.moments @ (fields @ mixtures[:, i])
            brain, body = (_misfit(field, d, removed) for d in (self.brain, self.body))
            room = orth(np.hstack([self.outer, orth(removed)]), 1e-6)
            body = min(body, 1 - np.sum((field @ room) ** 2))
            at_sensors = shared[i] and brain > tuned.FOCAL_MISFIT
            outside[i] = at_sensors or body * tuned.BODY_ADVANTAGE < brain
        return mixtures[:, ~outside]


def _spans(fields: np.ndarray, rank: int) -> np.ndarray:
    """Give orthonormal (places, rank, channels) for (channels, places, 3) fields."""
    fields = fields.transpose(1, 2, 0)
    powers, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
    kept = axes[..., -rank:] / np.sqrt(powers[:, None, -rank:])
    return kept.transpose(0, 2, 1) @ fields


def _misfit(field: np.ndarray, dipoles: np.ndarray, free: np.ndarray) -> float:
    """Give the power that a few dipoles, chosen greedily, and ``free`` leave."""
    flat, basis = dipoles.reshape(-1, len(field)), np.linalg.qr(free)[0]
    for _ in range(tuned.FOCAL_TERMS // dipoles.shape[1]):
        left = field - basis @ (basis.T @ field)
        seen = (flat @ np.column_stack([left, basis]).astype(np.float32)).astype(float)
        seen = seen.reshape(*dipoles.shape[:2], -1)
        links, known = seen[..., :1], seen[..., 1:]
        new = (1 + 1e-5) * np.eye(dipoles.shape[1]) - known @ known.transpose(0, 2, 1)
        best = np.sum(links * np.linalg.solve(new, links), axis=(1, 2)).argmax()
        basis = np.linalg.qr(np.hstack([basis, dipoles[best].T]))[0]
    return float(field @ field - np.sum((basis.T @ field) ** 2))


@dataclass
class Interference:
    """Time courses ``filters @ data``, which reach the sensors by ``patterns``."""

    patterns: np.ndarray
    filters: np.ndarray
    n_outer: int  # the first are outer moments, the rest are shared in time

    def cleaner(self) -> np.ndarray:
        """Give the matrix that removes it."""
        return np.eye(len(self.patterns)) - self.patterns @ self.filters
