"""Measures of how well a recording was cleaned."""

from typing import Any

import numpy as np
from scipy.signal import butter, sosfiltfilt, welch

from .core.channels import match_channels, pick_channels
from .core.data import Inst, get_data, kind_of

__all__ = ["correlation", "inps", "snr", "spectral_distance"]

_Band = tuple[float | None, float | None] | None


def snr(
    estimate: Any, truth: Any, band: _Band = (1.0, 40.0), sfreq: float | None = None
) -> float:
    """Measure the signal-to-noise ratio of an estimate against a known truth.

    Per channel it is the truth's variance over the variance of the difference. An
    estimate of zeros scores 0 dB, so quote :func:`correlation` beside it.

    Parameters
    ----------
    estimate, truth : Raw | Epochs | Evoked | array, shape (..., n_channels, n_times)
        Of MNE objects, the good EEG and MEG channels that both have are used.
    band : tuple of float | None
        The band-pass, in Hz, that both go through first: a fourth-order Butterworth
        filter, run forwards and backwards.
    sfreq : float | None
        The sampling rate of arrays. Without it they are not filtered.

    Returns
    -------
    float
        The median over channels, in dB.
    """
    estimate, truth = _comparable(estimate, truth, band, sfreq)
    with np.errstate(divide="ignore"):
        ratio = truth.var(axis=-1) / (estimate - truth).var(axis=-1)
    return float(np.median(10 * np.log10(ratio)))


def correlation(
    estimate: Any, truth: Any, band: _Band = (1.0, 40.0), sfreq: float | None = None
) -> float:
    """Measure the correlation of an estimate with a known truth.

    Parameters
    ----------
    estimate, truth : Raw | Epochs | Evoked | array, shape (..., n_channels, n_times)
        Of MNE objects, the good EEG and MEG channels that both have are used.
    band : tuple of float | None
        The band-pass, in Hz, that both go through first: a fourth-order Butterworth
        filter, run forwards and backwards.
    sfreq : float | None
        The sampling rate of arrays. Without it they are not filtered.

    Returns
    -------
    float
        The median over channels. A flat estimate counts as 0.
    """
    estimate, truth = _comparable(estimate, truth, band, sfreq)
    shared = np.mean(estimate * (truth - truth.mean(axis=-1, keepdims=True)), axis=-1)
    scale = estimate.std(axis=-1) * truth.std(axis=-1)
    return float(np.median(shared / np.where(scale > 0, scale, np.inf)))


def inps(
    before: Any,
    after: Any,
    heart_rate: float | None = None,
    n_harmonics: int = 5,
    width: float = 2.4,
    sfreq: float | None = None,
) -> float:
    """Measure the fall in power around the heart rate and its harmonics.

    This is the improvement in normalised power spectrum, equation 14 of Nakamura
    et al. It rises when brain signal is removed too, so never use it alone.

    Parameters
    ----------
    before, after : Raw | Epochs | array, shape (..., n_channels, n_times)
        The recording before and after cleaning.
    heart_rate : float | None
        Beats a second (Hz). By default, the period between 0.4 and 1.5 s at which
        what was removed best repeats itself.
    n_harmonics : int
        How many multiples of the heart rate are used.
    width : float
        The width of the band around each, in Hz. Overlaps count once.
    sfreq : float | None
        The sampling rate of arrays.

    Returns
    -------
    float
        The mean over channels, in dB.
    """
    old, new, sfreq, _ = _pair(before, after, sfreq)
    freqs, power = _spectrum(old, sfreq)
    if heart_rate is None:
        removed = old - new if old.shape == new.shape and (old != new).any() else old
        repeats = np.fft.irfft(_spectrum(removed, sfreq)[1].sum(axis=0) * (freqs > 0.5))
        lags = np.arange(len(repeats)) / (2 * freqs[-1])
        paced = (lags >= 0.4) & (lags <= 1.5)
        heart_rate = 1 / lags[paced][repeats[paced].argmax()]
    elif not 0 < heart_rate < 5:
        raise ValueError(f"heart_rate is in beats a second (Hz), got {heart_rate}.")
    centres = heart_rate * np.arange(1, n_harmonics + 1)
    near = (np.abs(freqs[:, None] - centres) <= width / 2).any(axis=1) & (freqs > 0)
    old_power = power[:, near].sum(axis=1)
    new_power = _spectrum(new, sfreq)[1][:, near].sum(axis=1)
    live = old.std(axis=-1).max(axis=0) > 0
    with np.errstate(divide="ignore"):
        return float(np.mean(10 * np.log10(old_power[live] / new_power[live])))


def spectral_distance(
    inside: Any,
    outside: Any,
    fmin: float = 0.5,
    fmax: float = 24.0,
    sfreq: float | None = None,
) -> float:
    """Measure how far a spectrum is from one recorded outside the scanner.

    This is I1, equation 13 of Nakamura et al.: the squared relative difference of
    the amplitude spectra in each 0.5 Hz interval. Equal spectra give 0, zeros 1.

    Parameters
    ----------
    inside, outside : Raw | Epochs | array, shape (..., n_channels, n_times)
        The cleaned recording, and the reference. Their lengths may differ, and so
        may the sampling rates of MNE objects.
    fmin, fmax : float
        The range that the intervals cover, in Hz. Narrow it for I1 in one band, such
        as 4 to 8 Hz, where the paper found ICA to gain most.
    sfreq : float | None
        The sampling rate of arrays.

    Returns
    -------
    float
        The mean over channels and intervals.
    """
    test, reference, *rates = _pair(inside, outside, sfreq, same_rate=False)
    if len(edges := np.arange(fmin, fmax + 0.25, 0.5)) < 2 or fmin < 0:
        raise ValueError(
            f"fmin and fmax must span 0.5 Hz or more, got {fmin:g} and {fmax:g} Hz."
        )
    live = reference.std(axis=-1).max(axis=0) > 0
    amplitudes = []
    for data, rate in zip((test, reference), rates, strict=True):
        freqs, power = _spectrum(data[:, live], rate)
        within = (
            np.digitize(freqs + 1e-9, edges) - 1 == np.arange(len(edges) - 1)[:, None]
        )
        if not within.any(axis=1).all():
            raise ValueError(
                f"A sampling rate of {rate:g} Hz does not reach {fmax:g} Hz."
            )
        amplitudes.append(np.sqrt(power) @ within.T / within.sum(axis=1))
    return float(np.mean((1 - amplitudes[0] / amplitudes[1]) ** 2))


def _pair(
    first: Inst, second: Inst, sfreq: float | None, same_rate: bool = True
) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Give both as (trials, channels, times) on the same channels, and their rates."""
    rates: list[Any] = [sfreq, sfreq]
    objects = [kind_of(item) in ("Raw", "Epochs", "Evoked") for item in (first, second)]
    if all(objects):
        good = {first.ch_names[pick] for pick in pick_channels(first.info)}
        names = [second.ch_names[pick] for pick in pick_channels(second.info)]
        if not (names := [name for name in names if name in good]):
            raise ValueError("The two recordings share no good EEG or MEG channel.")
        rates = [first.info["sfreq"], second.info["sfreq"]]
        if same_rate and not np.isclose(*rates):
            raise ValueError(
                f"The sampling rates differ ({rates[0]:g} and {rates[1]:g} Hz). "
                "Resample one recording first."
            )
        first, second = (
            get_data(x, match_channels(x.info, names)) for x in (first, second)
        )
    elif any(objects):
        raise TypeError("Give two MNE objects or two arrays, not one of each.")
    a, b = (np.array(x, dtype=float, ndmin=3, copy=None) for x in (first, second))
    return a, b, rates[0], rates[1]


def _comparable(
    estimate: Inst, truth: Inst, band: _Band, sfreq: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give both as filtered (channels, samples), without the truth's flat channels."""
    a, b, sfreq, _ = _pair(estimate, truth, sfreq)
    if a.shape != b.shape:
        raise ValueError(
            f"The estimate and the truth differ in shape: {a.shape} and {b.shape} "
            "(trials, channels, samples)."
        )
    live = np.ptp(b, axis=(0, 2)) > 0
    if not live.any():
        raise ValueError("The truth is flat in every channel.")
    if band is not None and sfreq is not None:
        low, high = band[0], band[1] if band[1] and band[1] < sfreq / 2 else None
        kind = "bandpass" if low and high else "highpass" if low else "lowpass"
        edges = (low, high) if low and high else low or high
        sos = butter(4, edges, kind, fs=sfreq, output="sos")
        a, b = sosfiltfilt(sos, a), sosfiltfilt(sos, b)
    return np.hstack(list(a))[live], np.hstack(list(b))[live]


def _spectrum(data: np.ndarray, sfreq: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Give Welch's spectrum of each channel, on a grid of 1/8 Hz."""
    if sfreq is None:
        raise ValueError("Arrays need their sampling rate: pass sfreq.")
    size = round(8 * sfreq)
    freqs, power = welch(data, sfreq, nperseg=min(size, data.shape[-1]), nfft=size)
    return freqs, power.mean(axis=0)
