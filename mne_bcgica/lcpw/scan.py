"""One beamformer on one set of channels: its regions, maps and tables."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import mne
import numpy as np

from ..core.store import record
from . import beamformer, sensors, statistics
from .clusters import Cluster

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("erd", "ers")

# The two hand areas of the paper raise each other's floor by 3 to 8. From about 30 the
# floor, not the rhythm, decides which cluster has the highest peak.
_MOST_NOISE_GAIN = 15.0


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
    p_values: np.ndarray  # of a change anywhere in the region
    peak_p_values: np.ndarray  # of a change at the peak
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

    def scores(self, regions: list[Region], regs: np.ndarray) -> np.ndarray:
        """Score each ``reg`` for some regions on held-out trials."""
        if len(self.trials.task) < 2:
            raise ValueError(
                "Choosing reg or picks needs trials to hold out, and there is only "
                "one. Give more trials, or a number for reg and a list for picks."
            )
        leads = [region.leads for region in regions]
        return statistics.held_out_scores(leads, self.trials, regs)

    def find(self, region: Region, reg: float, flips: np.ndarray) -> Finding:
        """Map a region, and test it with the random signs ``flips``."""
        eps = np.array([reg * self.trials.level])
        estimates = beamformer.prewhitening_estimates(self.task, self.control)
        power = np.concatenate(
            [beamformer.source_power(region.leads, one, eps) for one in estimates]
        )
        falls, at_peaks = (
            statistics.trial_falls(leads, self.trials)
            for leads in (
                statistics.thinned(region.leads),
                region.leads.take(power.argmax(axis=1)),
            )
        )
        # The peaks depend on which window is which, so the region's test omits them.
        anywhere = statistics.flip_test(falls, flips).min(axis=1)
        there = statistics.flip_test(np.hstack([at_peaks, falls]), flips).diagonal()
        changes = (at_peaks * [1, -1]).T
        return Finding(region, reg, power, anywhere, there.clip(anywhere), changes)

    def recipe(self) -> "FilterRecipe":
        """Give what the filters for time courses are made from."""
        regions = [(region.sources, region.leads.free) for region in self.regions]
        covariances = self.trials.pooled, self.task - self.control
        return FilterRecipe(self.names, self.types, self.matrix, *covariances, regions)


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

    def make(self, forward: mne.Forward) -> tuple[np.ndarray, np.ndarray]:
        """Give every source's filter on the channels, and its orientation."""
        count = forward["nsource"]
        filters, directions = np.zeros((count, len(self.names))), np.zeros((count, 3))
        for sources, free in self.regions:
            fields = sensors.lead_fields(forward, self.names, sources, self.matrix)
            leads = beamformer.prepare_leads(fields, free, "eeg" not in self.types)
            reduced, axis = beamformer.scalar_filters(leads, self.pooled, self.change)
            if axis.shape[1] == 1:
                axis = axis * forward["source_nn"][sources]
            filters[sources], directions[sources] = reduced @ self.matrix, axis
        return filters, directions


def nearest_channels(
    info: mne.Info,
    windows: sensors.Windows,
    forward: mne.Forward,
    clusters: list[Cluster],
    share: float,
) -> np.ndarray:
    """Give the share of each sensor type that picks up most from some cluster."""
    matrix = sensors.projector(info["projs"], windows.names, windows.types)
    heard = np.array(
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
        best_place = np.argsort(np.argsort(-heard[:, rows]), axis=1).min(axis=0)
        kept.append(rows[best_place <= np.quantile(best_place, share)])
    return np.sort(np.concatenate(kept))


def cluster_table(findings: list[Finding], places: np.ndarray) -> "pd.DataFrame":
    """Give a row for each region, with its peaks and p-values."""
    import pandas as pd

    rows = []
    for found in findings:
        region = found.region
        row = {
            "cluster": region.name,
            "n_sources": len(region.sources),
            "n_nulls": region.nulls.shape[1],
            "reg": found.reg,
        }
        for k, kind in enumerate(KINDS):
            peak = region.sources[found.power[k].argmax()]
            values = {
                "power": found.power[k].max(),
                "p": found.p_values[k],
                "peak": peak,
                "peak_p": found.peak_p_values[k],
                **dict(zip("xyz", places[peak].round(1) + 0.0, strict=True)),
            }
            row |= {f"{kind}_{name}": value for name, value in values.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def contrast_table(findings: list[Finding], flips: np.ndarray) -> "pd.DataFrame":
    """Test, for each pair of clusters, whether the higher peak does change more."""
    import pandas as pd

    rows = []
    for k, kind in enumerate(KINDS):
        order = np.argsort([-found.power[k].max() for found in findings], kind="stable")
        for high, low in combinations([findings[i] for i in order], 2):
            lead = (high.changes[k] - low.changes[k])[:, None]
            # Doubled, since the data chose which of the two is called the stronger.
            p = min(1.0, 2 * statistics.flip_test(lead, flips)[0, 0])
            ratio = high.power[k].max() / low.power[k].max()
            names = high.region.name, low.region.name
            rows.append((kind, *names, ratio, max(p, high.p_values[k])))
    return pd.DataFrame(rows, columns=["kind", "stronger", "weaker", "ratio", "p"])
