"""Rhythms that weaken or strengthen in a task, from sources of a forward model."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..core.channels import pick_channels

_RAMP = 0.1  # s that a rhythm takes to change its strength


def add_rhythms(
    epochs: mne.BaseEpochs | mne.io.BaseRaw,
    forward: mne.Forward,
    sources: Sequence[int],
    *,
    change: float | Sequence[float] = -0.75,
    correlation: float = 0.0,
    amplitude: float = 50e-9,
    band: tuple[float, float] = (8.0, 13.0),
    task: tuple[float, float] = (0.0, np.inf),
    envelope: Any = None,
    orientations: Any = None,
    random_state: Any = None,
) -> tuple[Any, np.ndarray]:
    """Add band-limited dipoles whose power changes during a task.

    Parameters
    ----------
    epochs : mne.Epochs | mne.io.Raw
        The background, which is left untouched.
    forward : mne.Forward
        The head that carries the rhythms to the good channels that it models.
    sources : list of int
        Indices into the forward model's sources.
    change : float | list of float
        The relative change of power in the task, for all sources or for each:
        -0.75 is an ERD to a quarter, and 3 an ERS to four times.
    correlation : float
        The correlation of each pair of rhythms, from 0 to 1.
    amplitude : float
        The RMS moment of each dipole outside the task, in A·m.
    band : tuple of float
        The rhythms' lowest and highest frequency, in Hz.
    task : tuple of float
        When the task starts and stops, in seconds on ``epochs.times``.
    envelope : array, shape (n_times,) | None
        How far the task is on at each time, from 0 to 1, in place of ``task``. It lets
        a rhythm wax and wane through a continuous recording.
    orientations : array-like, shape (n_sources, 3) | None
        The dipoles' directions in head coordinates; random by default. A forward
        model with fixed orientations has its own.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    epochs : mne.Epochs | mne.io.Raw
        A copy with the rhythms added.
    moments : ndarray, shape (n_epochs, n_sources, n_times)
        The true time courses, in A·m. For Raw there is no first axis.
    """
    if not isinstance(epochs, mne.BaseEpochs | mne.io.BaseRaw):
        raise TypeError(
            f"epochs must be Epochs or Raw, but got {type(epochs).__name__}."
        )
    if not 0 <= correlation <= 1:
        raise ValueError(f"correlation must be from 0 to 1, but got {correlation}.")
    changes = np.broadcast_to(change, len(sources))[:, None]
    if changes.min() < -1:
        raise ValueError("change must be -1 or more: power cannot fall below zero.")
    if envelope is None:
        inside = np.minimum(epochs.times - task[0], task[1] - epochs.times)
        envelope = np.clip(inside / _RAMP + 0.5, 0, 1)
    envelope = np.asarray(envelope, dtype=float)
    if (
        envelope.shape != epochs.times.shape
        or not (np.abs(envelope - 0.5) <= 0.5).all()
    ):
        raise ValueError(
            f"envelope needs a value from 0 to 1 for each of {len(epochs.times)} "
            "samples."
        )
    rng = np.random.default_rng(random_state)
    epochs = epochs.copy().load_data()
    rows = {name: row for row, name in enumerate(forward["sol"]["row_names"])}
    good = [epochs.ch_names[pick] for pick in pick_channels(epochs.info)]
    if not (names := [name for name in good if name in rows]):
        raise ValueError("The forward model has none of the epochs' good channels.")
    patterns = _patterns(forward, np.asarray(sources), orientations, rng)
    patterns = patterns[[rows[name] for name in names]]

    is_raw = isinstance(epochs, mne.io.BaseRaw)
    waves = _band_noise(
        (1 if is_raw else len(epochs), len(sources) + 1), epochs, band, rng
    )
    waves = correlation**0.5 * waves[:, :1] + (1 - correlation) ** 0.5 * waves[:, 1:]
    moments = amplitude * waves * np.sqrt(1 + changes * envelope)
    moments = moments[0] if is_raw else moments
    epochs.apply_function(
        lambda data: data + patterns @ moments, names, channel_wise=False
    )
    return epochs, moments


def _patterns(
    forward: mne.Forward,
    sources: np.ndarray,
    orientations: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the field of each dipole, as (channels, sources)."""
    n_sources = forward["nsource"]
    if sources.min() < 0 or sources.max() >= n_sources:
        raise ValueError(f"sources must be indices from 0 to {n_sources - 1}.")
    gain = forward["sol"]["data"].reshape(forward["nchan"], n_sources, -1)[:, sources]
    if gain.shape[-1] == 1:
        return gain[..., 0]
    if orientations is None:
        orientations = rng.standard_normal((len(sources), 3))
    directions = np.broadcast_to(orientations, (len(sources), 3))
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    axes = forward["source_nn"].reshape(n_sources, 3, 3)[sources]
    return np.einsum("csa,sax,sx->cs", gain, axes, directions)


def _band_noise(
    shape: tuple[int, int],
    epochs: mne.BaseEpochs,
    band: tuple[float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Give Gaussian noise of unit variance with no power outside ``band``."""
    length = 2 * len(epochs.times)  # so that a trial does not end as it began
    freqs = np.fft.rfftfreq(length, 1 / epochs.info["sfreq"])
    if not (kept := (freqs >= band[0]) & (freqs <= band[1])).any():
        raise ValueError(
            f"The band {band} holds none of the epochs' frequencies. Widen it, and "
            "keep it under half the sampling rate."
        )
    spectra = rng.standard_normal((*shape, len(freqs), 2)) @ [1, 1j] * kept
    waves = np.fft.irfft(spectra, length)[..., : len(epochs.times)]
    return waves / waves.std(axis=(0, 2), keepdims=True)
