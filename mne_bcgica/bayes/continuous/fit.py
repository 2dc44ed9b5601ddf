"""What BayesDenoiser learns from a continuous recording."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np
from scipy.linalg import orth
from scipy.ndimage import uniform_filter1d

from ...core.channels import list_names, match_channels, ssp_projector
from ...core.data import check_finite, good_spans, spread
from ...core.log import warn
from ...core.store import record
from ...numerics.whitening import fit_sphering
from ..preparation import good_picks
from ..trials.narrowband import find_cutoff
from . import sensors, tuned
from .helmet import helmet_fields, why_no_multipoles
from .interference import Fields
from .jumps import Steps
from .models import OngoingModel, Spectra, fit_models, spectrum_length

_PIECE_SECONDS = 8.0
_FITTED_SECONDS = (16.0, 64.0)  # the least and the most, where the recording has them
_FITTED_VALUES = 2**24  # 128 MB
_FEWEST_SAMPLES = 64
_FEWEST_COMPONENTS = 8  # fewer channels are modelled one by one
_SPAN_SAMPLES = 2000
_N_PROBES = 8  # series that are looked at for the mains, and for the sensor noise
_ROOM_EXCESS, _MOST_ROOM = 30.0, 8  # an empty room's fields that join the outer ones


@record("sensor group")
@dataclass
class Group:
    """Channels that are modelled together. Matrices take them over their ``scales``."""

    kind: str  # "meg", "eeg" and so on
    space: str
    ch_names: list[str]
    state: str  # the projectors and compensation that the channels were under
    scales: np.ndarray
    sizes: np.ndarray  # each channel's usual standard deviation
    band: sensors.Band
    steps: Steps
    fields: Fields | None
    covariance: np.ndarray
    n_samples: float  # independent ones, behind the covariance
    unmixing: np.ndarray
    mixing: np.ndarray
    line_freq: float | None
    whole: list[OngoingModel]
    slow: list[OngoingModel]


@record("continuous bayes model")
@dataclass
class ContinuousFit:
    """The models of a recording's groups of channels."""

    sfreq: float
    fmax: float | None  # above which the output is cut
    groups: list[Group]

    def picks(self, raw: mne.io.BaseRaw, group: Group) -> np.ndarray:
        """Find a group in a recording, which must have been prepared alike."""
        return _matched(raw, group.ch_names, self.sfreq, group.state, "this recording")


def learn(
    raw: mne.io.BaseRaw, picks: Any, space: str, noise: Any, fmax: Any
) -> ContinuousFit:
    """Learn each kind of channel's models from stretches spread through ``raw``."""
    chosen = sorted(good_picks(raw.info, picks, space), key=raw.ch_names.__getitem__)
    if not chosen:
        raise ValueError(
            "There are no good EEG or MEG channels to denoise. Check picks, the "
            'channel types and info["bads"].'
        )
    sfreq, limit = float(raw.info["sfreq"]), None if fmax in ("auto", None) else fmax
    rate = sfreq if fmax is None else max(tuned.PARTICLE_RATE, 2.5 * (limit or 0))
    types = np.array(raw.get_channel_types(chosen))
    kinds = np.where(np.isin(types, ["mag", "grad"]), "meg", types)
    groups = []
    for kind in np.unique(kinds).tolist():
        own = np.array(chosen)[kinds == kind]
        segments = _sample(raw, own, "The recording")
        live = np.any([np.any(x != x[:, :1], axis=1) for x in segments], axis=0)
        if not live.all():
            flat = list_names([raw.ch_names[pick] for pick in own[~live]])
            warn(f"Flat channels are left as they are: {flat}.")
            own, segments = own[live], [x[live] for x in segments]
        if live.any():
            problem = raw.info, own, segments, noise, max(int(sfreq // rate), 1)
            groups.append(
                _learn_group(kind, _space(raw.info, own, kind, space), *problem)
            )
    if not groups:
        raise ValueError("All the channels are flat, so there is nothing to denoise.")
    return ContinuousFit(sfreq, limit and float(limit), groups)


def _space(info: mne.Info, picks: np.ndarray, kind: str, space: str) -> str:
    if space in ("channels", "components"):
        return space
    if kind == "meg" and not (reason := why_no_multipoles(info, picks)):
        return "sss"
    if space == "sss":
        raise ValueError(f'space="sss" {reason}. Use space="auto".')
    return "components" if len(picks) >= _FEWEST_COMPONENTS else "channels"


def _learn_group(
    kind: str,
    space: str,
    info: mne.Info,
    picks: np.ndarray,
    segments: list[np.ndarray],
    noise: Any,
    factor: int,
) -> Group:
    names, sfreq = [info.ch_names[pick] for pick in picks], float(info["sfreq"])
    types = np.array(info.get_channel_types(picks))
    length = spectrum_length(sfreq, factor)
    state, rows = _state(info, names), spread(np.arange(len(picks)), _N_PROBES)
    seen = Spectra.of([x[rows] for x in segments], sfreq, length)
    line_freq, cutoff = seen.mains(info["line_freq"]), _cutoff(seen, info)
    band = sensors.Band(sfreq, cutoff, seen.harmonics(line_freq)[0])

    directions = data_span(segments, info, names, types)
    covariance, n_samples = band.covariance(segments)
    scales = sensors.noise_scales(covariance, n_samples, types, directions.shape[1])
    span = np.linalg.qr(directions / scales[:, None])[0]
    covariance /= np.outer(scales, scales)
    sizes = np.median([x.std(axis=1) for x in segments], axis=0)
    for segment in segments:
        segment /= scales[:, None]
    steps = Steps.of(segments, span)
    if sum(len(steps.remove_jumps(segment)) for segment in segments):
        covariance = band.covariance(segments)[0]
    room = None
    if noise is not None:
        own = _matched(noise, names, sfreq, state, "the noise recording")
        room = [x / scales[:, None] for x in _sample(noise, own, "The noise recording")]

    fields, cleaner = None, np.eye(len(picks))
    if space == "sss":
        fields = Fields.of(helmet_fields(info, picks, scales), span)
        if room is not None:
            fields = _with_room(fields, band.covariance(room)[0])
        fields = fields.matched(covariance)
        cleaner = fields.find(covariance, n_samples).cleaner()
    if space == "channels":  # the span keeps an average reference, or any projection
        unmixing, mixing = cleaner, span @ span.T
    else:
        slow, n_slow = band.slow_covariance(segments)
        slow = cleaner @ slow @ cleaner.T
        basis = span if fields is None else sensors.inner_basis(fields, slow, n_slow)
        mixing = sensors.principal(basis, slow)
        unmixing = mixing.T

    into = unmixing @ cleaner
    spectra = Spectra.of([into @ x for x in segments], sfreq, length)
    lines, recorded = spectra.harmonics(line_freq)[0], None
    broad = spectra.broadband(lines)
    if room is not None:
        if fields is not None:  # it has the interference of its own day
            into = into @ fields.find(*band.covariance(room)).cleaner()
        recorded = Spectra.of([into @ x for x in room], sfreq, length)
        recorded = recorded.broadband(recorded.harmonics(line_freq)[0])
        recorded = recorded.no_louder_than(broad, cutoff)
        white = recorded.floor(cutoff)
    elif fields is not None:  # the last moments hold sensor noise alone
        last = fields.moments[:, -_N_PROBES:].T @ cleaner
        probes = Spectra.of([last @ x for x in segments], sfreq, length)
        level = np.median(probes.broadband(lines).middle(cutoff))
        white = np.minimum(level * (into**2).sum(axis=1), broad.middle(cutoff))
    else:
        white = broad.floor(cutoff)
        if space == "components":  # what only some of them have is not the sensors'
            white = np.minimum(white, 2 * np.median(white))
    models = fit_models(spectra, lines, white, recorded, factor)
    return Group(
        *(kind, space, names, state, scales, sizes, band, steps, fields, covariance),
        *(n_samples, unmixing, mixing, line_freq, *models),
    )


def _sample(inst: Any, picks: np.ndarray, name: str) -> list[np.ndarray]:
    """Read good stretches, spread evenly, each without its mean."""
    sfreq = inst.info["sfreq"]
    wanted = np.clip(_FITTED_VALUES / len(picks), *sfreq * np.array(_FITTED_SECONDS))
    if isinstance(inst, mne.BaseEpochs):
        trials = inst.get_data(picks)
        chosen = spread(np.arange(len(trials)), int(wanted // len(inst.times)) + 1)
        segments = list(trials[chosen]) if len(trials) else []
    else:
        pieces = []
        for start, stop in good_spans(inst):
            count = max(int((stop - start) / sfreq / _PIECE_SECONDS), 1)
            edges = np.linspace(start, stop, count + 1).astype(int).tolist()
            pieces += [p for p in pairwise(edges) if p[1] - p[0] >= _FEWEST_SAMPLES]
        if pieces:
            count = int(np.ceil(wanted / np.diff(pieces).mean()))
            pieces = [pieces[i] for i in spread(np.arange(len(pieces)), count)]
        segments = [inst.get_data(picks, *piece) for piece in pieces]
    if not segments or segments[0].shape[1] < _FEWEST_SAMPLES:
        raise ValueError(
            f"{name} is too short, or is all marked as bad: it needs a good stretch of "
            f"{_FEWEST_SAMPLES} samples or more."
        )
    for segment in segments:
        check_finite(segment, [inst.ch_names[pick] for pick in picks])
        segment -= segment.mean(axis=1, keepdims=True)
    return segments


def _cutoff(spectra: Spectra, info: mne.Info) -> float:
    """Give the top of the passband, whether or not the header knows of the filter."""
    shapes = spectra.power / (spectra.power.mean(axis=1, keepdims=True) + 1e-300)
    smooth = uniform_filter1d(np.median(shapes, axis=0), 9)
    return float(min(find_cutoff(spectra.freqs, smooth), info["lowpass"] or np.inf))


def data_span(
    segments: list[np.ndarray], info: mne.Info, names: list[str], types: np.ndarray
) -> np.ndarray:
    """Give directions that span the data, and that the active projectors pass."""
    stride = max(sum(x.shape[1] for x in segments) // _SPAN_SAMPLES, 1)
    projector = ssp_projector([p for p in info["projs"] if p["active"]], names)
    some = projector @ np.hstack([x[:, ::stride] for x in segments])
    return fit_sphering(some, types.tolist()).inverse


def _with_room(fields: Fields, covariance: np.ndarray) -> Fields:
    """Add an empty room's strongest fields to the outer ones, as in eSSS."""
    powers, axes = np.linalg.eigh(fields.moments.T @ covariance @ fields.moments)
    loud = np.flatnonzero(powers > _ROOM_EXCESS * np.median(powers))[-_MOST_ROOM:]
    outer = orth(np.hstack([fields.outer, fields.moments @ axes[:, loud]]), 1e-6)
    return replace(fields, outer=outer)


def _state(info: mne.Info, names: list[str]) -> str:
    own = set(names)
    active = [
        p for p in info["projs"] if p["active"] and own & {*p["data"]["col_names"]}
    ]
    said = sorted(p["desc"] for p in active)
    if info.compensation_grade and "mag" in info.get_channel_types(names):
        said.append(f"compensation grade {info.compensation_grade}")
    return ", ".join(said) or "no projector"


def _matched(
    inst: Any, names: list[str], sfreq: float, state: str, name: str
) -> np.ndarray:
    if not np.isclose(inst.info["sfreq"], sfreq):
        raise ValueError(
            f"The model is for data at {sfreq:g} Hz, but {name} is at "
            f"{inst.info['sfreq']:g} Hz. Resample them to the same rate."
        )
    picks = match_channels(inst.info, names)
    if (own := _state(inst.info, names)) != state:
        raise ValueError(
            f"The model is for data under {state}, but {name} is under {own}. Apply "
            "the same projectors and compensation to both."
        )
    return picks
