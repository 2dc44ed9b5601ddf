"""The prewhitening beamformer with linear constraints on fMRI clusters."""

from contextlib import suppress
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import check_random_state

from ..core.channels import match_channels
from ..core.data import Inst, get_data, kind_of, loaded
from ..core.log import Verbose, log_level, progress, warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from . import description, scan, sensors, spaces, tables
from .clusters import Cluster, as_clusters
from .comparison import compare_trials

if TYPE_CHECKING:
    import pandas as pd

_CHANNEL_SHARES = (0.75, 0.5)  # that picks="auto" tries against all channels
_CLEAR_GAIN = 0.2  # in held-out change, of the pooled power; less is often luck
_MOST_GAIN_ERROR = 0.01  # of a channel's largest weight, from a new projector
_SAMPLES_PER_DIMENSION = 10  # a narrow band has far fewer free values than samples


class LCPW(Transformer):
    """Map where a rhythm weakens (ERD) and strengthens (ERS), guided by fMRI.

    Each cluster is scanned by a prewhitening beamformer with nulls on all the other
    clusters, so that correlated sources do not cancel [1]_. Band-pass the recording
    to the rhythm before you cut it into epochs.

    It is fitted on Epochs. ``transform`` then gives source time courses, and ``apply``
    keeps, in place, the part of the sensor data that the clusters explain, with EEG in
    the average reference. Both take Raw, Epochs and Evoked.

    Parameters
    ----------
    forward : mne.Forward
        For EEG, MEG or both, on any source space, with free or fixed orientations.
    clusters : list of Cluster | list of mne.Label | list of ndarray | None
        Sets of sources that do not overlap, as from :func:`fmri_clusters`; arrays
        index the forward model's sources. ``None`` scans the whole brain, with no
        nulls.
    task : tuple
        The start and stop of the task in seconds, the stop not included. ``None``
        stands for an end of the epochs.
    control : tuple
        The same for the state that the task is compared with.
    reg : float | "auto"
        The paper's ε, as a share of the data covariance's mean eigenvalue.
        ``"auto"`` allows for a head model that misplaces 2% of the power that changes.
    alpha : float
        The share of the other clusters' lead-field power to null. With 0, each
        cluster is scanned by the plain prewhitening beamformer.
    picks : str | list | slice | None
        The channels, as in MNE; by default all good EEG and MEG channels. ``"auto"``
        takes those nearest the clusters if they do better on held-out trials.
    normalize : "auto" | "paper" | "level"
        ``"paper"`` scales lead fields to unit length, as published. The map then has
        a floor that rises towards the nulls, and under the brain.
        ``"level"`` makes them orthonormal after nulling, which gives one floor
        everywhere and smaller errors. ``"auto"`` is ``"level"`` if ``reg`` is
        ``"auto"``, or if clusters are so close or so many that the nulls raise a floor
        15-fold; otherwise ``"paper"``.
    outside : bool
        Whether also to scan the sources outside the clusters, with all clusters
        nulled, for sources that fMRI missed.
    n_permutations : int
        How many permutations the p-values rest on.
    random_state : int | numpy.random.Generator | None
        The seed of the permutations. The maps do not depend on it.
    subjects_dir : path-like | None
        FreeSurfer's folder of subjects, for the MRI under the maps, and for labels
        that carry no positions.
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
        sources; ``erd_p_corrected`` and ``erd_peak_p_corrected`` are for all clusters'.
        The same follows for ``ers``.
    contrasts_ : pandas.DataFrame
        For each ``kind`` (ERD or ERS) and pair of clusters: the one with the
        ``stronger`` and the ``weaker`` peak, their ``ratio``, and the ``p`` that says
        whether single trials bear this order out. ``p_corrected`` allows for all pairs.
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

    _kinds = ("Epochs", "Raw", "Evoked")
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
        subjects_dir: Any = None,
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
        self.subjects_dir = subjects_dir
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

    def transform(self, inst: Inst, *, sources: Any = None) -> Any:
        """Give the time courses of the sources.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | list of Epochs
            Data with the channels of the fit, in any order and with any common EEG
            reference, and filtered to its band. They are left untouched. A list, as
            scikit-learn's splitters pass, counts as one Epochs.
        sources : array of int | None
            The sources that are wanted, such as ``table_["erd_peak"]``; they come in
            ascending order. By default all do, which for a long recording takes
            gigabytes once the estimate's ``data`` are read.

        Returns
        -------
        source estimate | list of source estimate
            The moment in A·m along the orientations of :meth:`get_filters`, and zero
            outside the clusters. Epochs give a list, with one a trial.
        """
        inst = self._fitted_input(inst)
        with self._working():
            filters = self.get_filters()[0]
            data = get_data(inst, self._fitted_channels(inst.info, filters))
            if sources is not None:
                (wanted,) = as_clusters(Cluster(sources, "sources"), self.forward)
                sources, filters = wanted.sources, filters[wanted.sources]
            timing = inst.times[0], 1 / inst.info["sfreq"]
            # MNE multiplies the two when an estimate's data are first read.
            estimates = [
                spaces.make_estimate(self.forward, (filters, part), *timing, sources)
                for part in (data if data.ndim == 3 else [data])
            ]
        return estimates if data.ndim == 3 else estimates[0]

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

    def compare(self, a: mne.BaseEpochs, b: mne.BaseEpochs) -> "pd.DataFrame":
        """Test whether the change from control to task differs between two conditions.

        The filters are made anew from both together, with the channels and nulls of the
        fit, and trials are permuted between the two.

        Parameters
        ----------
        a, b : mne.Epochs
            Two separate sets of band-passed trials, which are left untouched.

        Returns
        -------
        pandas.DataFrame
            A row for each ``cluster``, measured at the ``source`` that changes most.
            ``change_a`` and ``change_b`` are the task's power over the control's in dB,
            negative for an ERD, and ``difference`` is the first less the second. Then
            comes a row for each pair, whose changes are those of ``cluster`` less those
            of ``versus``. ``t`` is Welch's, ``p`` is two-sided, and ``p_corrected``
            allows for all rows.
        """
        self._check_fitted()
        self._check_settings()
        with log_level(self.verbose):
            filters = self.get_filters()[0]
            sets = [self._windows(epochs, filters) for epochs in (a, b)]
            if (fewest := min(len(windows.task) for windows in sets)) < 2:
                raise ValueError(
                    f"compare needs two or more trials a set, but one has {fewest}."
                )
            names = [cluster.name for cluster in self.clusters_]
            rng = check_random_state(self.random_state)
            return compare_trials(
                self._recipe_, self.forward, names, sets, self.n_permutations, rng
            )

    def _windows(self, epochs: mne.BaseEpochs, filters: np.ndarray) -> sensors.Windows:
        if (kind := kind_of(epochs)) != "Epochs":
            raise TypeError(f"compare needs two sets of Epochs, but got {kind}.")
        picks = self._fitted_channels(epochs.info, filters)
        return sensors.cut_windows(loaded(epochs), picks, self.task, self.control)

    def _transform(self, inst: Inst) -> Change:
        picks = self._fitted_channels(inst.info, self._recipe_.make(self.forward)[0])
        matrix = self._recipe_.cluster_part(self.forward, inst.info)
        return Change(picks, matrix @ get_data(inst, picks))

    def _check_in_place(self, inst: Inst) -> None:
        super()._check_in_place(inst)
        if self._fitted_by_ != "user":
            _check_trials(inst)

    def _fitted_channels(self, info: mne.Info, filters: np.ndarray) -> np.ndarray:
        """Find the fit's channels, and refuse projectors that the fit lacked."""
        picks = match_channels(info, self.ch_names_)
        sensors.check_compensation(info, picks, self.forward)
        applied = [proj for proj in info["projs"] if proj["active"]]
        kept = sensors.projector(applied, self.ch_names_, self._recipe_.types)
        lost = np.abs(filters @ kept - filters).max(axis=0)
        if (lost > _MOST_GAIN_ERROR * np.abs(filters).max(axis=0)).any():
            raise ValueError(
                "Projectors were applied to these data that the fitted epochs did not "
                "have, so the filters' gains are wrong for them. Fit again on epochs "
                "with the same projectors."
            )
        return picks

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
        _check_trials(inst)
        whole = Cluster(np.arange(self.forward["nsource"]), "whole brain")
        given = whole if self.clusters is None else self.clusters
        self.clusters_ = as_clusters(given, self.forward, self.subjects_dir)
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
        corrected = self.table_[["erd_p_corrected", "ers_p_corrected"]]
        if corrected.min(axis=None) > tables.SIGNIFICANT:
            warn(
                f"No ERD or ERS reaches p = {tables.SIGNIFICANT}, so the maps and "
                "their peaks may be noise. See table_; more trials may help."
            )

    def _choose(self, info: mne.Info, windows: sensors.Windows) -> scan.Scan:
        """Settle the channels and ``reg_``."""
        model, normalize = (self.forward, self.clusters_), self.normalize
        if _is_auto(normalize) and _is_auto(self.reg):
            normalize = "level"
        scans = [scan.Scan(info, windows, *model, self.alpha, normalize)]
        if _is_auto(self.picks) and self.clusters is not None:
            for share in _CHANNEL_SHARES:
                near = windows.take(scan.nearest_channels(info, windows, *model, share))
                with suppress(scan.TooManyNullsError):
                    scans.append(scan.Scan(info, near, *model, self.alpha, normalize))
        regs = [
            s.robust_reg() if _is_auto(self.reg) else float(self.reg) for s in scans
        ]
        best = 0
        if len(scans) > 1:
            scores = [s.held_out_score(reg) for s, reg in zip(scans, regs, strict=True)]
            if max(scores) > scores[0] + _CLEAR_GAIN:
                best = int(np.argmax(scores))
        self.reg_ = regs[best]
        return scans[best]

    def _map(self, best: scan.Scan) -> None:
        """Make the maps and the tables."""
        rng = check_random_state(self.random_state)
        flips = rng.choice([-1.0, 1.0], (self.n_permutations, self._n_trials_))
        regions = progress(best.regions, "Clusters")
        found = [best.find(region, self.reg_, flips) for region in regions]
        self.erd_, self.ers_ = self._estimates(found)
        self.contrasts_ = tables.contrast_table(found, flips)
        self.outside_erd_ = self.outside_ers_ = None
        if self.outside:
            rest = best.outside()
            reg = best.outside_reg(rest) if _is_auto(self.reg) else self.reg_
            found.append(best.find(rest, reg, flips))
            self.outside_erd_, self.outside_ers_ = self._estimates(found[-1:])
        self.table_ = tables.cluster_table(found, spaces.surface_ras(self.forward))

    def _estimates(self, findings: list[scan.Finding]) -> list[Any]:
        maps = np.zeros((2, self.forward["nsource"], 1))
        for found in findings:
            maps[:, found.region.sources, 0] = found.power
        return [spaces.make_estimate(self.forward, values) for values in maps]

    def _summary(self) -> dict[str, object]:
        return description.summary(self)

    def _methods(self) -> str:
        return description.methods(self)

    def _panels(self) -> list[Panel]:
        from .figures import panels

        return panels(self)


def _check_trials(inst: Inst) -> None:
    if (kind := kind_of(inst)) != "Epochs":
        raise TypeError(
            f"LCPW needs Epochs to be fitted, but got {kind}. Call fit on the trials "
            f"first; it then takes {kind} too."
        )


def _is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"
