"""Heartbeats, and the pulse artifact that they cause in a static magnetic field."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy.signal import lfilter

from ..numerics.filters import band_pass
from .eeg import scalp_channels
from .motion import humming, nodding, shaking

_RATE = 500.0  # Hz; single beats are computed on this grid
_TIMES = np.arange(0, 1.6, 1 / _RATE)
_BREATH = 0.26  # Hz
_N_ARTERIES = 8


def simulate_beats(
    duration: float,
    heart_rate: float = 65.0,
    arrhythmia: float = 0.05,
    ectopic: float = 0.0,
    random_state: Any = None,
) -> np.ndarray:
    """Simulate the times of R peaks.

    Parameters
    ----------
    duration : float
        The length of the recording in seconds.
    heart_rate : float
        Mean beats a minute.
    arrhythmia : float
        How far breathing swings the interval, as a fraction of its mean.
    ectopic : float
        The fraction of beats that come early and are followed by a pause.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    array, shape (n_beats,)
        Times in seconds.
    """
    rng = np.random.default_rng(random_state)
    period, wander = 60 / heart_rate, 0.0
    beats = [rng.uniform(0, period)]
    while beats[-1] < duration:
        wander = 0.9 * wander + 0.015 * rng.standard_normal()
        breath = arrhythmia * np.sin(2 * np.pi * _BREATH * beats[-1])
        beats.append(beats[-1] + period * (1 + breath + wander))
    times = np.array(beats[:-1])
    early = np.flatnonzero(rng.random(len(times)) < ectopic)
    early = early[(np.diff(early, prepend=0) > 1)]
    times[early] -= 0.35 * (times[early] - times[early - 1])
    return times


def add_pulse(
    raw: mne.io.BaseRaw,
    beats: Any = None,
    ratio_db: float = 12.0,
    variability: float = 1.0,
    drift: float = 0.15,
    movements: Any = (),
    n_loops: int = 0,
    random_state: Any = None,
    *,
    nods: Any = (),
    nod_db: float = 23.0,
    vibration_db: float | None = None,
    scanning: tuple[float, float] = (0.0, np.inf),
    pump_db: float | None = None,
) -> mne.io.BaseRaw:
    """Add a pulse artifact to the EEG channels of a copy of a recording.

    Three mechanisms add up. The recoil of each heartbeat rocks the head, a damped
    oscillator about three axes, and the wire loops cut the field. Blood flowing
    across the field makes a Hall voltage between left and right. The pressure wave
    travels along scalp arteries and moves the electrodes near them. Every beat has
    its own delay, size and shape in each, and all patterns drift. Movements and
    vibration turn the head about the same axes as the recoil does.

    Parameters
    ----------
    raw : Raw
        The clean recording.
    beats : array | None
        R peaks in seconds on ``raw.times``; by default from :func:`simulate_beats`.
    ratio_db : float
        The artifact's power over the EEG's above 1 Hz, in the median channel.
    variability : float
        Scales how much beats differ. At 1, sizes differ by about 15%, delays by
        10 ms and the head's resonances by 4%.
    drift : float
        How far the patterns wander in two minutes, as a fraction of their size.
    movements : array
        Times at which the head shifts and the patterns change at once, by 30%.
    n_loops : int
        How many carbon-wire loops (``CWL1``, ...) to add. They sense the motion only.
    random_state : int | numpy.random.Generator | None
        The seed.
    nods : array
        Times of head movements, which last about a second.
    nod_db : float
        Their power at their height, over the EEG's above 1 Hz, in the median channel.
    vibration_db : float | None
        The power of the scanner's broadband vibration, over the EEG's above 30 Hz.
        A real recording has 13 dB. ``None`` adds none.
    scanning : tuple of float
        The seconds between which that vibration lasts.
    pump_db : float | None
        The same for the narrow lines of the helium pump and the fan, which never stop.

    Returns
    -------
    Raw
        The new recording.
    """
    rng = np.random.default_rng(random_state)
    raw = raw.copy().load_data()
    sfreq = raw.info["sfreq"]
    if beats is None:
        beats = simulate_beats(raw.n_times / sfreq, random_state=rng)
    beats = np.asarray(beats, dtype=float)
    picks, places = scalp_channels(raw.info, rng)
    heart = _Heart(beats, raw.times, variability, rng)

    rocking = _rocking(heart)
    mechanisms = [
        (1.0, _loop_areas(places, rng), rocking),
        (0.3, _hall_patterns(places), _flow(heart)),
        (0.25, *_scalp(places, heart)),
    ]
    artifact = np.zeros((len(picks), raw.n_times))
    for weight, patterns, sources in mechanisms:
        part = _mix(patterns, sources, raw.times, drift, movements, rng)
        artifact += weight * part / part.std()

    eeg = raw.get_data(picks)
    fast = mne.filter.filter_data(eeg, sfreq, 1.0, None, verbose="error")
    gain = 10 ** (ratio_db / 20) * np.median(fast.std(axis=1) / artifact.std(axis=1))
    sensors = rng.standard_normal((n_loops, 3))
    loops = sensors @ rocking
    if n_loops:
        loops = gain * (loops / loops.std() + 0.005 * rng.standard_normal(loops.shape))
    maps, times = np.r_[mechanisms[0][1], sensors], raw.times
    total = np.r_[eeg + gain * artifact, loops]
    if len(nods):
        size = 10 ** (nod_db / 20) * np.median(fast.std(axis=1))
        total += size * nodding(maps, times, nods, rng)
    during = (times >= scanning[0]) & (times <= scanning[1])
    for level, make, on in ((vibration_db, shaking, during), (pump_db, humming, True)):
        if level is not None:
            gamma = band_pass(eeg, sfreq, 30.0, 100.0).std(axis=1)
            field = make(maps, times, rng)
            ratios = gamma / field[: len(picks)].std(axis=1)
            total += 10 ** (level / 20) * np.median(ratios) * field * on
    raw[picks, :], loops = np.split(total, [len(picks)])
    if n_loops:
        info = mne.create_info([f"CWL{i + 1}" for i in range(n_loops)], sfreq, "misc")
        extra = mne.io.RawArray(loops, info, raw.first_samp, verbose="error")
        raw.add_channels([extra], force_update_info=True)
    return raw


@dataclass
class _Heart:
    """What all mechanisms share: each beat's start and its stroke volume."""

    beats: np.ndarray
    times: np.ndarray
    variability: float
    rng: np.random.Generator

    def __post_init__(self) -> None:
        intervals = np.diff(self.beats, prepend=2 * self.beats[0] - self.beats[1])
        filling = np.clip(intervals / np.median(intervals), 0.5, 1.5) ** 0.5
        breath = self.variability * np.sin(2 * np.pi * _BREATH * self.beats + 1)
        self.sizes = filling * (1 + 0.1 * breath) * (1 + self.vary(0.08)[:, 0])
        self.starts = self.beats + 0.008 * breath + self.vary(0.008)[:, 0]

    def vary(self, spread: float) -> np.ndarray:
        """Draw one deviation a beat, as a column."""
        draws = self.rng.standard_normal((len(self.beats), 1))
        return self.variability * spread * draws

    def lobe(self, centre: float, width: float) -> np.ndarray:
        """Give a bump for each beat, with its own height, place and width."""
        centres, widths = centre + self.vary(0.004), width * np.exp(self.vary(0.06))
        return (1 + self.vary(0.1)) * np.exp(-0.5 * ((_TIMES - centres) / widths) ** 2)

    def train(self, shapes: np.ndarray) -> np.ndarray:
        """Add up one waveform a beat, on the recording's samples."""
        out = np.zeros(len(self.times))
        fade = np.clip((_TIMES[-1] - _TIMES) / 0.3, 0, 1)
        for start, size, shape in zip(self.starts, self.sizes, shapes, strict=True):
            span = slice(*np.searchsorted(self.times, [start, start + _TIMES[-1]]))
            out[span] += size * np.interp(
                self.times[span] - start, _TIMES, shape * fade
            )
        return out - out.mean()


def _rocking(heart: _Heart) -> np.ndarray:
    """Give the head's angular velocity in pitch, roll and yaw."""
    rng, sources = heart.rng, []
    for weight in (1.0, 0.6, 0.35):
        # The I, J and K waves of the body's recoil.
        onset = rng.uniform(0.15, 0.21)
        torque = sum(
            sign * rng.uniform(0.6, 1.2) * heart.lobe(onset + lag, width)
            for sign, lag, width in ((-1, 0, 0.02), (1, 0.08, 0.025), (-1, 0.17, 0.035))
        )
        resonance = 2 * np.pi * rng.uniform(3.0, 8.5) * np.exp(heart.vary(0.04)[:, 0])
        poles = np.exp((-rng.uniform(0.15, 0.3) + 1j) * resonance / _RATE)
        speed = [
            lfilter([1, -1], np.poly([pole, pole.conjugate()]).real, push)
            for pole, push in zip(poles, np.asarray(torque), strict=True)
        ]
        source = heart.train(np.array(speed))
        sources.append(weight * source / source.std())
    return np.array(sources)


def _flow(heart: _Heart) -> np.ndarray:
    """Give the speed of blood on each side: systole, then the dicrotic wave."""
    waves = (heart.lobe(0.24, 0.05) + 0.4 * heart.lobe(0.5, 0.08) for _ in range(2))
    return np.array([heart.train(wave) for wave in waves])


def _scalp(places: np.ndarray, heart: _Heart) -> tuple[np.ndarray, np.ndarray]:
    """Give the patterns and speeds of electrodes that ride on scalp arteries."""
    rng = heart.rng
    sites = rng.standard_normal((_N_ARTERIES, 3)) * [1.6, 1.0, 0.6]  # mostly temporal
    sites[:, 2] = np.abs(sites[:, 2])
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    nearness = np.exp((places @ sites.T - 1) / 0.06)
    patterns = nearness * rng.normal(1, 0.7, nearness.shape)
    sources = []
    for height in sites[:, 2]:
        arrival = 0.25 + 0.08 * height
        swelling = heart.lobe(arrival, 0.035) + 0.5 * heart.lobe(arrival + 0.2, 0.06)
        sources.append(heart.train(np.gradient(swelling, axis=1)))
    return patterns, np.array(sources)


def _loop_areas(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each lead's change of flux with rotation about each axis.

    A lead runs over the scalp to the vertex, and encloses a little more area by
    chance. A head is never quite in line with the field, so yaw counts too.
    """
    areas = np.cross(places, [0, 0, 1]) + 0.25 * rng.standard_normal(places.shape)
    flux = np.cross(areas, [0.1, 0.3, 1.0])
    flux[:, 2] += 0.3 * places[:, 1] * places[:, 0]  # the field's own curvature
    return flux / np.sqrt((flux**2).mean(axis=0))


def _hall_patterns(places: np.ndarray) -> np.ndarray:
    """Give the potentials of a left-right dipole in each carotid artery."""
    apart = places[:, None] - np.array([[-0.35, 0.2, -0.7], [0.35, 0.2, -0.7]])
    return apart[..., 0] / np.linalg.norm(apart, axis=-1) ** 3


def _mix(
    patterns: np.ndarray,
    sources: np.ndarray,
    times: np.ndarray,
    drift: float,
    movements: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """Project sources through patterns that wander, and jump at each movement."""

    def change(size: float) -> np.ndarray:
        turn = rng.standard_normal((len(sources),) * 2) / np.sqrt(len(sources))
        own = patterns * rng.standard_normal(patterns.shape)
        return size * (0.8 * patterns @ turn + 0.6 * own)

    out = patterns @ sources
    for period in (310.0, 730.0):
        wander = np.sin(2 * np.pi * times / period + rng.uniform(0, 2 * np.pi))
        out += change(0.7 * drift) @ (sources * wander)
    for moment in movements:
        out += change(0.3) @ (sources * np.clip(times - moment, 0, 1))
    return out
