"""Segments as a channel x frame x frequency tensor, and back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

_BLOCK = 2**16  # samples at a time, which stay in the processor's cache


@dataclass
class STFT:
    """Short spectra of half-overlapping frames, none of which spans two segments."""

    tensor: np.ndarray  # (channels, frames, bins), complex
    freqs: np.ndarray  # of each bin
    segment: np.ndarray  # of each frame
    centre: np.ndarray  # of each frame, in samples of its segment
    inner: np.ndarray  # for each frame, the nearest that holds no padding
    hop: int

    @classmethod
    def of(
        cls, segments: Sequence[np.ndarray], sfreq: float, hop: int, scale: np.ndarray
    ) -> "STFT":
        """Transform (channels, times) segments; those under a frame long get none."""
        counts = [
            -(-x.shape[1] // hop) + 1 if x.shape[1] >= 2 * hop else 0 for x in segments
        ]
        tensor = np.empty((len(scale), sum(counts), hop + 1), np.complex64)
        window = _window(hop)
        # Each frame loses its straight line, which would leak into every bin.
        lines = np.linalg.qr(np.vander(np.linspace(-1, 1, 2 * hop), 2))[0].astype("f4")
        inner, first = [np.zeros(0, int)], 0
        for data, count in zip(segments, counts, strict=True):
            if not count:
                continue
            length = data.shape[1]
            step = max(1, _BLOCK // length)
            for rows in (slice(i, i + step) for i in range(0, len(scale), step)):
                block = ((data[rows] - data[rows, :1]) / scale[rows, None]).astype("f4")
                block = np.pad(block, [(0, 0), (hop, count * hop - length)], "reflect")
                halves = block.reshape(len(block), -1, hop)
                frames = np.concatenate([halves[:, :-1], halves[:, 1:]], axis=-1)
                frames -= frames @ lines @ lines.T
                tensor[rows, first : first + count] = fft.rfft(frames * window)
            inner.append(first + np.clip(np.arange(count), 1, length // hop - 1))
            first += count
        segment = np.repeat(np.arange(len(counts)), counts)
        centre = hop * (np.arange(len(segment)) - np.searchsorted(segment, segment))
        freqs = fft.rfftfreq(2 * hop, 1 / sfreq)
        return cls(tensor, freqs, segment, centre, np.concatenate(inner), hop)

    def neighbours(self, step: int) -> np.ndarray:
        """Give the frame ``step`` after each; at the end of a segment, itself."""
        own = np.arange(len(self.segment))
        other = np.clip(own + step, 0, len(own) - 1)
        return np.where(self.segment[other] == self.segment, other, own)

    def subtract(
        self,
        segments: Sequence[np.ndarray],
        chosen: np.ndarray,
        spectra: np.ndarray,
        patterns: np.ndarray,
    ) -> None:
        """Take ``patterns @ spectra``, the content of some frames, off the segments."""
        waves = fft.irfft(spectra) * _window(self.hop)
        for frame, wave in zip(chosen, waves, strict=True):
            data, start = segments[self.segment[frame]], self.centre[frame] - self.hop
            part = data[:, max(start, 0) : start + 2 * self.hop]
            part -= patterns @ wave[:, max(-start, 0) :][:, : part.shape[1]]


def _window(hop: int) -> np.ndarray:
    """Give the sine window, whose squares add up to one at half overlap."""
    return np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop)).astype(np.float32)
