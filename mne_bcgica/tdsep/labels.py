"""Name the components of a decomposition: drift, mains, cardiac, ocular or alpha."""

import mne
import numpy as np
from scipy.stats import kurtosis

from ..core.channels import frontal_channels, pick_channels
from ..core.data import Inst, kind_of
from ..core.parts import good_segments
from ..numerics.filters import band_pass
from .signatures import SPIKY, Spectra, beats_like_a_heart

LABELS = ("drift", "mains", "cardiac", "ocular", "alpha", "other")

_DRIFT_SHARE = 0.85
_EVOKED_SHARE = 0.2  # a slow component that repeats from trial to trial is a response
_QRS_BAND = (5.0, 35.0)
_BLINK_BAND = (1.0, 10.0)
_BLINK_SECONDS = 5.0  # in less, any slow wave looks like a spike
_LIKE_REFERENCE = 0.6  # correlation with an ECG or EOG channel
_SMALLEST_SHARE = 0.03  # of a component's power, in the band that names it


def label_components(
    inst: Inst,
    info: mne.Info,
    sources: list[np.ndarray],
    patterns: np.ndarray,
    spectra: Spectra,
    mains: np.ndarray,
) -> dict[str, list[int]]:
    """Give the components of each label; each gets the first label that fits.

    ``sources`` are the good segments of ``inst``, unmixed. ``patterns`` are on the
    channels of ``info``, in comparable units, and ``mains`` flags what is mains.
    """
    drift = spectra.drift_share() >= _DRIFT_SHARE
    if kind_of(inst) == "Epochs" and len(sources) > 1:
        repeated = np.mean(sources, axis=0).var(axis=1)
        drift &= repeated < _EVOKED_SHARE + 3 / len(sources)
    fits = {
        "mains": mains & ~drift,
        "cardiac": _cardiac(inst, sources, spectra),
        "ocular": _ocular(inst, sources, spectra, _frontal(info, patterns)),
        "drift": drift,
        "alpha": spectra.has_alpha(),
        "other": np.ones(len(mains), dtype=bool),
    }
    first = np.array(list(fits))[np.argmax(list(fits.values()), axis=0)]
    return {label: np.flatnonzero(first == label).tolist() for label in LABELS}


def _cardiac(inst: Inst, sources: list[np.ndarray], spectra: Spectra) -> np.ndarray:
    fast = [band_pass(x, spectra.sfreq, *_QRS_BAND, pad="odd") for x in sources]
    beating = [
        beats_like_a_heart([segment[index] for segment in fast], spectra.sfreq)
        for index in range(len(spectra.shares))
    ]
    found = np.array(beating) | _like_reference(inst, "ecg", fast, _QRS_BAND)
    return found & (spectra.share(*_QRS_BAND) > 0.2)


def _ocular(
    inst: Inst, sources: list[np.ndarray], spectra: Spectra, frontal: np.ndarray
) -> np.ndarray:
    slow = [band_pass(x, spectra.sfreq, *_BLINK_BAND, pad="odd") for x in sources]
    blinks = frontal & (kurtosis(np.hstack(slow), axis=1) > SPIKY)
    blinks &= spectra.seconds >= _BLINK_SECONDS
    found = blinks | _like_reference(inst, "eog", slow, _BLINK_BAND)
    mostly_slow = spectra.share(0, 6) > 0.6
    return found & mostly_slow & (spectra.share(*_BLINK_BAND) > _SMALLEST_SHARE)


def _like_reference(
    inst: Inst, role: str, filtered: list[np.ndarray], band: tuple[float, float]
) -> np.ndarray:
    """Flag the components that follow a live channel of the given role."""
    found = np.zeros(len(filtered[0]), dtype=bool)
    joined = np.hstack(filtered)
    for pick in pick_channels(inst.info, roles=[role]):
        if not np.isfinite(trace := inst.get_data([pick])).all() or not np.ptp(trace):
            continue
        sfreq, parts = inst.info["sfreq"], good_segments(inst, trace)
        reference = np.hstack([band_pass(x[0], sfreq, *band, pad="odd") for x in parts])
        norms = np.linalg.norm(joined, axis=1) * np.linalg.norm(reference)
        found |= np.abs(joined @ reference) > _LIKE_REFERENCE * norms
    return found


def _frontal(info: mne.Info, patterns: np.ndarray) -> np.ndarray:
    """Flag the patterns that peak above the eyes; all, if no channel can be placed."""
    near_eyes = frontal_channels(info)
    if near_eyes is None:
        return np.ones(patterns.shape[1], dtype=bool)
    return near_eyes[np.abs(patterns).argmax(axis=0)]
