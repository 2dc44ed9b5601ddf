"""Keeping an eye on a few channels while the correction streams past."""

import mne
import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import welch

from ..core.channels import pick_channels
from ..core.preview import Preview
from .detect import spread
from .volume_runs import Run

_MOST_CHANNELS = 8
_MOST_SEGMENTS = 16
_SEGMENT_SECONDS = 6.0
_BAND = (1.0, 100.0)  # Hz; where a residual is counted


class Monitor:
    """Stretches of the scan before and after, and the fast activity of each second."""

    def __init__(self, raw: mne.io.BaseRaw, picks: np.ndarray, runs: list[Run]) -> None:
        sfreq = raw.info["sfreq"]
        brain = np.intersect1d(picks, pick_channels(raw.info))
        self.picks = spread(brain if len(brain) else np.sort(picks), _MOST_CHANNELS)
        longest = max(run.stop - run.start for run in runs)
        length = min(round(_SEGMENT_SECONDS * sfreq), longest)
        firsts = [np.arange(run.start, run.stop - length + 1, length) for run in runs]
        self._firsts = spread(np.concatenate(firsts), _MOST_SEGMENTS)
        before = np.array(
            [raw.get_data(self.picks, i, i + length) for i in self._firsts], np.float32
        )
        self.preview = Preview(
            before,
            before.copy(),
            self._firsts / sfreq,
            [raw.ch_names[pick] for pick in self.picks],
            raw.get_channel_types(self.picks)[0],
            float(sfreq),
        )
        self._lag = max(1, round(sfreq / 250))
        self._sums = np.zeros((len(self.picks) + 1, int(raw.n_times / sfreq) + 1))

    def see(self, start: int, data: np.ndarray) -> None:
        """Take in a corrected piece of the channels ``picks``."""
        after = self.preview.after
        for first, segment in zip(self._firsts - start, after, strict=True):
            low, high = max(first, 0), min(first + after.shape[-1], data.shape[1])
            if low < high:
                segment[:, low - first : high - first] = data[:, low:high]
        slopes = np.diff(data[:, :: self._lag]) ** 2
        samples = start + self._lag * np.arange(slopes.shape[1])
        seconds = (samples / self.preview.sfreq).astype(int)
        for sums, values in zip(self._sums, [*slopes, None], strict=True):
            sums += np.bincount(seconds, values, len(sums))

    def activity(self) -> np.ndarray:
        """Give each second's RMS change in 4 ms, as the median over channels."""
        sums = self._sums[:, self._sums[-1] > 0]
        return np.sqrt(np.median(sums[:-1] / sums[-1], axis=0))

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
        width = 2 * round(5 / freqs[1]) + 1  # 10 Hz
        floor = median_filter(left, (1, width), mode="nearest")
        lines = band & (removed > 10 * left) & (left > 1.5 * floor)
        excess = ((left - floor) * lines).sum(axis=1)
        rest = left[:, band].sum(axis=1) - excess
        if not (rest > 0).any():
            return 0.0
        return float(np.sqrt(np.median(excess[rest > 0] / rest[rest > 0])))
