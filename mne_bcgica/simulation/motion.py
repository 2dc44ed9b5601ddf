"""Head movements and vibration, as angular velocities about the head's three axes.

Spectra and ranks follow scanner/eeg-during-epi_raw.fif, a real recording.
"""

from functools import partial
from typing import Any

import numpy as np

_NOD_AXES = (1.0, 0.3, 0.12)  # one axis has most of a movement
_NOD_SECONDS = (0.15, 0.4)  # the standard deviation of its envelope
_NOD_HZ = 3.0  # its spectrum falls off above this
_RESONANCE = (61.0, 1.5, 6.0)  # Hz, half-width and height, over a broad hump
_HUMP = (57.0, 14.0)  # Hz and half-width
_ONSET_HZ = 30.0  # under which the gradients shake the head less and less
_SHAKE_AXES = (1.0, 0.6, 0.22)
_LEAD_NOISE = 0.12  # share of the vibration's power in which each lead goes its own way
_OWN_MAP = 0.25  # of a map's size: the leads shake a little otherwise than the head
_PUMP_HZ = ((22.0, 30.0), (34.0, 42.0), (44.0, 49.0))  # a line lies in each range
_PUMP_WIDTH = 0.25  # Hz


def _noise(count: int, times: np.ndarray, power: Any, rng: np.random.Generator) -> Any:
    """Give series of unit variance whose spectrum is ``power(freqs)``."""
    freqs = np.fft.rfftfreq(len(times), times[1])
    white = rng.standard_normal((count, len(freqs), 2)) @ [1, 1j]
    series = np.fft.irfft(white * np.sqrt(power(freqs)), len(times))
    return series / series.std(axis=1, keepdims=True)


def _peak(freqs: np.ndarray, centre: float, width: float, height: float = 1.0) -> Any:
    return height / (1 + ((freqs - centre) / width) ** 2)


def _bent(maps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return maps + _OWN_MAP * maps.std(axis=0) * rng.standard_normal(maps.shape)


def nodding(
    maps: np.ndarray, times: np.ndarray, nods: Any, rng: np.random.Generator
) -> np.ndarray:
    """Give movements around the times ``nods``, each of unit RMS at its height."""
    out = np.zeros((len(maps), len(times)))
    for moment in nods:
        envelope = np.exp(-0.5 * ((times - moment) / rng.uniform(*_NOD_SECONDS)) ** 2)
        speeds = _noise(3, times, lambda f: f**2 / (1 + (f / _NOD_HZ) ** 2) ** 3, rng)
        axes = np.linalg.qr(rng.standard_normal((3, 3)))[0] * _NOD_AXES
        field = maps @ axes @ (speeds * envelope)
        out += field / np.median(field[:, envelope > 0.6].std(axis=1))
    return out


def shaking(maps: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> Any:
    """Give the broadband vibration of a running scanner."""

    def power(freqs: np.ndarray) -> np.ndarray:
        peaks = _peak(freqs, *_RESONANCE) + _peak(freqs, *_HUMP)
        return peaks * freqs**6 / (freqs**6 + _ONSET_HZ**6)

    field = _bent(maps, rng) * _SHAKE_AXES @ _noise(3, times, power, rng)
    leads = _noise(len(maps), times, power, rng)
    field += np.sqrt(_LEAD_NOISE * field.var()) * leads
    return field * np.exp(0.3 * _noise(1, times, lambda f: 1 / (1 + f**4), rng))


def humming(maps: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> Any:
    """Give the lines of the helium pump and the fan, each about two axes."""
    out = np.zeros((len(maps), len(times)))
    for centre in rng.uniform(*np.transpose(_PUMP_HZ)):
        line = _noise(2, times, partial(_peak, centre=centre, width=_PUMP_WIDTH), rng)
        out += _bent(maps, rng) @ rng.standard_normal((3, 2)) @ line
    return out
