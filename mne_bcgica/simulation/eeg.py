"""Resting EEG from dipoles in a spherical head."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..core.channels import pick_channels, with_positions
from ..core.mne_versions import standard_montage

_CAP = (
    "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz Oz FC1 FC2 CP1 CP2 "
    "FC5 FC6 CP5 CP6 TP9 TP10 POz"
)
_CENTRE = np.array([0.0, 0.015, 0.045])  # of the head, in metres
_N_DIPOLES = 150


def simulate_eeg(
    duration: float = 60.0,
    sfreq: float = 250.0,
    ch_names: Sequence[str] | None = None,
    random_state: Any = None,
) -> mne.io.RawArray:
    """Simulate resting EEG: a 1/f background, waxing alpha and sensor noise.

    Parameters
    ----------
    duration : float
        The length in seconds.
    sfreq : float
        The sampling rate in Hz.
    ch_names : list of str | None
        Names from the 10-05 system; by default a 31-channel MR cap.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    mne.io.RawArray
        EEG of about 15 µV RMS, with electrode positions.
    """
    rng = np.random.default_rng(random_state)
    info = mne.create_info(list(ch_names or _CAP.split()), sfreq, "eeg")
    info.set_montage(standard_montage(), verbose="error")
    data = _background(info, sfreq, round(duration * sfreq), rng)
    return mne.io.RawArray(data, info, verbose="error")


def _background(
    info: mne.Info, sfreq: float, n_times: int, rng: np.random.Generator
) -> np.ndarray:
    """Give resting EEG, in volts, at the electrode positions of ``info``."""
    gain, depth = cortical_patterns(info, rng)
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    band = freqs[freqs < 120]

    def noise(patterns: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        white = rng.standard_normal((patterns.shape[1], len(band), 2)) @ [1, 1j]
        data = np.fft.irfft(patterns @ white * amplitude, n_times)
        return data / data.std()

    pink = band / (band**2 + 0.3**2) ** 0.75 / np.sqrt(1 + (band / 35) ** 4)
    alpha = np.exp(-0.5 * ((band - rng.uniform(9, 11)) / 0.7) ** 2)
    data = 12e-6 * noise(gain, pink)
    data += 8e-6 * noise(gain[:, np.argsort(depth)[:6]], alpha)
    return data + 1.5e-6 * noise(np.eye(len(gain)), np.ones(len(band)))


def cortical_patterns(
    info: mne.Info, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns of random cortical dipoles, and how far forward each lies."""
    place, direction = rng.standard_normal((2, _N_DIPOLES, 3))
    place[:, 2] = np.abs(place[:, 2]) - 0.3
    place *= rng.uniform(0.045, 0.07, (_N_DIPOLES, 1)) / np.linalg.norm(
        place, axis=1, keepdims=True
    )
    # The potential of a dipole in a uniform medium: smooth enough for a background.
    electrodes = np.array([channel["loc"][:3] for channel in info["chs"]]) - _CENTRE
    apart = electrodes[:, None] - place
    distance = np.linalg.norm(apart, axis=-1)
    return (apart * direction).sum(axis=-1) / (distance + 0.02) ** 3, place[:, 1]


def scalp_channels(
    info: mne.Info, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the good EEG channels, and their directions from the head's centre.

    A channel with no position gets a random one.
    """
    if not len(picks := pick_channels(info, roles=("eeg",))):
        raise ValueError("The recording has no good EEG channel to add an artifact to.")
    info = mne.pick_info(info, picks)
    places = rng.standard_normal((len(picks), 3))
    places[:, 2] = np.abs(places[:, 2])
    for channel in (with_positions(info) or info)["chs"]:
        if np.nan_to_num(xyz := channel["loc"][:3]).any():
            places[info.ch_names.index(channel["ch_name"])] = xyz - _CENTRE
    return picks, places / np.linalg.norm(places, axis=1, keepdims=True)
