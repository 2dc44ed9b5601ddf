"""The MEG phantom of Ikeda and Murata: a triangular current under interference."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from scipy.signal import sawtooth

from ..numerics.whitening import per_type

_FREQUENCY = 20.0  # Hz
_MOMENT = 50e-9  # A m at the peak
_N_ROOM_SOURCES = 3
_ROOM_DISTANCE = 3.0  # metres
_BASELINE = 0.0168  # metres between the loops of a planar gradiometer


def simulate_phantom(
    info: mne.Info | None = None,
    n_trials: int = 1,
    duration: float = 2.0,
    position: Sequence[float] = (0.0, 0.02, 0.06),
    interference: float = 10.0,
    sensor_noise: float = 1.0,
    line_freq: float = 60.0,
    random_state: Any = None,
) -> tuple[mne.EpochsArray, mne.Dipole]:
    """Simulate a dipole with a 20 Hz triangular current in a sphere, unfiltered.

    The sphere lies at the centre of the helmet, which is the origin of the head
    coordinates: fit with ``mne.make_sphere_model((0, 0, 0), None)``. Drift, mains and
    1/f room noise come from magnetic dipoles three metres away.

    Parameters
    ----------
    info : mne.Info | None
        The MEG sensors and the sampling rate; by default MNE's 306-channel Neuromag
        array at 1000 Hz.
    n_trials : int
        The number of trials. The current is the same in all; the noise is not.
    duration : float
        The length of a trial in seconds.
    position : array-like, shape (3,)
        The dipole's place in metres from the centre. It points along the surface.
    interference : float
        The RMS of each of drift, mains and room noise, over that of the dipole's field.
    sensor_noise : float
        The RMS of the white sensor noise, over that of the dipole's field.
    line_freq : float
        The mains frequency in Hz.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    epochs : mne.EpochsArray
        The trials.
    dipole : mne.Dipole
        The truth at each time; ``dipole.amplitude`` is the signed current.
    """
    rng = np.random.default_rng(random_state)
    info = _centred(info or mne.channels.read_meg_canonical_info("neuromag"))
    info["line_freq"] = line_freq
    times = np.arange(round(duration * info["sfreq"])) / info["sfreq"]
    if n_trials < 1 or len(times) < 2:
        raise ValueError("n_trials and duration must be positive.")
    current = _MOMENT * sawtooth(2 * np.pi * _FREQUENCY * times, 0.5)
    place = np.asarray(position, dtype=float)
    direction = np.linalg.svd(place[None])[2][1]  # a radial dipole would be silent
    signal = np.outer(_dipole_field(info, place, direction), current)

    phases = 2 * np.pi * (line_freq * times + rng.random((n_trials, 1, 1)))
    noises = [
        _coloured((n_trials, 1), times, lambda f: 1 / (0.01 + f**2), rng),
        np.concatenate([np.cos(phases), np.sin(phases)], axis=1),
        _coloured((n_trials, _N_ROOM_SOURCES), times, lambda f: (1 + f) ** -0.5, rng),
    ]
    types = info.get_channel_types()

    def sized(noise: np.ndarray) -> np.ndarray:
        """Scale noise to the signal's RMS on each type of sensor."""
        wanted, own = (signal**2).mean(axis=1), (noise**2).mean(axis=(0, 2))
        powers = [per_type(power, types, pool=np.mean) for power in (wanted, own)]
        return noise * np.sqrt(np.divide(*powers))[:, None]

    white = rng.standard_normal((n_trials, *signal.shape))
    data = signal + sensor_noise * sized(white)
    for sources in noises:
        field = _far_fields(info, sources.shape[1], rng) @ sources
        data += interference * sized(field)

    everywhen = (len(times), 1)
    dipole = mne.Dipole(
        times,
        np.tile(place, everywhen),
        current,
        np.tile(direction, everywhen),
        np.full(len(times), 100.0),
    )
    return mne.EpochsArray(data, info, verbose="error"), dipole


def _centred(info: mne.Info) -> mne.Info:
    """Keep the MEG sensors, and put the origin at the centre of their sphere."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    if len(picks) < 4:
        raise ValueError("The phantom needs an info with four MEG sensors or more.")
    info = mne.pick_info(info, picks, verbose="error")
    info["projs"].clear()
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    design = np.column_stack([2 * places, np.ones(len(places))])
    shift = np.eye(4)
    shift[:3, 3] = -np.linalg.lstsq(design, np.sum(places**2, axis=1))[0][:3]
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", shift)
    return info


def _dipole_field(
    info: mne.Info, place: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    dipole = mne.Dipole([0.0], [place], [1.0], [direction], [100.0])
    sphere = mne.make_sphere_model((0.0, 0.0, 0.0), None, verbose="error")
    forward, _ = mne.make_forward_dipole(dipole, sphere, info, verbose="error")
    return forward["sol"]["data"][:, 0].astype(float)


def _far_fields(info: mne.Info, count: int, rng: np.random.Generator) -> np.ndarray:
    """Give the patterns of magnetic dipoles out in the room."""
    loc = np.array([channel["loc"] for channel in info["chs"]])
    centres, steps, normals = loc[:, :3], _BASELINE / 2 * loc[:, 3:6], loc[:, 9:]
    sources, moments = rng.standard_normal((2, count, 3))
    sources *= _ROOM_DISTANCE / np.linalg.norm(sources, axis=1, keepdims=True)

    def flux(points: np.ndarray) -> np.ndarray:
        apart = points[:, None] - sources
        distance = np.linalg.norm(apart, axis=-1, keepdims=True)
        along = np.sum(apart * moments, axis=-1, keepdims=True)
        field = 3 * apart * along / distance**5 - moments / distance**3
        return np.sum(field * normals[:, None], axis=-1)

    planar = np.array(info.get_channel_types())[:, None] == "grad"
    slope = (flux(centres + steps) - flux(centres - steps)) / _BASELINE
    return np.where(planar, slope, flux(centres))


def _coloured(
    shape: tuple[int, int], times: np.ndarray, amplitude: Any, rng: np.random.Generator
) -> np.ndarray:
    length = 4 * len(times)  # cut from a longer stretch, so that it is not periodic
    freqs = np.fft.rfftfreq(length, times[1])
    white = rng.standard_normal((*shape, len(freqs), 2)) @ [1, 1j]
    noise = np.fft.irfft(white * amplitude(freqs), length)[..., : len(times)]
    return noise - noise.mean(axis=-1, keepdims=True)
