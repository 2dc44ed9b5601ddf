"""The voltage that an echo-planar sequence induces in the electrode leads."""

from typing import Any

import mne
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import butter, sosfilt

from ..core.channels import pick_channels
from ..core.data import make_annotations

_RASTER = 2e-5  # s; the grid that the gradients are drawn on
_RINGING = 0.25  # s that the amplifier is given to settle after a volume
_ECHO_SPACING = 6.4e-4  # s
_SHORTEST_SLICE = 0.03  # s; room for the pulses below and some echoes
_MOVEMENT_SECONDS = 0.4
_LEADS = ("eeg", "seeg", "ecog", "dbs", "ecg", "eog", "emg", "cwl")


def add_gradient(
    raw: mne.io.BaseRaw,
    tr: float = 2.0,
    *,
    n_slices: int = 33,
    gap: float = 0.0,
    start: float = 5.0,
    n_volumes: int | None = None,
    n_dummies: int = 2,
    amplitude: float = 1e-3,
    lowpass: float | None = None,
    clock_ppm: float = 0.0,
    drift: float = 0.01,
    n_movements: int = 2,
    movement: float = 0.02,
    marker: str | None = "Response/R128",
    random_state: Any = None,
) -> mne.io.BaseRaw:
    """Add the gradient artifact of an fMRI run to a copy of a recording.

    Each lead picks up its own mixture of the rates of change of the three gradients,
    which passes the amplifier's low-pass filter and is sampled on the amplifier's
    clock. Drift and head movements change the mixture.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording. EEG, ECG, EOG, EMG and carbon-wire loops get the artifact.
    tr : float
        The time from one volume to the next, in seconds on the scanner's clock.
    n_slices : int
        Slices in a volume.
    gap : float
        Seconds of silence at the end of each volume, as in sparse scanning.
    start : float
        When the first volume begins, in seconds on ``raw.times``.
    n_volumes : int | None
        How many volumes, dummies included. By default as many as end a second or
        more before the recording does. Those that do not fit are cut off.
    n_dummies : int
        How many volumes at the start have no marker.
    amplitude : float
        The root mean square of the artifact in a typical channel, in volts.
    lowpass : float | None
        The corner of the amplifier's fifth-order filter, in Hz. By default 250 Hz,
        or a quarter of the sampling rate if that is less. What passes it above half
        the sampling rate is aliased.
    clock_ppm : float
        How much faster the amplifier's clock runs, in parts per million; 0 is an
        amplifier locked to the scanner.
    drift : float
        The size of slow changes in the artifact, as a fraction of it.
    n_movements : int
        How many times the head moves to a new position.
    movement : float
        How much a movement changes the artifact, as a fraction of it.
    marker : str | None
        The annotation put on the first sample of each volume, or ``None``.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    mne.io.Raw
        A new recording.
    """
    if n_slices < 1 or gap < 0 or (tr - gap) / n_slices < _SHORTEST_SLICE:
        raise ValueError(
            f"{n_slices} slices do not fit in tr={tr:g} s with gap={gap:g} s: each "
            f"needs {_SHORTEST_SLICE:g} s. Use fewer slices or a longer tr."
        )
    rng = np.random.default_rng(random_state)
    raw = raw.copy().load_data(verbose="error")
    sfreq, times = raw.info["sfreq"], raw.times
    stretch = 1 + clock_ppm * 1e-6
    if n_volumes is None:
        n_volumes = int((times[-1] - 1 - start) / (tr * stretch))
    onsets = start + tr * stretch * np.arange(n_volumes)
    if not len(onsets) or start >= times[-1]:
        raise ValueError(
            f"No volume fits in a recording of {times[-1]:.1f} s with start={start:g} "
            "s. Use a longer recording or an earlier start."
        )

    volume = _volume(tr - gap, n_slices, lowpass or min(250.0, sfreq / 4), rng)
    induced = np.zeros((3, len(times)))
    for onset in onsets:
        span = slice(*np.searchsorted(times, [onset, onset + volume.x[-1]]))
        induced[:, span] += volume((times[span] - onset) / stretch)

    courses = _head_courses(times, (start, onsets[-1] + tr), n_movements, rng)
    sizes = np.r_[1.0, drift, drift, np.full(n_movements, movement)]
    info = raw.info.copy()
    info["bads"] = []
    for pick in pick_channels(info, roles=_LEADS):
        loops = amplitude * sizes * rng.standard_normal((3, len(sizes))) / np.sqrt(3)
        raw[pick, :] = raw.get_data([pick]) + (loops @ courses * induced).sum(axis=0)

    if marker is not None:
        marked = np.ceil(onsets[n_dummies:] * sfreq - 1e-6) / sfreq
        marked = marked[(marked >= 0) & (marked <= times[-1])]
        new = make_annotations(raw, marked, 0.0, marker)
        raw.annotations.append(new.onset, new.duration, new.description)
    return raw


def _head_courses(
    times: np.ndarray,
    scan: tuple[float, float],
    n_movements: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give a constant, two slow drifts, and a smooth step for each movement."""
    through = np.clip((times - scan[0]) / (scan[1] - scan[0]), 0, 1)
    wander = np.sin(2 * np.pi * (times / rng.uniform(60, 120) + rng.uniform()))
    moments = rng.uniform(*scan, (n_movements, 1))
    steps = np.clip((times - moments) / _MOVEMENT_SECONDS, 0, 1)
    steps = np.sin(steps * np.pi / 2) ** 2
    return np.vstack([np.ones(len(times)), 2 * through - 1, wander / 2, steps])


def _volume(
    duration: float, n_slices: int, lowpass: float, rng: np.random.Generator
) -> CubicSpline:
    """Give each axis's voltage over one volume, at unit RMS, as a function of time."""
    times = np.arange(0, duration + _RINGING, _RASTER)
    length = duration / n_slices
    number, within = np.divmod(times, length)
    gradients = _slice_gradients(within, length) * (number < n_slices)
    # Spoilers and eddy currents make each slice differ a little from the next.
    gradients *= 1 + 0.01 * rng.standard_normal((3, n_slices + 1)).take(
        number.astype(int), axis=1, mode="clip"
    )
    amplifier = butter(5, lowpass, fs=1 / _RASTER, output="sos")
    voltage = sosfilt(amplifier, np.diff(gradients, prepend=0))
    voltage /= voltage[:, times < duration].std(axis=1, keepdims=True)
    return CubicSpline(times, voltage, axis=1)


def _slice_gradients(times: np.ndarray, length: float) -> np.ndarray:
    """Give the read, phase and slice gradients, in mT/m, at times within a slice."""

    def lobe(start: float, duration: float, height: float) -> np.ndarray:
        corners = start + np.array([0, 3e-4, duration - 3e-4, duration])
        return np.interp(times, corners, [0, height, height, 0])

    first_echo = 0.013
    n_echoes = 2 * int((length - first_echo - 0.006) / _ECHO_SPACING / 2)
    echo = (times - first_echo) / _ECHO_SPACING
    reading = (echo >= 0) & (echo < n_echoes)
    zigzag = 2 / np.pi * np.arcsin(np.sin(np.pi * echo))
    spoiler = lobe(length - 0.005, 0.003, 1.0)
    read = 22 * np.clip(2.5 * zigzag, -1, 1) * reading + lobe(0.0115, 0.0012, -8)
    phase = 2 * np.clip(1 - 5 * np.abs(zigzag), 0, 1) * reading + lobe(
        0.0112, 0.0016, -9
    )
    select = lobe(0.0, 0.003, 10) + lobe(0.006, 0.0035, 8) + lobe(0.0095, 0.0017, -9)
    return np.array([read + 9 * spoiler, phase - 6 * spoiler, select + 12 * spoiler])
