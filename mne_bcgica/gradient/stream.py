"""Step 15: gradient correction and resampling of a recording that stays on disk."""

from collections.abc import Iterable

import mne
import numpy as np

from ..core.data import continuous_spans
from ..core.log import warn
from .blocks import Correction
from .reader import Reader
from .resampling import resample_pieces
from .triggers import hold_peaks

_WORKING_RATE = 1000.0  # Hz, at least; it holds the artifact's strong harmonics


def working_factor(old: float, new: float | None) -> int:
    """Give by how much to decimate before the correction, on the way to ``new`` Hz.

    What is corrected is then flat up to the new rate, twice the band that is kept.
    """
    if new is not None and not 0 < new < np.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {new}.")
    return 1 if new is None else max(1, int(old / max(_WORKING_RATE, 4 * new) + 1e-3))


def corrected_data(correction: Correction, ratio: float = 1.0) -> np.ndarray:
    """Give the rows of a correction, whole, at ``ratio`` the recording's rate."""
    reader, spans = correction.reader, continuous_spans(correction.raw)
    # Rounding where each part ends, not its length, keeps annotations in place.
    edges = [round(stop * ratio) for _, stop in [(0, 0), *spans]]
    data = np.empty((len(reader.rows), edges[-1]))
    for span, part in zip(spans, np.split(data, edges[1:-1], axis=1), strict=True):
        if ratio == 1:
            _gather(correction.pieces(span), part)
        else:
            resample_pieces(correction.pieces(span), ratio * reader.factor, part)
    reader.restore_pauses(data, ratio)
    if ratio != 1:
        _resample_triggers(reader, ratio, data)
    return data


def read_corrected(correction: Correction, sfreq: float | None) -> mne.io.BaseRaw:
    """Load a recording, corrected block by block and resampled to ``sfreq``."""
    raw = correction.raw
    ratio = 1.0 if sfreq is None else sfreq / raw.info["sfreq"]
    if abs(ratio - 1) < 1e-6:
        ratio = 1.0
    data = corrected_data(correction, ratio)
    info = raw.info if ratio == 1 else _resampled_info(raw.info, sfreq)
    first_samp = round(raw.first_samp * ratio)
    out = mne.io.RawArray(data, info, first_samp, copy="info", verbose="error")
    out.annotations.__iadd__(raw.annotations)
    return out


def _gather(pieces: Iterable[np.ndarray], out: np.ndarray) -> None:
    for piece in pieces:
        out[:, : piece.shape[1]] = piece
        out = out[:, piece.shape[1] :]


def _resample_triggers(reader: Reader, ratio: float, data: np.ndarray) -> None:
    """Replace what the filter made of trigger channels, and warn of any loss."""
    raw = reader.raw
    for pick, steps, out in zip(reader.rows, reader.steps, data, strict=True):
        harm = ""
        if steps.is_coded():
            lost, late = steps.resample(ratio, out)
            if lost or late:
                harm = (
                    f"{lost} of its steps are lost, and {late} moved by over a sample"
                )
        elif steps.declared:
            signal = raw.get_data([pick])[0]
            hold_peaks(signal, ratio, out)
            if (out == np.round(out)).all():  # or else it is analogue
                harm = "only the highest or lowest in each new sample is kept"
        if harm:
            warn(
                f"The codes in {raw.ch_names[pick]} follow each other too closely for "
                f"{ratio * raw.info['sfreq']:g} Hz: {harm}. Take the events from the "
                "input, or use a higher rate."
            )


def _resampled_info(info: mne.Info, sfreq: float | None) -> mne.Info:
    """Let MNE change the rate and the low-pass, which it allows no one else to."""
    zeros = np.zeros((info["nchan"], int(info["sfreq"]) + 1))
    stub = mne.io.RawArray(zeros, info, verbose="error")
    return stub.resample(sfreq, verbose="error").info
