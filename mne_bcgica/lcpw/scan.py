"""One beamformer on one set of channels: its regions, maps and tests."""

from dataclasses import dataclass

import mne
import numpy as np

from . import beamformer, sensors, statistics
from .clusters import Cluster
from .filters import FilterRecipe

# The two hand areas of the paper raise each other's floor by 3 to 8. From about 30 the
# floor, not the rhythm, decides which cluster has the highest peak.
_MOST_NOISE_GAIN = 15.0
# Of the best fit to a component: about what a neighbour on a 12 mm grid reaches.
_NEARLY_BEST = 0.9


class TooManyNullsError(ValueError):
    """The nulls leave too few dimensions for a source."""


@dataclass
class Region:
    """Sources that are scanned with the same nulls."""

    name: str
    sources: np.ndarray
    nulls: np.ndarray  # (rank, nulls)
    leads: beamformer.Leads


@dataclass
class Finding:
    """A region's ERD and ERS, which are the first axis of every array."""

    region: Region
    reg: float
    power: np.ndarray  # (2, sources)
    score: np.ndarray  # of a change anywhere in the region
    peak_score: np.ndarray  # of a change at the peak
    null: np.ndarray  # (2, permutations): what the former is by chance
    changes: np.ndarray  # (2, trials): log power ratio at the peak, positive if it fits


class Scan:
    """The trials and the clusters' lead fields, in the space that the data fill."""

    def __init__(
        self,
        info: mne.Info,
        windows: sensors.Windows,
        forward: mne.Forward,
        clusters: list[Cluster],
        alpha: float,
        normalize: str,
    ) -> None:
        self.forward, self.alpha = forward, alpha
        self.names, self.types = windows.names, windows.types
        self.matrix = sensors.reduction(info, windows)
        if not len(self.matrix):
            raise ValueError(
                "Nothing is left of the data after the reference and the projectors. "
                "Pick more channels."
            )
        self.trials = statistics.Trials.from_windows(
            self.matrix @ windows.task, self.matrix @ windows.control
        )
        self.task = self.trials.task.mean(axis=0)
        self.control = self.trials.control.mean(axis=0)
        self.estimates = beamformer.prewhitening_estimates(self.task, self.control)
        leads = [self._leads(cluster.sources) for cluster in clusters]
        self._fields = [lead.reshape(-1, len(self.matrix)) for lead in leads]
        self._grams: dict[int, np.ndarray] = {}
        self.regions = [
            self._region(cluster.name, cluster.sources, leads[index], index)
            for index, cluster in enumerate(clusters)
        ]
        if normalize == "auto":
            gain = max(region.leads.noise_gain() for region in self.regions)
            normalize = "level" if gain > _MOST_NOISE_GAIN else "paper"
        self.normalize = normalize
        if normalize == "level":
            for region in self.regions:
                region.leads = region.leads.levelled()

    def _leads(self, sources: np.ndarray) -> np.ndarray:
        return sensors.lead_fields(self.forward, self.names, sources, self.matrix)

    def _region(
        self, name: str, sources: np.ndarray, leads: np.ndarray, own: int | None
    ) -> Region:
        """Prepare a region, with nulls on every cluster but number ``own``."""
        others = np.zeros_like(self.task)
        for index, rows in enumerate(self._fields):
            if index != own:
                if index not in self._grams:
                    self._grams[index] = rows.T @ rows
                others += self._grams[index]
        nulls, free = beamformer.null_basis(others, self.alpha)
        if free.shape[1] <= leads.shape[1]:
            raise TooManyNullsError(
                f"Scanning {name!r} takes {nulls.shape[1]} nulls and "
                f"{leads.shape[1] + 1} more dimensions, but the data's rank is only "
                f"{len(self.matrix)}. Use more channels, fewer or smaller clusters, or "
                "a lower alpha."
            )
        prepared = beamformer.prepare_leads(leads, free, "eeg" not in self.types)
        if not prepared.weights.any():
            raise ValueError(
                f"The channels see nothing of {name!r}: its lead fields are zero, or "
                "lie in the nulls. Leave it out, or use a lower alpha."
            )
        return Region(name, sources, nulls, prepared)

    def outside(self) -> Region:
        """Prepare the sources that are in no cluster, with all clusters nulled."""
        inside = np.concatenate([region.sources for region in self.regions])
        sources = np.setdiff1d(np.arange(self.forward["nsource"]), inside)
        if not len(sources):
            raise ValueError(
                "outside=True needs clusters that leave some sources out. Give such "
                "clusters, or set outside=False."
            )
        region = self._region("outside", sources, self._leads(sources), None)
        region.leads = region.leads.levelled()
        return region

    def robust_reg(self) -> float:
        """Give the ``reg`` that allows for an ordinary head model's errors.

        Unless lead fields are levelled, a source's floor is ε times its noise gain. The
        highest floor is then held to what is right for levelled ones.
        """
        gains = (region.leads.weights.mean(axis=1).max() for region in self.regions)
        reg = beamformer.robust_reg(self.estimates, self.trials.pooled)
        return reg / max(1.0, *gains)

    def outside_reg(self, outside: Region) -> float:
        """Give the same for the change that is left when all clusters are nulled.

        It is far weaker, and with the clusters' ``reg`` the background would hide it.
        """
        free = outside.leads.free
        return beamformer.robust_reg(free.T @ self.estimates @ free, self.trials.pooled)

    def held_out_score(self, reg: float) -> float:
        """Score these channels on held-out trials."""
        if len(self.trials.task) < 2:
            raise ValueError(
                "Choosing picks needs trials to hold out, and there is only one. Give "
                "more trials, or a list for picks."
            )
        leads = [region.leads for region in self.regions]
        return statistics.held_out_score(leads, self.trials, reg)

    def find(self, region: Region, reg: float, flips: np.ndarray) -> Finding:
        """Map a region, and test all of its sources with the random signs ``flips``."""
        leads, trials = region.leads, self.trials
        power = np.array(
            [
                beamformer.source_power(leads, estimate, reg * trials.mean_eigenvalue)
                for estimate in self.estimates
            ]
        )
        rivals = self.recipe().rivals(self.forward, region.sources, leads.free)
        components, fits = statistics.dominant_components(leads, rivals, trials.pooled)
        banks = beamformer.pooled_filters(leads, trials.pooled)[0], components
        ratios = statistics.log_ratios(banks, *trials.matched)
        scores, null = statistics.flip_scores(ratios, flips)
        peaks = power.argmax(axis=1)
        at_peaks = [
            max([row[peak], *row[len(fits) :][fits[peak] >= _NEARLY_BEST]])
            for row, peak in zip(scores, peaks, strict=True)
        ]
        changes = (ratios[:, peaks] * [1, -1]).T
        return Finding(
            region, reg, power, scores.max(axis=1), np.array(at_peaks), null, changes
        )

    def recipe(self) -> FilterRecipe:
        """Give what the filters for time courses are made from."""
        regions = [(region.sources, region.leads.free) for region in self.regions]
        covariances = self.trials.pooled, self.task - self.control
        return FilterRecipe(
            self.names,
            self.types,
            self.matrix,
            *covariances,
            regions,
            beamformer.LOADING,
        )


def nearest_channels(
    info: mne.Info,
    windows: sensors.Windows,
    forward: mne.Forward,
    clusters: list[Cluster],
    share: float,
) -> np.ndarray:
    """Give the share of each sensor type that picks up most from some cluster."""
    matrix = sensors.projector(info["projs"], windows.names, windows.types)
    lead_power = np.array(
        [
            (sensors.lead_fields(forward, windows.names, c.sources, matrix) ** 2).sum(
                axis=(0, 1)
            )
            for c in clusters
        ]
    )
    kept = []
    for kind in np.unique(windows.types):
        rows = np.flatnonzero(windows.types == kind)
        best_rank = np.argsort(np.argsort(-lead_power[:, rows]), axis=1).min(axis=0)
        kept.append(rows[best_rank <= np.quantile(best_rank, share)])
    return np.sort(np.concatenate(kept))
