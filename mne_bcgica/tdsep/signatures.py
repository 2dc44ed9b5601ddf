"""How drift, mains, heartbeats, blinks and alpha show in separated sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks
from scipy.stats import kurtosis

from ..numerics.spectra import band_covariance, power_spectra, window_length
from ..numerics.whitening import marchenko_pastur_edge

ALPHA = (8.0, 13.0)
_ALPHA_SHARE, _ALPHA_PEAK = 0.3, 1.3  # of the power at 2-40 Hz; over both flanks
_WINDOW_SECONDS = 4.0
_DRIFT_HZ = 1.0
_LINE_HALF_WIDTH = 1.0  # Hz
_FLANK_HZ = 8.0  # how far from a line its background is read
_TAPERED = 0.7  # a taper leaves this share of the bins independent
_LINE_SHARE = 0.01  # of a source's power
_ABOVE_RHYTHMS = 15.0  # Hz; from here up, mains must be a source's highest peak
_BEAT_SECONDS = (0.35, 1.6)  # 170 to 38 beats a minute
_BEAT_JITTER = 0.15  # change from one interval to the next, as a share of it
_FEWEST_BEATS = 5
SPIKY = 2.0  # excess kurtosis; a sine has -1.5 and Gaussian noise 0


@dataclass
class Spectra:
    """The share of each source's power in each frequency bin."""

    shares: np.ndarray  # (sources, bins)
    sfreq: float
    length: int  # of a window, in samples
    seconds: float  # of data

    @classmethod
    def of(cls, segments: Sequence[np.ndarray], sfreq: float) -> "Spectra":
        """Measure (sources, times) segments."""
        length = window_length(segments, round(_WINDOW_SECONDS * sfreq))
        used = sum(x.shape[1] for x in segments if x.shape[1] >= length)
        return cls(power_spectra(segments, length), sfreq, length, used / sfreq)

    @property
    def freqs(self) -> np.ndarray:
        """The frequency of each bin, in Hz."""
        return np.fft.rfftfreq(self.length, 1 / self.sfreq)

    @property
    def step(self) -> float:
        """The width of a bin, in Hz."""
        return self.sfreq / self.length

    def bins(self, low: float, high: float) -> np.ndarray:
        """Flag the bins of a band."""
        return (self.freqs >= low) & (self.freqs <= high)

    def share(self, low: float, high: float) -> np.ndarray:
        """Give each source's share of power in a band."""
        return self.shares[:, self.bins(low, high)].sum(axis=1)

    def drift_share(self) -> np.ndarray:
        """Give the share below 1 Hz, or in the bins that a short trend fills."""
        return self.share(0, max(_DRIFT_HZ, min(2 * self.step, 3 * _DRIFT_HZ)))

    def has_alpha(self) -> np.ndarray:
        """Flag the sources with much of their power in a peak at 8 to 13 Hz."""
        bands = [self.bins(4, 7), self.bins(*ALPHA), self.bins(14, 20)]
        if not all(band.any() for band in bands):
            return np.zeros(len(self.shares), dtype=bool)
        below, inside, above = (self.shares[:, band].mean(axis=1) for band in bands)
        much = self.share(*ALPHA) > _ALPHA_SHARE * self.share(2, 40)
        sampling_error = np.exp(3 / np.sqrt(np.ptp(ALPHA) * self.seconds))
        return much & (inside > _ALPHA_PEAK * sampling_error * np.maximum(below, above))

    def harmonics(self, line: float) -> np.ndarray:
        """Give the multiples of ``line`` that the sampling rate can hold."""
        return np.arange(line, self.sfreq / 2, line)

    def near(self, freqs: np.ndarray, reach: float = _LINE_HALF_WIDTH) -> np.ndarray:
        """Flag the bins within ``reach`` Hz of lines, at least those that they fill."""
        reach = max(reach, 1.5 * self.step)
        return (np.abs(self.freqs[:, None] - freqs) <= reach).any(axis=1)

    def line_shares(self, line: float) -> np.ndarray:
        """Give each source's share of power in each harmonic; zeros if not mains."""
        harmonics = self.harmonics(line)
        excess = np.zeros((len(self.shares), len(harmonics)))
        for index, freq in enumerate(harmonics[:, None]):
            inside = self.near(freq)
            flanks = self.near(freq, max(_FLANK_HZ, 4.5 * self.step)) & ~inside
            if flanks.any():
                floor = np.median(self.shares[:, flanks], axis=1)
                found = self._stands_out(inside, floor)
                found |= self._stands_out(self.near(freq, 0), floor)
                above = self.shares[:, inside].sum(axis=1) - inside.sum() * floor
                excess[:, index] = np.maximum(above, 0) * found
        peaks = (self.shares * (self.freqs >= _ABOVE_RHYTHMS)).argmax(axis=1)
        mains = self.near(harmonics)[peaks] & (excess.sum(axis=1) >= _LINE_SHARE)
        return excess * mains[:, None]

    def _stands_out(self, bins: np.ndarray, floor: np.ndarray) -> np.ndarray:
        # The best mix of many sources shows a peak by chance in short data.
        dof = _TAPERED * self.step * self.seconds * bins.sum()
        edge = marchenko_pastur_edge(len(self.shares) / dof)
        edge *= 1 + 2 / np.sqrt(self.seconds)  # the floor is an estimate too
        return self.shares[:, bins].mean(axis=1) > edge * floor


def split_off_mains(
    sphered: Sequence[np.ndarray], sfreq: float, lines: Sequence[float]
) -> list[np.ndarray]:
    """Split sphered space into the directions that hold mains, and the rest.

    Weak mains holds a few percent of any source, too little to steer the lagged
    covariances. The covariance at its frequencies alone finds it.
    """
    spectra = Spectra.of(sphered, sfreq)
    best, parts = 0.0, [np.eye(len(spectra.shares))]
    for line in lines:
        bins = spectra.near(spectra.harmonics(line), 0)
        if not bins.any():
            continue
        axes = np.linalg.eigh(band_covariance(sphered, spectra.length, bins))[1].T
        turned = Spectra.of([axes @ segment for segment in sphered], sfreq)
        shares = turned.line_shares(line).sum(axis=1)
        if shares.sum() > best:
            best, mains = shares.sum(), axes[shares > 0]
            parts = [mains, np.linalg.svd(mains)[2][len(mains) :]]
    return [part for part in parts if len(part)]


def beats_like_a_heart(traces: Sequence[np.ndarray], sfreq: float) -> bool:
    """Tell whether one source's band-passed segments are spikes at a heart's pace."""
    joined = np.concatenate(traces)
    if not joined.any() or kurtosis(joined) < SPIKY:
        return False
    height = 0.6 * np.percentile(np.abs(joined), 99.5)
    apart = max(1, round(_BEAT_SECONDS[0] * sfreq))
    peaks = [find_peaks(np.abs(x), height, distance=apart)[0] for x in traces]
    intervals = np.concatenate([np.diff(each) for each in peaks]) / sfreq
    if len(intervals) < _FEWEST_BEATS:
        return False
    usual = np.median(intervals)
    beats_expected = len(joined) / sfreq / usual
    return bool(
        usual < _BEAT_SECONDS[1]
        and np.median(np.abs(np.diff(intervals))) < _BEAT_JITTER * usual
        and sum(map(len, peaks)) > 0.7 * beats_expected
    )
