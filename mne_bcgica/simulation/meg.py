"""Continuous MEG: an ongoing brain, the room, a source near the head, the sensors."""

from collections.abc import Callable, Sequence
from typing import Any

import mne
import numpy as np
from scipy.fft import next_fast_len

from ..core.coils import bare_sensors, fit_sphere, magnetic_fields

_CENTRE = np.array([0.0, 0.0, 0.04])  # of the brain, in head coordinates
_CLEARANCE = 0.03  # metres from the brain to the nearest sensor, at the least
_BRAIN_RADIUS = 0.075
_BRAIN = 200e-15  # T: the RMS of its radial field at the sensors
_BRAIN_GRADIENT = 5e-12  # T/m: the same where there are only planar gradiometers
_SENSOR = {"mag": 3e-15, "grad": 3e-13}  # per root hertz
_RHYTHMS = (6.0, 10.0, 20.0, 40.0)  # Hz
_SOURCES_PER_RHYTHM = 25
_BURST_SECONDS = 0.3
_SPIKE_SECONDS = 0.005  # standard deviation; 12 ms wide at half its height
_SPIKE_MOMENT = 300e-9  # A m
_ROOM_DISTANCE = 3.0  # metres
_GAIN_ERROR = 0.002


def simulate_meg(
    duration: float = 60.0,
    info: mne.Info | None = None,
    *,
    n_sources: int = 200,
    bursts: float = 1.0,
    n_spikes: int = 0,
    room: float = 10.0,
    interferer: float = 0.0,
    position: Sequence[float] = (0.07, 0.06, -0.04),
    sensor_noise: float = 1.0,
    line_freq: float = 50.0,
    random_state: Any = None,
) -> tuple[mne.io.RawArray, mne.io.RawArray]:
    """Simulate unfiltered, continuous MEG, and the brain's part of it.

    The brain is current dipoles in a sphere at the helmet's centre: analyse it with
    ``mne.make_sphere_model((0, 0, 0.04), None)``. Its field is about 200 fT, and the
    sensors' gains are off by 0.2%.

    Parameters
    ----------
    duration : float
        The length in seconds.
    info : mne.Info | None
        The MEG sensors and the sampling rate; by default MNE's 306-channel Neuromag
        array at 1000 Hz.
    n_sources : int
        The number of brain sources. Their power falls with frequency, and one in 25
        adds a rhythm at 6, 10, 20 or 40 Hz.
    bursts : float
        The standard deviation of the logarithm of each rhythm's amplitude. With 0 the
        brain is stationary.
    n_spikes : int
        The number of evenly spaced spikes of 300 nA m from one more source. They are
        annotated as ``"spike"``.
    room : float
        The RMS of each of drift, mains and 1/f noise from three metres away, over that
        of the brain's field.
    interferer : float
        The RMS of the field of a magnetic dipole near the head, over that of the brain.
    position : array-like, shape (3,)
        That dipole's place in head coordinates, in metres; by default at the jaw.
    sensor_noise : float
        The white noise, in units of 3 fT/√Hz and 3 fT/cm/√Hz.
    line_freq : float
        The mains frequency in Hz.
    random_state : int | numpy.random.Generator | None
        The seed. Changing the sizes of the noise leaves the brain as it is.

    Returns
    -------
    raw : mne.io.RawArray
        The recording.
    truth : mne.io.RawArray
        The brain alone.
    """
    rng = np.random.default_rng(random_state)
    info = _helmet(info or mne.channels.read_meg_canonical_info("neuromag"))
    info["line_freq"], sfreq = line_freq, info["sfreq"]
    times = np.arange(round(duration * sfreq)) / sfreq
    if len(times) < 2 or n_sources < 1:
        raise ValueError("duration and n_sources must be positive.")
    types = np.array(info.get_channel_types())
    mags = types == ("mag" if "mag" in types else "grad")
    size = _BRAIN if "mag" in types else _BRAIN_GRADIENT

    def sized(fields: np.ndarray, factor: float) -> np.ndarray:
        """Scale the fields of sources of unit variance, taken together."""
        return fields * factor * size / np.sqrt((fields[mags] ** 2).sum(axis=1).mean())

    fields = _brain_fields(info, n_sources + 1, rng)
    brain = sized(fields[:, 1:], 1) @ _brain_courses(n_sources, times, bursts, rng)
    peaks = times[
        ((np.arange(n_spikes) + 0.5) * len(times) / max(n_spikes, 1)).astype(int)
    ]
    for peak in peaks:
        near = np.abs(times - peak) < 6 * _SPIKE_SECONDS
        wave = np.exp(-0.5 * ((times[near] - peak) / _SPIKE_SECONDS) ** 2)
        brain[:, near] += _SPIKE_MOMENT * np.outer(fields[:, 0], wave)

    harmonics = np.array([k for k in (1, 2, 3, 5) if k * line_freq < sfreq / 2])
    wander = 0.1 * _coloured(1, times, lambda f: 1 / (0.01 + f**2), rng)
    phases = np.outer(harmonics, 2 * np.pi * line_freq * times + wander)
    phases += rng.uniform(0, 2 * np.pi, (len(harmonics), 1))
    mains = np.array([(wave(phases).T / harmonics).sum(1) for wave in (np.cos, np.sin)])
    outside = []
    for courses in (
        _coloured(3, times, lambda f: 1 / (0.01 + f**2), rng),
        mains,
        _coloured(3, times, lambda f: (1 + f) ** -0.5, rng),
    ):
        places = rng.standard_normal((len(courses), 3))
        places *= _ROOM_DISTANCE / np.linalg.norm(places, axis=1, keepdims=True)
        outside.append((sized(_outside_fields(info, places, rng), room), courses))
    near = _outside_fields(info, np.array([position], float), rng)
    course = _coloured(1, times, lambda f: 1 / np.hypot(f, 10), rng)
    outside.append((sized(near, interferer), course))

    gains = 1 + _GAIN_ERROR * rng.standard_normal((len(types), 1))
    brain *= gains
    patterns, courses = zip(*outside, strict=True)
    data = gains * np.hstack(patterns) @ np.vstack(courses)
    for row, own, kind in zip(data, brain, types, strict=True):
        level = sensor_noise * _SENSOR[kind] * np.sqrt(sfreq / 2)
        row += own + level * rng.standard_normal(len(times))
    raw, truth = (mne.io.RawArray(x, info, verbose="error") for x in (data, brain))
    for each in (raw, truth):
        each.set_annotations(mne.Annotations(peaks, 0.0, "spike"))
    return raw, truth


def _outside_fields(
    info: mne.Info, places: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    fields = magnetic_fields(info, places)
    return np.sum(fields * rng.standard_normal(places.shape), axis=-1)


def _helmet(info: mne.Info) -> mne.Info:
    """Keep the MEG sensors, uncompensated, and put the head at their centre."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    if len(picks) < 4:
        raise ValueError("The simulation needs an info with four MEG sensors or more.")
    helmet = bare_sensors(info, picks)
    places = np.array([channel["loc"][:3] for channel in helmet["chs"]])
    shift = np.eye(4)
    shift[:3, 3] = _CENTRE - fit_sphere(places)[0]
    helmet["dev_head_t"] = mne.transforms.Transform("meg", "head", shift)
    return helmet


def _brain_fields(info: mne.Info, count: int, rng: np.random.Generator) -> np.ndarray:
    """Give the fields of tangential unit dipoles; the first is not deep."""
    sensors = [channel["loc"][:3] for channel in info["chs"]]
    sensors = mne.transforms.apply_trans(info["dev_head_t"], sensors) - _CENTRE
    radius = min(np.linalg.norm(sensors, axis=1).min() - _CLEARANCE, _BRAIN_RADIUS)
    towards = sensors[rng.integers(len(sensors), size=count)]
    towards += rng.normal(0, 0.02, towards.shape)
    depths = np.append(0.85, rng.uniform(0.55, 1, count - 1))
    places = towards * (radius * depths / np.linalg.norm(towards, axis=1))[:, None]
    moments = np.cross(places, rng.standard_normal(places.shape))
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    ones = np.ones(count)
    dipoles = mne.Dipole(np.arange(count), places + _CENTRE, ones, moments, ones)
    sphere = mne.make_sphere_model(_CENTRE, None, verbose="error")
    forward, _ = mne.make_forward_dipole(dipoles, sphere, info, verbose="error")
    return forward["sol"]["data"].astype(float)


def _brain_courses(
    count: int, times: np.ndarray, bursts: float, rng: np.random.Generator
) -> np.ndarray:
    """Give time courses whose variance is one on average."""

    def background(f: np.ndarray) -> np.ndarray:
        return ((1 + (f / 3) ** 2) ** 0.6 * (1 + (f / 60) ** 2)) ** -0.5

    courses = _coloured(count, times, background, rng)
    for i, course in enumerate(courses[::_SOURCES_PER_RHYTHM]):
        peak = _RHYTHMS[i % len(_RHYTHMS)]
        rhythm = _coloured(1, times, lambda f, p=peak: 1 / (1 + (f - p) ** 2 / 4), rng)
        slow = _coloured(1, times, lambda f: np.exp(-((f * _BURST_SECONDS) ** 2)), rng)
        rhythm *= np.exp(bursts * slow)
        course += 3 * rhythm[0] / rhythm.std()
    return courses / np.sqrt(np.vdot(courses, courses) / courses.size)


def _coloured(
    count: int, times: np.ndarray, amplitude: Callable, rng: np.random.Generator
) -> np.ndarray:
    """Give noise of unit variance, cut from a longer stretch that is periodic."""
    length = next_fast_len(len(times) * 5 // 4, real=True)
    gains = amplitude(np.fft.rfftfreq(length, times[1]))
    noise = np.empty((count, len(times)))
    for row in noise:
        white = rng.standard_normal(2 * len(gains)).view(complex)
        row[:] = np.fft.irfft(white * gains, length)[: len(times)]
        row -= row.mean()
        row /= row.std()
    return noise
