"""The prewhitening beamformer with linear constraints on fMRI clusters."""

from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import mne
import numpy as np
from mne.utils import check_random_state

from ..core.channels import match_channels
from ..core.data import get_data, loaded
from ..core.log import Verbose, progress, warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Transformer
from . import scan, sensors, spaces
from .clusters import Cluster, as_clusters
from .statistics import best_score

# Below this range the peaks stay put; above it they drift to where noise gain is high.
_REGS = np.logspace(-5, -1, 9)
_CHANNEL_SHARES = (0.75, 0.5)  # that picks="auto" tries against all channels
_CLEAR_GAIN = 0.2  # in held-out change, of the pooled power; less is often luck
_SIGNIFICANT = 0.05
_SAMPLES_PER_DIMENSION = 10  # a narrow band has far fewer free values than samples


class LCPW(Transformer):
    """Map where a rhythm weakens (ERD) and strengthens (ERS), guided by fMRI.

    Each cluster is scanned by a prewhitening beamformer with nulls on all the other
    clusters, so that correlated sources do not cancel [1]_. Band-pass the recording
    to the rhythm before you cut it into epochs.

    Parameters
    ----------
    forward : mne.Forward
        For EEG, MEG or both, on any source space, with free or fixed orientations.
    clusters : list of Cluster | list of mne.Label | list of ndarray | None
        Sets of sources that do not overlap, as from :func:`fmri_clusters`; arrays
        index the forward model's sources. ``None`` scans the whole brain with the
        plain prewhitening beamformer.
    task : tuple
        The start and stop of the task in seconds, the stop not included. ``None``
        stands for an end of the epochs.
    control : tuple
        The same for the state that the task is compared with.
    reg : float | "auto"
        The paper's ε, as a share of the data covariance's mean eigenvalue.
        ``"auto"`` takes the value whose peaks change most in held-out trials.
    alpha : float
        The share of the other clusters' lead-field power to null. With 0, each
        cluster is scanned by the plain prewhitening beamformer.
    picks : str | list | slice | None
        The channels, as in MNE; by default all good EEG and MEG channels. ``"auto"``
        takes those nearest the clusters if they do better on held-out trials.
    normalize : "auto" | "paper" | "level"
        ``"paper"`` scales lead fields to unit length, as published. The map then has
        a floor that rises towards the nulls. ``"level"`` makes them orthonormal after
        nulling, which gives one floor everywhere and smaller errors. ``"auto"`` is
        ``"level"`` if there are nulls and ``reg`` is ``"auto"``, or if clusters are so
        close or so many that the nulls raise a floor 15-fold; otherwise ``"paper"``.
    outside : bool
        Whether also to scan the sources outside the clusters, with all clusters
        nulled, for sources that fMRI missed.
    n_permutations : int
        How many permutations the p-values rest on.
    random_state : int | numpy.random.Generator | None
        The seed of the permutations. The maps do not depend on it.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    erd_, ers_ : mne.VolSourceEstimate | mne.SourceEstimate | mne.MixedSourceEstimate
        The power that is lost and gained in the task: one time point over all
        sources, zero outside the clusters. It is in the squared unit of the data (for
        mixed sensors, of the first of EEG and magnetometers), and grows with ``reg``.
    table_ : pandas.DataFrame
        A row for each ``cluster``, with ``n_sources``, ``n_nulls`` and ``reg``.
        ``erd_power`` is the height of its peak and ``erd_peak`` the source, which lies
        at ``erd_x``, ``erd_y``, ``erd_z`` mm in surface RAS (MNI, on the template).
        ``erd_p`` is the permutation p-value for an ERD anywhere in the cluster, and
        ``erd_peak_p`` for one at the peak. Both are corrected for the cluster's
        sources, but not for the number of clusters. The same follows for ``ers``.
    contrasts_ : pandas.DataFrame
        For each ``kind`` (ERD or ERS) and pair of clusters: the one with the
        ``stronger`` and the ``weaker`` peak, their ``ratio``, and the ``p`` that says
        whether single trials bear this order out.
    outside_erd_, outside_ers_ : source estimate | None
        With ``outside=True``, the maps outside the clusters, on a scale of their own.
        The table then ends with a row ``"outside"``.
    clusters_ : list of Cluster
        The clusters, in the order of the table.
    reg_ : float
        The ``reg`` that was used.
    normalize_ : str
        The normalisation that was used.
    ch_names_ : list of str
        The channels that were used.
    rank_ : int
        The rank of their data.

    References
    ----------
    .. [1] Sasayama T, Hamada S, Kobayashi T (2012). Application of prewhitening
       beamformer with linear constraints on fMRI activated regions to reactivities of
       cortical EEG oscillations. IEICE Technical Report MBE2011-127.
    """

    _kinds = ("Epochs",)
    _in_place = False
    _saved = saved(
        "erd ers outside_erd outside_ers table contrasts clusters reg normalize rank "
        "ch_names",
        n_trials="_n_trials_",
        beamformer="_recipe_",
    )

    def __init__(
        self,
        forward: mne.Forward,
        clusters: Any = None,
        task: tuple[float | None, float | None] = (0, 3),
        control: tuple[float | None, float | None] = (-3, 0),
        reg: float | str = "auto",
        alpha: float = 0.99,
        picks: Any = None,
        *,
        normalize: str = "auto",
        outside: bool = False,
        n_permutations: int = 1000,
        random_state: Any = 0,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.clusters = clusters
        self.task = task
        self.control = control
        self.reg = reg
        self.alpha = alpha
        self.picks = picks
        self.normalize = normalize
        self.outside = outside
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.verbose = verbose

    def get_filters(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the spatial filters of :meth:`transform`.

        They have the least output variance over both windows, a gain of one for their
        own dipole, and the nulls of their cluster.

        Returns
        -------
        filters : ndarray, shape (n_sources, n_channels)
            The weights on ``ch_names_``; zero outside the clusters.
        orientations : ndarray, shape (n_sources, 3)
            Each dipole's direction in head coordinates: the forward model's if it is
            fixed, and otherwise that whose power changes by the largest share.
        """
        self._check_fitted()
        return self._recipe_.make(self.forward)

    def transform(self, inst: mne.BaseEpochs) -> list[Any]:
        """Give the time courses of the sources in each trial.

        Parameters
        ----------
        inst : mne.Epochs
            Trials with the channels of the fit, in any order and with any common
            EEG reference. They are left untouched.

        Returns
        -------
        list of source estimate
            One a trial, over all sources and zero outside the clusters: the moment
            in A·m along the orientations of :meth:`get_filters`.
        """
        self._check_fitted()
        self._check_kind(inst)
        with self._working():
            inst = loaded(inst)
            picks = match_channels(inst.info, self.ch_names_)
            filters = self.get_filters()[0]
            self._check_projectors(inst.info, filters)
            timing = inst.times[0], 1 / inst.info["sfreq"]
            # MNE multiplies the two when an estimate's data are first read.
            return [
                spaces.make_estimate(self.forward, (filters, trial), *timing)
                for trial in get_data(inst, picks)
            ]

    def fit_transform(self, inst: mne.BaseEpochs, y: None = None) -> list[Any]:
        """Fit, and give the time courses of the sources in each trial.

        Parameters
        ----------
        inst : mne.Epochs
            The band-passed trials, which are left untouched.
        y : None
            Ignored; there for scikit-learn's pipelines.

        Returns
        -------
        list of source estimate
            As from :meth:`transform`.
        """
        return self.fit(inst).transform(inst)

    def _check_projectors(self, info: mne.Info, filters: np.ndarray) -> None:
        """Refuse data from which something was projected that the filters rely on."""
        applied = [proj for proj in info["projs"] if proj["active"]]
        kept = sensors.projector(applied, self.ch_names_, self._recipe_.types)
        lost = np.abs(filters @ kept - filters).max(axis=0)
        if (lost > 1e-2 * np.abs(filters).max(axis=0)).any():
            raise ValueError(
                "Projectors were applied to these epochs that the fitted ones did not "
                "have, so the filters' gains are wrong for them. Fit again on epochs "
                "with the same projectors."
            )

    def _check_settings(self) -> None:
        spaces.check_forward(self.forward)
        if not _is_auto(self.reg) and not (
            isinstance(self.reg, Real) and 0 < float(self.reg) < np.inf
        ):
            raise ValueError(f"reg must be 'auto' or above 0, but got {self.reg!r}.")
        if not isinstance(self.alpha, Real) or not 0 <= self.alpha <= 1:
            raise ValueError(f"alpha must be from 0 to 1, but got {self.alpha!r}.")
        if self.normalize not in ("auto", "paper", "level"):
            raise ValueError(
                f"normalize must be 'auto', 'paper' or 'level', not {self.normalize!r}."
            )
        if not isinstance(self.n_permutations, Integral) or self.n_permutations < 1:
            raise ValueError(
                "n_permutations must be a whole number, 1 or more, but got "
                f"{self.n_permutations!r}."
            )

    def _fit(self, inst: mne.BaseEpochs) -> None:
        whole = Cluster(np.arange(self.forward["nsource"]), "whole brain")
        given = whole if self.clusters is None else self.clusters
        self.clusters_ = as_clusters(given, self.forward)
        picks = None if _is_auto(self.picks) else self.picks
        windows = sensors.read_windows(
            inst, self.forward, picks, self.task, self.control
        )
        best = self._choose(inst.info, windows)
        self.ch_names_, self.normalize_ = best.names, best.normalize
        self._recipe_ = best.recipe()
        self.rank_, self._n_trials_ = len(best.matrix), len(windows.task)
        samples = min(windows.task[:, 0].size, windows.control[:, 0].size)
        if samples < _SAMPLES_PER_DIMENSION * self.rank_:
            warn(
                f"{samples} samples are few for a covariance of rank {self.rank_}, so "
                "the maps are noisy. Use more trials or longer windows."
            )
        self._map(best)
        self._log_summary()
        if self.table_[["erd_p", "ers_p"]].min(axis=None) > _SIGNIFICANT:
            warn(
                f"No ERD or ERS reaches p = {_SIGNIFICANT}, so the maps and their "
                "peaks may be noise. See table_; more trials may help."
            )

    def _choose(self, info: mne.Info, windows: sensors.Windows) -> scan.Scan:
        """Settle the channels and ``reg_``."""
        model, normalize = (self.forward, self.clusters_), self.normalize
        nulls = len(self.clusters_) > 1 and self.alpha > 0
        if nulls and _is_auto(normalize) and _is_auto(self.reg):
            normalize = "level"
        scans = [scan.Scan(info, windows, *model, self.alpha, normalize)]
        if _is_auto(self.picks) and self.clusters is not None:
            for share in _CHANNEL_SHARES:
                near = windows.take(scan.nearest_channels(info, windows, *model, share))
                with suppress(scan.TooManyNullsError):
                    scans.append(scan.Scan(info, near, *model, self.alpha, normalize))
        regs = _REGS if _is_auto(self.reg) else np.array([self.reg], dtype=float)
        if len(regs) == len(scans) == 1:
            self.reg_ = float(regs[0])
            return scans[0]
        scores = np.array([one.scores(one.regions, regs) for one in scans])
        tops = scores.max(axis=1)
        best = int(tops.argmax()) if tops.max() > tops[0] + _CLEAR_GAIN else 0
        # Of values that do equally well, the largest cancels least of the signal.
        self.reg_ = float(regs[best_score(scores[best])])
        return scans[best]

    def _map(self, best: scan.Scan) -> None:
        """Make the maps and the tables."""
        rng = check_random_state(self.random_state)
        flips = rng.choice([-1.0, 1.0], (self.n_permutations, self._n_trials_))
        regions = progress(best.regions, "Clusters")
        found = [best.find(region, self.reg_, flips) for region in regions]
        self.erd_, self.ers_ = self._estimates(found)
        self.contrasts_ = scan.contrast_table(found, flips)
        self.outside_erd_ = self.outside_ers_ = None
        if self.outside:
            rest, reg = best.outside(), self.reg_
            if _is_auto(self.reg):
                reg = float(_REGS[best_score(best.scores([rest], _REGS))])
            found.append(best.find(rest, reg, flips))
            self.outside_erd_, self.outside_ers_ = self._estimates(found[-1:])
        self.table_ = scan.cluster_table(found, spaces.surface_ras(self.forward))

    def _estimates(self, findings: list[scan.Finding]) -> list[Any]:
        maps = np.zeros((2, self.forward["nsource"], 1))
        for found in findings:
            maps[:, found.region.sources, 0] = found.power
        return [spaces.make_estimate(self.forward, values) for values in maps]

    def _summary(self) -> dict[str, object]:
        summary: dict[str, object] = {
            "Trials": self._n_trials_,
            "Channels": f"{len(self.ch_names_)}, of rank {self.rank_}",
            "reg": f"{self.reg_:.2g}",
            "normalize": self.normalize_,
        }
        for row in self.table_.to_dict("records"):
            for kind in scan.KINDS:
                place = ", ".join(f"{row[f'{kind}_{axis}']:.0f}" for axis in "xyz")
                summary[f"{kind.upper()} in {row['cluster']}"] = (
                    f"{row[f'{kind}_power']:.3g} at ({place}) mm, "
                    f"p = {row[f'{kind}_p']:.3f} "
                    f"(at the peak, {row[f'{kind}_peak_p']:.3f})"
                )
        # The first row of each kind compares its two highest peaks.
        tops = {row[0]: row for row in self.contrasts_.to_numpy()[::-1]}
        for kind, stronger, weaker, ratio, p in reversed(tops.values()):
            verdict = "holds across trials" if p <= _SIGNIFICANT else "may be noise"
            summary[f"Strongest {kind.upper()}"] = (
                f"{stronger}, {ratio:.2f} times {weaker}: the difference "
                f"{verdict} (p = {p:.3f})"
            )
        return summary

    def _panels(self) -> list[Panel]:
        from .figures import map_panel, table_panel

        places = spaces.surface_ras(self.forward)
        outlines = [] if self.clusters is None else [c.sources for c in self.clusters_]
        kind = next(kind for kind in sensors.TYPES if kind in self._recipe_.types)
        maps = {"ERD and ERS": (self.erd_, self.ers_)}
        if self.outside_erd_ is not None:
            maps["Outside the clusters"] = self.outside_erd_, self.outside_ers_
        panels = [
            map_panel(title, places, [s.data[:, 0] for s in pair], outlines, kind)
            for title, pair in maps.items()
        ]
        return [*panels, table_panel(self.table_[: len(self.clusters_)], kind)]

    def _methods(self) -> str:
        nulls = ""
        if self.table_["n_nulls"][: len(self.clusters_)].any():
            nulls = (
                f" Each of {len(self.clusters_)} clusters was scanned with nulls on "
                f"{100 * self.alpha:g}% of the others' lead-field power."
            )
        if self.normalize_ == "level":
            nulls += (
                " Unlike in that paper, lead fields were orthonormalised after nulling."
            )
        chosen = ", chosen on held-out trials" if _is_auto(self.reg) else ""
        return (
            f"Decreases and increases of power from the control window {self.control} "
            f"s to the task window {self.task} s were located in {self._n_trials_} "
            f"trials of {len(self.ch_names_)} channels with a prewhitening beamformer "
            "(Sasayama, Hamada and Kobayashi, 2012, IEICE Technical Report "
            f"MBE2011-127), as implemented in mne-bcgica.{nulls} The regularisation "
            f"was {self.reg_:.2g} of the covariance's mean eigenvalue{chosen}. "
            f"P-values came from {self.n_permutations} random swaps of task and "
            "control within trials, on the largest t value of the log power ratio "
            "over a region's sources, and were not corrected for the number of regions."
        )


def _is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"
