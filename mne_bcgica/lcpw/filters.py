"""What a fit keeps, and the filters for other data that are made from it."""

from dataclasses import dataclass

import mne
import numpy as np

from ..core.data import spread
from ..core.store import record
from . import beamformer, sensors
from .source_model import source_variances

_MOST_RIVALS = 300  # about 20 mm apart, which is how far a head model can misplace one
_MOST_MODELLED = 1500  # about 11 mm apart; more neighbours explain nothing more


@record("beamformer")
@dataclass
class FilterRecipe:
    """The little that time courses need of a fit; most fits never ask for them."""

    names: list[str]
    types: np.ndarray
    matrix: np.ndarray
    pooled: np.ndarray
    change: np.ndarray
    regions: list[tuple[np.ndarray, np.ndarray]]  # sources, and the space left free
    loading: float = 0.01  # that of release 0.1.0, which did not save it

    def leads(
        self, forward: mne.Forward, sources: np.ndarray, free: np.ndarray
    ) -> beamformer.Leads:
        """Give some sources' lead fields in the space ``free``."""
        fields = sensors.lead_fields(forward, self.names, sources, self.matrix)
        return beamformer.prepare_leads(fields, free, "eeg" not in self.types)

    def rivals(
        self, forward: mne.Forward, sources: np.ndarray, free: np.ndarray
    ) -> beamformer.Leads | None:
        """Give the other clusters' lead fields, and some from the rest of the brain."""
        inside, outside = self._split(forward)
        others = np.union1d(inside, _at_most(outside, _MOST_RIVALS))
        others = np.setdiff1d(others, sources)
        return self.leads(forward, others, free) if len(others) else None

    def make(self, forward: mne.Forward) -> tuple[np.ndarray, np.ndarray]:
        """Give every source's filter on the channels, and its orientation."""
        count = forward["nsource"]
        filters, directions = np.zeros((count, len(self.names))), np.zeros((count, 3))
        for sources, free in self.regions:
            leads = self.leads(forward, sources, free)
            reduced, axis = beamformer.scalar_filters(
                leads, self.pooled, self.change, self.loading
            )
            if axis.shape[1] == 1:
                axis = axis * forward["source_nn"][sources]
            filters[sources], directions[sources] = reduced @ self.matrix, axis
        return filters, directions

    def cluster_part(self, forward: mne.Forward, info: mne.Info) -> np.ndarray:
        """Give the matrix that takes channels to their part that the clusters explain.

        This is the Wiener filter of a model in which every source, inside the clusters
        or not, has the variance that makes the pooled covariance most likely.
        """
        inside, outside = (_at_most(s, _MOST_MODELLED) for s in self._split(forward))
        sources = np.union1d(inside, outside)
        projector = sensors.projector(info["projs"], self.names, self.types)
        fields = sensors.lead_fields(forward, self.names, sources, projector)
        reduced = fields @ self.matrix.T
        variances, model = source_variances(reduced, self.pooled)
        own = np.isin(sources, inside)
        weighted = variances[own, None, None] * fields[own]
        cross = np.tensordot(reduced[own], weighted, axes=([0, 1], [0, 1]))
        return np.linalg.solve(model, cross).T @ self.matrix

    def _split(self, forward: mne.Forward) -> tuple[np.ndarray, np.ndarray]:
        """Give the sources inside the clusters, and those outside."""
        inside = np.sort(np.concatenate([sources for sources, _ in self.regions]))
        return inside, np.setdiff1d(np.arange(forward["nsource"]), inside)


def _at_most(sources: np.ndarray, count: int) -> np.ndarray:
    return sources if len(sources) <= count else spread(sources, count)
