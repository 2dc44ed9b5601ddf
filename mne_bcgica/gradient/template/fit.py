"""Steps 8 to 11: the artifact as a few periodic waveforms with a course over volumes.

Plain averaging puts one part in N of everything else into the template. Here each
harmonic of each waveform is kept only as far as it stands out from that noise.
"""

from itertools import compress

import numpy as np
from scipy.fft import rfftfreq
from scipy.ndimage import convolve1d, uniform_filter1d

from ...numerics.whitening import marchenko_pastur_edge
from .. import tuned
from .responses import background_correlation, spare_responses
from .segments import Harmonics, Segments, power_of

_NOISE_VALUES = 40  # pooled over bins and volumes, for a noise level good to a sixth
_SKIRTS = (5, 21, 85)  # widths of boxes that add up to a fall with distance squared
_TINY = 1e-300


class Template:
    """The artifact in ``data``, one array a channel, fitted on the ``good`` volumes.

    Its waveforms come in three groups: the mean, the aliased lines and the changes.
    ``delays`` are the volumes' offsets from the amplifier's samples, and ``scalp``
    flags the channels in which a steady response is looked for.
    """

    def __init__(
        self,
        data: list[np.ndarray],
        segments: Segments,
        good: np.ndarray,
        delays: np.ndarray,
        scalp: np.ndarray,
        sfreq: float,
    ) -> None:
        spectra = [segments.spectra(signal) for signal in data]
        noise, features = zip(*(_noise(x, good) for x in spectra), strict=True)
        correlation = background_correlation(
            list(compress(spectra, scalp)), good, rfftfreq(segments.n_fft, 1 / sfreq)
        )
        self.segments, self.sfreq, count = segments, sfreq, int(good.sum())
        self.courses, n_known = _courses(np.hstack(features), delays, good)
        self.bases = [
            Harmonics(segments.period, segments.window),
            Harmonics(segments.n_fft, np.ones_like(segments.window)),  # not periodic
            # Changes are small, so a period that is half a sample out serves for them.
            Harmonics(round(segments.period), segments.window),
        ]
        groups = np.split(np.arange(self.courses.shape[1]), [1, n_known])
        mean, aliases, _ = self.series = [  # (channels, waveforms, harmonics)
            np.empty((len(data), len(group), basis.count), spectra[0].dtype)
            for group, basis in zip(groups, self.bases, strict=True)
        ]
        for number in range(len(data)):  # equation 2
            waves = segments.combine(spectra.pop(0), self.courses.T * good)
            for basis, series, rows in zip(
                self.bases, self.series, groups, strict=True
            ):
                series[number] = basis.analyse(waves[rows])

        variance, white = _without_aliases(np.array(noise), aliases, count)
        volts = 2 / segments.period / np.sqrt(count)  # the amplitude of a unit z
        measured = mean[scalp, 0] * volts
        self._shrink(0, variance)
        fitted, freqs = mean[scalp, 0] * volts, self.bases[0].cycles * sfreq
        uncertainty = self._at_harmonics(0, variance[scalp]) * volts**2
        self.lines = spare_responses(measured, fitted, uncertainty, correlation, freqs)
        mean[scalp, 0] = fitted / volts
        self._shrink(1, white)
        self._shrink(2, white, height=power_of(mean[:, 0]) / count)

    def artifact(self, channel: int, n_times: int) -> np.ndarray:
        """Equation 1: give one channel's artifact."""
        groups = zip(self.bases, self.series, strict=True)
        waves = np.vstack([basis.synthesise(z[channel]) for basis, z in groups])
        return self.segments.overlap_add(waves, self.courses, n_times)

    def _shrink(
        self, group: int, noise: np.ndarray, height: np.ndarray | None = None
    ) -> None:
        """Apply the gains (steps 9 and 10); changes need the mean's ``height``."""
        noise = self._at_harmonics(group, noise)
        for series in self.series[group].swapaxes(0, 1):
            power = power_of(series)
            gains = _gains(power / noise)
            if height is not None:
                gains = np.minimum(gains, _change_bound(power, noise, height))
            series *= _spare_slow(gains, power, self.bases[group].cycles * self.sfreq)

    def _at_harmonics(self, group: int, noise: np.ndarray) -> np.ndarray:
        cycles, bins = self.bases[group].cycles, rfftfreq(self.segments.n_fft)
        rows = [np.interp(cycles, bins, row) for row in noise]
        return np.reshape(rows, (len(noise), len(cycles)))


def _noise(spectra: np.ndarray, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Step 8: give one channel's noise in each bin, and the bins of its strong lines.

    The noise comes twice: as the variance over volumes, and as its white part, from
    successive differences, which slow changes do not inflate.
    """
    count, real = int(good.sum()), spectra.real.dtype
    mean = ((good / count).astype(real) @ spectra.view(real)).view(spectra.dtype)
    height = power_of(mean).astype(float)
    rest = spectra[good]
    rest -= mean
    parts = rest.view(real)
    products = (np.einsum("vf,vf->f", parts[n:], parts[: count - n]) for n in (0, 1))
    total, lagged = (np.add(p[::2], p[1::2], dtype=float) for p in products)
    ends = (power_of(rest[0]) + power_of(rest[-1])) / 2
    floor = 1e-13 * height.max() + _TINY  # the rounding error of single precision
    variance, white = np.maximum([total, total - lagged - ends], floor) / (count - 1)

    # A line's own changes raise its noise, so it is ranked against the bins around.
    around = np.exp(uniform_filter1d(np.log(white), _NOISE_VALUES + 1))
    most = min(tuned.N_FEATURES, len(height) - 1)
    bins = np.argpartition(around / (height + floor), most)[:most]
    bins = bins[height[bins] > tuned.FEATURE_SNR * white[bins]]
    features = (spectra[:, bins] - mean[bins]) / np.sqrt(white[bins])
    return np.array([variance, white]), np.hstack([features.real, features.imag])


def _without_aliases(noise: np.ndarray, aliases: np.ndarray, count: int) -> np.ndarray:
    """Step 8: take the aliased lines out of both kinds of noise, and smooth them."""
    variance, white = noise.swapaxes(0, 1)
    left = (count - 1) * variance - power_of(aliases).sum(axis=1)
    # The difference may round to below zero, and the white part is twice it at most.
    variance = np.maximum(left / (count - 1 - aliases.shape[1]), 1e-4 * variance)
    box = np.ones(2 * round(_NOISE_VALUES / 2 / count) + 1)
    return convolve1d([variance, np.minimum(white, 2 * variance)], box / len(box))


def _courses(
    features: np.ndarray, delays: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, int]:
    """Step 8: give courses, orthonormal on the good volumes, and how many are known.

    Known a priori are the constant and, if volumes fall between samples, the turning
    of aliased lines. The others are the principal components of the features.
    """
    count = int(good.sum())
    known = np.ones((len(good), 1)) / np.sqrt(count)
    for order in range(min(tuned.ALIAS_ORDERS, count // 6)):  # three volumes a course
        turns = 2 * np.pi * (order + 1) * delays
        for course in (np.sin(turns), np.cos(turns)):
            course = course - known @ (known[good].T @ course[good])
            if course[good].std() > tuned.ALIAS_SWING:
                known = np.c_[known, course / np.linalg.norm(course[good])]
    n_known = known.shape[1]
    n_values, n_samples = sorted([count - n_known, features.shape[1]])
    if not (most := min(tuned.MOST_COURSES, n_values // 2)):
        return known, n_known

    features = features - known @ (known[good].T @ features[good])
    edge = tuned.EDGE_MARGIN * marchenko_pastur_edge(n_values / n_samples)
    for _ in range(3):  # as in factor analysis, reweigh by what is left unexplained
        values, vectors = np.linalg.eigh(features[good] @ features[good].T)
        values, vectors = values[::-1][:n_values], vectors[:, ::-1]
        noise = np.median(values[n_values // 4 :])  # the first may be signal
        rank = min(most, int((values > max(edge * noise, 1e-9 * values[0])).sum()))
        loadings = vectors[:, :rank].T @ features[good]
        found = features @ loadings.T / values[:rank]
        left = (features - found @ loadings)[good].std(axis=0)
        # A feature that is fully explained gains a hundredfold weight, not infinite.
        features = features / (left + 1e-2 * features[good].std(axis=0) + _TINY)
    found = np.clip(found, found[good].min(axis=0), found[good].max(axis=0))
    return np.c_[known, found], n_known


def _gains(snr: np.ndarray) -> np.ndarray:
    """Equation 3: give the share of each coefficient that is artifact.

    The artifact is either in lines, which all channels (rows) have at the same
    harmonics, or broad, as when gradients pause. Each is evidence for the others.
    The caps keep one tall value from carrying the mean that it enters.
    """
    alone, shared = tuned.SNR_ALONE, tuned.SNR_SHARED
    needed = np.where(np.minimum(snr, 10 * alone).mean(axis=0) > alone, shared, alone)
    as_line = 1 - (needed / np.maximum(snr, needed)) ** 2
    nearby = uniform_filter1d(np.minimum(snr, 0.75 * alone), tuned.NEIGHBOURS)
    broad = np.clip(2 * (nearby.mean(axis=0) - shared) + 0.5, 0, 1)  # a soft threshold
    return np.maximum(as_line, broad * (1 - 1 / np.maximum((nearby + snr) / 2, 1)))


def _spare_slow(gains: np.ndarray, power: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Step 10: limit the lowest gains, so that slow activity in step with TR stays.

    No artifact rises towards zero frequency faster than that of a step, and an
    induced voltage has no mean at all.
    """
    low, high = np.searchsorted(freqs, tuned.SLOW_BAND)
    if low < high:
        slopes = power[:, :high] * freqs[:high] ** 2  # a step's are all the same
        bound = (gains[:, low:high] ** 2 * slopes[:, low:]).max(axis=1, keepdims=True)
        most = tuned.SLOW_MARGIN * bound / (slopes[:, 1:low] + _TINY)
        gains[:, 1:low] = np.minimum(gains[:, 1:low], most)
    gains[:, 0] = 0
    return gains


def _change_bound(power: np.ndarray, noise: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Step 10: give the largest gains that a change of the artifact could call for.

    The change is read at the strong harmonics. Elsewhere it is the same share of
    the ``mean``'s power, or the skirts that a change within a volume gives them.
    This keeps a blink or a spike in the data when the head moves in the same volume.
    """
    strong = mean > tuned.SNR_STRONG * noise
    strong |= strong.mean(axis=0) > 0.5  # a turned lead picks up the other axes
    seen = (power * strong).astype(float)
    share = seen.sum(axis=1) / ((mean * strong).sum(axis=1, dtype=float) + _TINY)
    skirts = sum(uniform_filter1d(seen, n) * _SKIRTS[0] / n for n in _SKIRTS)
    most = tuned.CHANGE_MARGIN * (share[:, None] * mean + np.maximum(skirts, 0))
    return most / (most + noise)
