"""Separation by time-lagged covariances, which removes drift and mains."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import mne
import numpy as np

from ..core.channels import match_channels
from ..core.data import Inst, get_data, kind_of
from ..core.ica import ica_matrices, make_ica
from ..core.log import Verbose, log_level, warn
from ..core.parts import continuous_segments, fitting_data, good_segments, part_of
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from ..numerics.sobi import sobi
from ..numerics.spectra import MAINS, window_length
from ..numerics.whitening import Sphering, peak_signs
from ..viz.change import change_panels
from .dipoles import fit_patterns
from .figures import ComponentView, component_panels
from .interference import artifact_band, removable_whole
from .labels import LABELS, label_components
from .model_order import count_sources, default_lags, sphere_by_noise
from .signatures import Spectra, split_off_mains

_FEWEST_SAMPLES = 40
_SENSORS_TO_SPARE = 6  # with fewer, splitting off mains would mix up the other sources
_TRACE_SECONDS = 10.0  # of each component, kept for figures


class TDSEP(Transformer):
    """Separate unfiltered MEG or EEG by time structure; remove drift and mains.

    The data are sphered, then rotated so that their covariances at many lags are as
    near to diagonal as they can be. Do not filter first.

    Parameters
    ----------
    n_components : int | None
        How many principal components to separate. ``None`` takes those that differ
        from sensor noise, up to 100. The rest pass through.
    lags : "auto" | int | sequence of int
        Lags in samples; a number means 1 up to it. ``"auto"`` takes up to 50, out to
        a second, and first splits off the directions that hold mains. Given lags
        run the published algorithm alone.
    exclude : "auto" | str | int | list | None
        What ``transform`` removes: labels (see ``labels_``) and component numbers,
        each removed whole. ``"auto"`` removes drift and mains; of a component that
        carries other signal too, only the drift or the mains. It may stand in a
        list, as in ``["auto", "cardiac"]``.
    picks : str | array-like | slice | None
        The channels to work on; by default all good EEG and MEG channels.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    ica_ : mne.preprocessing.ICA
        The decomposition, strongest component first. ``ica_.exclude`` lists the
        components that are removed whole, and you may edit it.
    labels_ : dict
        For each of ``"drift"``, ``"mains"``, ``"cardiac"``, ``"ocular"``, ``"alpha"``
        and ``"other"``, a list of component numbers.
    filtered_ : list of int
        The components that lose only their drift or mains.
    strengths_ : dict
        For each sensor type, every component's RMS over those sensors, in SI units.
    n_components_ : int
        The number of components.
    lags_ : array of int
        The lags, in samples.
    line_freq_ : float | None
        The mains frequency, if a component holds it.

    References
    ----------
    S. Ikeda and N. Murata, "MEG data analysis using ICA".
    """

    _kinds = ("Raw", "Epochs")
    _saved = saved(
        "ica labels filtered strengths n_components lags line_freq",
        exclusion_rule="_exclude_",
        info="_info_",
        mains_lines="_lines_",
        sensor_noise="_noise_",
        pure_artifacts="_pure_",
        mains_split_off="_split_",
        view="_view_",
    )

    def __init__(
        self,
        n_components: int | None = None,
        lags: str | int | Sequence[int] = "auto",
        exclude: Any = "auto",
        picks: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.n_components = n_components
        self.lags = lags
        self.exclude = exclude
        self.picks = picks
        self.verbose = verbose

    def back_project(self, inst: Inst, components: Any) -> Inst:
        """Keep only some components, as the sensors saw them.

        Parameters
        ----------
        inst : Raw | Epochs
            The data, which are left untouched.
        components : int | str | list
            Component numbers and labels.

        Returns
        -------
        Raw | Epochs
            Their sum on the sensors. Channels that were not decomposed are zero.
        """
        picks, data = self._read(inst := self._fitted_input(inst))
        projection = self._project(data, self._numbers(components, "components"))
        return part_of(inst, picks, projection, rest=False)

    def decompose(self, inst: Inst) -> dict[str, Inst]:
        """Split a recording by label into parts that add up to it.

        Parameters
        ----------
        inst : Raw | Epochs
            The data, which are left untouched.

        Returns
        -------
        dict
            The back-projection of each label, and ``"residual"``: the channels' means,
            the sensor noise outside the components, and all other channels.
        """
        picks, data = self._read(inst := self._fitted_input(inst))
        parts = {
            label: part_of(inst, picks, self._project(data, numbers), rest=False)
            for label, numbers in self.labels_.items()
        }
        data -= self._project(data, list(range(self.n_components_)))
        return parts | {"residual": part_of(inst, picks, data, rest=True)}

    def fit_dipoles(
        self,
        components: Any = None,
        bem: Any = None,
        trans: Any = None,
        cov: mne.Covariance | None = None,
    ) -> mne.Dipole:
        """Fit one dipole to each component's map, with :func:`mne.fit_dipole`.

        Parameters
        ----------
        components : int | str | list | None
            Component numbers and labels; by default all.
        bem : mne.bem.ConductorModel | path-like | None
            The head model; by default a sphere fitted to the digitised points.
        trans : mne.transforms.Transform | path-like | None
            From head to MRI, for a head model that is not a sphere.
        cov : mne.Covariance | None
            The noise covariance; by default the other components and the sensor noise,
            since a map is least certain along the maps of the others.

        Returns
        -------
        mne.Dipole
            One entry a component, in the order asked for. Amplitudes are RMS moments.
        """
        self._check_fitted()
        asked = range(self.n_components_) if components is None else components
        if not (numbers := self._numbers(asked, "components")):
            raise ValueError(f"No component is {components!r}; see labels_.")
        mixing, names = ica_matrices(self.ica_)[2], self.ica_.ch_names
        with log_level(self.verbose):
            return fit_patterns(
                self._info_, names, mixing, self._noise_, numbers, bem, trans, cov
            )

    def _fit(self, inst: Inst) -> None:
        picks, data = fitting_data(inst, self.picks, 2, "TDSEP")
        info = mne.pick_info(inst.info, picks, verbose="error")
        types, sfreq = np.array(info.get_channel_types()), info["sfreq"]
        segments = good_segments(inst, data)
        if (n_samples := sum(x.shape[1] for x in segments)) < _FEWEST_SAMPLES:
            raise ValueError(
                f"TDSEP needs {_FEWEST_SAMPLES} good samples or more, but there are "
                f"{n_samples}. Give it a longer recording."
            )
        self.lags_ = self._choose_lags(sfreq, window_length(segments, n_samples))
        sphering = sphere_by_noise(segments, types.tolist())
        self.n_components_ = self._choose_count(segments, sphering, sfreq)
        self._noise_ = sphering.scale**2 * np.median(sphering.variances)
        sphering = sphering.first(self.n_components_)
        sphered = [sphering.apply(segment) for segment in segments]
        lines = list(dict.fromkeys([info["line_freq"] or MAINS[0], *MAINS]))
        rotation = self._rotate(sphered, sphering, sfreq, lines)
        sources = [rotation @ segment for segment in sphered]
        unmixing, mixing = rotation @ sphering.matrix, sphering.inverse @ rotation.T

        self.ica_ = make_ica(
            info,
            sphering.mean,
            unmixing,
            sphering.scale,
            method="tdsep",
            n_samples=n_samples,
            kind=kind_of(inst),
        )
        self.strengths_ = {
            name: np.sqrt(np.mean(mixing[types == name] ** 2, axis=0))
            for name in dict.fromkeys(types.tolist())
        }
        spectra = Spectra.of(sources, sfreq)
        mains = self._find_mains(spectra, lines)
        patterns = self.ica_.get_components()
        self.labels_ = label_components(
            inst, info, sources, patterns, spectra, mains > 0
        )
        self.ica_.labels_ = {name: list(found) for name, found in self.labels_.items()}
        purity = {
            label: {number: shares[number] for number in self.labels_[label]}
            for label, shares in (("mains", mains), ("drift", spectra.drift_share()))
        }
        for segment in segments:
            segment -= sphering.mean[:, None]
        self._pure_ = removable_whole(
            purity, segments, types, mixing, unmixing, spectra
        )
        self._choose_excluded()

        self._info_ = inst.info.copy()
        traces = max(sources, key=np.size)[:, : round(_TRACE_SECONDS * sfreq)]
        self._view_ = ComponentView(
            traces.astype(np.float32), sfreq, spectra.freqs, spectra.shares
        )
        self._log_summary()

    def _choose_lags(self, sfreq: float, length: int) -> np.ndarray:
        if isinstance(self.lags, str) and self.lags == "auto":
            return default_lags(sfreq, length)
        lags = np.asarray(self.lags)
        if lags.dtype.kind not in "iu" or not lags.size or lags.min() < 1:
            raise ValueError(
                'lags must be "auto", a number of lags, or lags in whole samples from '
                f"1 up; got {self.lags!r}."
            )
        if lags.max() >= length:
            raise ValueError(
                f"lags reach {lags.max()} samples, but the trials or good stretches "
                f"have only {length}. Use shorter lags."
            )
        return np.unique(lags) if lags.ndim else np.arange(1, lags + 1)

    def _choose_count(
        self, segments: list[np.ndarray], sphering: Sphering, sfreq: float
    ) -> int:
        if self.n_components is None:
            return count_sources(segments, sphering, sfreq)
        rank = len(sphering.variances)
        if not isinstance(self.n_components, Integral) or not (
            1 <= self.n_components <= rank
        ):
            raise ValueError(
                f"n_components must be None or a whole number from 1 to {rank}, the "
                f"rank of the data; got {self.n_components!r}."
            )
        return int(self.n_components)

    def _rotate(
        self,
        sphered: list[np.ndarray],
        sphering: Sphering,
        sfreq: float,
        lines: list[float],
    ) -> np.ndarray:
        """Separate the sources, and put the strongest on the sensors first."""
        spaces = [np.eye(self.n_components_)]
        if isinstance(self.lags, str) and len(sphering.mean) >= _SENSORS_TO_SPARE:
            spaces = split_off_mains(sphered, sfreq, lines)
        self._split_ = len(spaces) > 1
        rotation = np.vstack(
            [sobi([axes @ x for x in sphered], self.lags_) @ axes for axes in spaces]
        )
        rotation = rotation[np.argsort(-(rotation**2) @ sphering.variances)]
        maps = rotation @ sphering.inverse.T / sphering.scale
        return rotation * peak_signs(maps)[:, None]

    def _find_mains(self, spectra: Spectra, lines: list[float]) -> np.ndarray:
        """Note the mains frequency and its harmonics; give each component's share."""
        found = {line: spectra.line_shares(line) for line in lines}
        line = max(lines, key=lambda line: found[line].sum())
        self.line_freq_ = float(line) if found[line].any() else None
        harmonics = spectra.harmonics(line)[found[line].any(axis=0)].tolist()
        self._lines_: list[list[float]] = [
            harmonics if shares.any() else [] for shares in found[line]
        ]
        return found[line].sum(axis=1)

    def _choose_excluded(self) -> None:
        items = _as_list(self.exclude)
        whole = set(self._numbers([i for i in items if i != "auto"], "exclude"))
        self.filtered_: list[int] = []
        if "auto" in items:
            whole |= set(self._pure_)
            self.filtered_ = sorted(set(self._numbers(["drift", "mains"], "")) - whole)
        self.ica_.exclude, self._exclude_ = sorted(whole), items

    def _numbers(self, components: Any, what: str) -> list[int]:
        numbers: list[int] = []
        for item in _as_list(components):
            if item in LABELS:
                numbers += self.labels_[item]
            elif isinstance(item, Integral) and 0 <= int(item) < self.n_components_:
                numbers.append(int(item))
            else:
                raise ValueError(
                    f"{what} takes the labels {', '.join(LABELS)} and component "
                    f"numbers from 0 to {self.n_components_ - 1}; got {item!r}."
                )
        return list(dict.fromkeys(numbers))

    def _read(self, inst: Inst) -> tuple[np.ndarray, np.ndarray]:
        picks = match_channels(inst.info, self.ica_.ch_names)
        return picks, get_data(inst, picks)

    def _sources(self, data: np.ndarray, numbers: list[int]) -> np.ndarray:
        mean, unmixing, _ = ica_matrices(self.ica_)
        return unmixing[numbers] @ data - (unmixing[numbers] @ mean)[:, None]

    def _project(self, data: np.ndarray, numbers: list[int]) -> np.ndarray:
        return ica_matrices(self.ica_)[2][:, numbers] @ self._sources(data, numbers)

    def _transform(self, inst: Inst) -> Change | None:
        if _as_list(self.exclude) != self._exclude_:  # set after the fit
            self._choose_excluded()
        picks, data = self._read(inst)
        whole = self._numbers(self.ica_.exclude, "ica_.exclude")
        filtered = [number for number in self.filtered_ if number not in whole]
        if not whole + filtered:
            warn(
                f"TDSEP found no component to remove (exclude={self.exclude!r}), and "
                "changed nothing. See labels_ for what it found."
            )
            return None
        sources = self._sources(data, filtered + whole)
        for segment in continuous_segments(inst, sources):
            for trace, number in zip(segment, filtered, strict=False):
                drift, lines = number in self.labels_["drift"], self._lines_[number]
                trace[:] = artifact_band(trace, inst.info["sfreq"], drift, lines)
        data -= ica_matrices(self.ica_)[2][:, filtered + whole] @ sources
        return Change(picks, data)

    def _panels(self) -> list[Panel]:
        fates = dict.fromkeys(self.filtered_, "filtered")
        fates |= dict.fromkeys(self.ica_.exclude, "removed")
        return component_panels(
            self._view_, self.ica_, self.labels_, fates, self.strengths_
        ) + change_panels(self._preview_)

    def _summary(self) -> dict[str, object]:
        counts = (
            f"{len(found)} {name}" for name, found in self.labels_.items() if found
        )
        return {
            "Components": f"{self.n_components_} ({', '.join(counts)})",
            "Lags": f"{len(self.lags_)}, up to {self.lags_[-1]} samples",
            "Mains": f"{self.line_freq_:g} Hz" if self.line_freq_ else "none found",
            "Removed whole": [int(number) for number in self.ica_.exclude] or "none",
            "Only drift or mains removed": self.filtered_ or "none",
        }

    def _methods(self) -> str:
        longest = 1000 * self.lags_[-1] / self._view_.sfreq
        split = ", after the directions that held mains were split off"
        return (
            f"The data were sphered and separated into {self.n_components_} components "
            f"by joint diagonalisation of their covariances at {len(self.lags_)} lags "
            f'of up to {longest:.0f} ms (TDSEP; Ikeda and Murata, "MEG data analysis '
            'using ICA"; Cardoso and Souloumiac, 1996, "Jacobi angles for simultaneous '
            'diagonalization")'
            + (split if self._split_ else "")
            + ". Components were labelled automatically from their spectra, time "
            f"courses and maps. {len(self.ica_.exclude)} were removed whole, and from "
            f"{len(self.filtered_)} only the drift or the mains lines were removed."
        )


def _as_list(items: Any) -> list[Any]:
    if items is None:
        return []
    return [items] if isinstance(items, str) or not np.iterable(items) else list(items)
