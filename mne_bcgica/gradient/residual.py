"""Step 14: keeping an eye on a few channels while the correction streams past."""

import mne
import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d
from scipy.signal import welch

from ..core.channels import pick_channels
from ..core.data import spread
from ..core.preview import Preview
from . import tuned
from .volumes.runs import Run

_MOST_CHANNELS = 8
_MOST_SEGMENTS = 16
_SEGMENT_SECONDS = 6.0
_BAND = (1.0, 100.0)  # Hz; where a residual is counted
_RHYTHMS = 14.0  # Hz; a peak below this is more likely the brain's or the heart's
_LINE_WIDTH = 10.0  # Hz, with its sidebands


class Monitor:
    """Stretches of the scan before and after, and the fast activity of each second.

    It counts in samples that are ``factor`` of the recording's.
    """

    def __init__(
        self, raw: mne.io.BaseRaw, picks: np.ndarray, runs: list[Run], factor: int
    ) -> None:
        sfreq = raw.info["sfreq"] / factor
        brain = np.intersect1d(picks, pick_channels(raw.info))
        self.picks = spread(brain if len(brain) else np.sort(picks), _MOST_CHANNELS)
        spans = [(-(-run.start // factor), run.stop // factor) for run in runs]
        length = min(round(_SEGMENT_SECONDS * sfreq), max(b - a for a, b in spans))
        firsts = [np.arange(start, stop - length + 1, length) for start, stop in spans]
        self._firsts = spread(np.concatenate(firsts), _MOST_SEGMENTS)
        before = np.zeros((len(self._firsts), len(self.picks), length), np.float32)
        self.preview = Preview(
            before,
            before.copy(),
            self._firsts / sfreq,
            [raw.ch_names[pick] for pick in self.picks],
            raw.get_channel_types(self.picks)[0],
            float(sfreq),
        )
        self._lag = max(1, round(sfreq / 250))
        self._sums = np.zeros((len(self.picks) + 1, int(raw.duration) + 1))

    def keep(self, start: int, data: np.ndarray, segments: np.ndarray) -> None:
        """Copy a piece of the channels ``picks`` into one side of the preview."""
        for first, segment in zip(self._firsts - start, segments, strict=True):
            low, high = max(first, 0), min(first + segment.shape[1], data.shape[1])
            if low < high:
                segment[:, low - first : high - first] = data[:, low:high]

    def see(self, start: int, data: np.ndarray) -> None:
        """Take in a corrected piece of the channels ``picks``."""
        self.keep(start, data, self.preview.after)
        slopes = np.diff(data[:, :: self._lag]) ** 2
        samples = start + self._lag * np.arange(slopes.shape[1])
        seconds = (samples / self.preview.sfreq).astype(int)
        for sums, values in zip(self._sums, [*slopes, None], strict=True):
            sums += np.bincount(seconds, values, len(sums))

    def activity(self) -> np.ndarray:
        """Give each second's RMS change in 4 ms, as the median over channels."""
        sums = self._sums[:, self._sums[-1] > 0]
        return np.sqrt(np.median(sums[:-1] / sums[-1], axis=0))

    def lapses(self) -> np.ndarray:
        """Give the seconds that stand out, and are not much calmer than uncorrected."""
        slopes = np.diff(self.preview.before[..., :: self._lag])
        before = np.median(np.sqrt(np.mean(slopes**2, axis=(0, 2))))
        activity = self.activity()
        limit = max(tuned.LAPSE * before, tuned.STANDS_OUT * np.median(activity))
        return np.flatnonzero(activity > limit)

    def residual(self) -> float:
        """Give the RMS of the artifact's leftover lines over that of all the rest."""
        preview = self.preview
        length = min(preview.after.shape[-1], round(2 * preview.sfreq))
        (freqs, removed), (_, left) = (
            welch(data.astype(float), preview.sfreq, nperseg=length)
            for data in (preview.before - preview.after, preview.after)
        )
        band = (freqs >= _BAND[0]) & (freqs <= _BAND[1])
        removed, left = removed.mean(axis=0), left.mean(axis=0)
        width = 2 * round(_LINE_WIDTH / freqs[1] / 2) + 1
        floor = grey_opening(left, (1, width), mode="nearest")
        lines = band & (freqs > _RHYTHMS) & (left > 2 * floor)
        lines &= maximum_filter1d(removed, width) > 10 * left
        excess = ((left - floor) * lines).sum(axis=1)
        rest = left[:, band].sum(axis=1) - excess
        if not (rest > 0).any():
            return 0.0
        return float(np.sqrt(np.median(excess[rest > 0] / rest[rest > 0])))
