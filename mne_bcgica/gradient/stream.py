"""Gradient correction and resampling of a recording that stays on disk."""

from collections.abc import Iterable

import mne
import numpy as np

from ..core.data import continuous_spans
from .cleaner import GradientCleaner
from .resampling import resample_pieces


def read_corrected(
    raw: mne.io.BaseRaw, step: GradientCleaner, sfreq: float | None
) -> mne.io.BaseRaw:
    """Load a recording without its gradient artifact, at a new sampling rate.

    Only one block at the old rate is in memory at a time. The result is that of
    ``step.fit_transform(raw)``, resampled with a flat response up to 0.9 of the new
    Nyquist frequency. A recording with no artifact gets a warning only if the step
    was told of volumes or a TR.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, which need not be loaded and is left untouched.
    step : GradientCleaner
        The step, which is left fitted and ready for a report.
    sfreq : float | None
        The new rate in Hz, or ``None`` to keep the rate.

    Returns
    -------
    mne.io.Raw
        The loaded recording.
    """
    step._check_kind(raw)
    if sfreq is not None and not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {sfreq}.")
    ratio = 1.0 if sfreq is None else sfreq / raw.info["sfreq"]
    if abs(ratio - 1) < 1e-6:
        ratio = 1.0
    spans = continuous_spans(raw)
    # Rounding where each part ends, not its length, keeps annotations in place.
    edges = [round(stop * ratio) for _, stop in [(0, 0), *spans]]
    stim = mne.pick_types(raw.info, meg=False, stim=True, exclude=())

    with step._working(fit_by="apply"):
        correction = step._prepare(raw, expected=False)
        data = np.empty((len(raw.ch_names), edges[-1]))
        for span, part in zip(spans, np.split(data, edges[1:-1], axis=1), strict=True):
            pieces = correction.pieces(np.arange(len(data)), *span)
            if ratio == 1:
                _gather(pieces, part)
            else:
                resample_pieces(pieces, ratio, part, stim)
        added = step._conclude(correction)
        step._preview_ = correction.monitor.preview if correction.runs else None

    info = raw.info if ratio == 1 else _resampled_info(raw.info, sfreq)
    first_samp = round(raw.first_samp * ratio)
    out = mne.io.RawArray(data, info, first_samp, copy="info", verbose="error")
    for notes in (raw.annotations, added):
        out.annotations.__iadd__(notes)
    return out


def _gather(pieces: Iterable[np.ndarray], out: np.ndarray) -> None:
    for piece in pieces:
        out[:, : piece.shape[1]] = piece
        out = out[:, piece.shape[1] :]


def _resampled_info(info: mne.Info, sfreq: float | None) -> mne.Info:
    """Let MNE change the rate and the low-pass, which it allows no one else to."""
    zeros = np.zeros((info["nchan"], int(info["sfreq"]) + 1))
    stub = mne.io.RawArray(zeros, info, verbose="error")
    return stub.resample(sfreq, verbose="error").info
