"""Gradient correction and resampling of a recording that stays on disk."""

from collections.abc import Iterable

import mne
import numpy as np

from ..core.data import continuous_spans
from .blocks import Correction
from .resampling import resample_pieces


def read_corrected(correction: Correction, sfreq: float | None) -> mne.io.BaseRaw:
    """Load a recording, corrected block by block and resampled to ``sfreq``."""
    raw = correction.raw
    if sfreq is not None and not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {sfreq}.")
    ratio = 1.0 if sfreq is None else sfreq / raw.info["sfreq"]
    if abs(ratio - 1) < 1e-6:
        ratio = 1.0
    spans = continuous_spans(raw)
    # Rounding where each part ends, not its length, keeps annotations in place.
    edges = [round(stop * ratio) for _, stop in [(0, 0), *spans]]
    stim = mne.pick_types(raw.info, meg=False, stim=True, exclude=())

    data = np.empty((len(raw.ch_names), edges[-1]))
    for span, part in zip(spans, np.split(data, edges[1:-1], axis=1), strict=True):
        pieces = correction.pieces(*span)
        if ratio == 1:
            gather(pieces, part)
        else:
            resample_pieces(pieces, ratio, part, stim)

    info = raw.info if ratio == 1 else _resampled_info(raw.info, sfreq)
    first_samp = round(raw.first_samp * ratio)
    out = mne.io.RawArray(data, info, first_samp, copy="info", verbose="error")
    out.annotations.__iadd__(raw.annotations)
    return out


def gather(pieces: Iterable[np.ndarray], out: np.ndarray) -> None:
    """Fill ``out`` with consecutive pieces."""
    for piece in pieces:
        out[:, : piece.shape[1]] = piece
        out = out[:, piece.shape[1] :]


def _resampled_info(info: mne.Info, sfreq: float | None) -> mne.Info:
    """Let MNE change the rate and the low-pass, which it allows no one else to."""
    zeros = np.zeros((info["nchan"], int(info["sfreq"]) + 1))
    stub = mne.io.RawArray(zeros, info, verbose="error")
    return stub.resample(sfreq, verbose="error").info
