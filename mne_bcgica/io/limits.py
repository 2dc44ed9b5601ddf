"""What a recording may be, and what cleaning it needs."""

import math
from pathlib import Path

LEAST_SFREQ = 50.0  # the pulse artifact reaches past 20 Hz
MOST_CHANNELS = 2048
MOST_SFREQ = 100_000.0
MOST_BEATS_BYTES = 10_000_000  # a week of beats
# Measured: the output's samples, the pulse step's copy and what a writer adds to
# them, beside the pieces of the input that are in work.
_COPIES = 3
_HELD_COPIES = 1.5  # as 64-bit floats, and as the file has them
_WORKING_BYTES = 300e6


def check_channels(path: Path, n_channels: int) -> None:
    """Refuse more channels than any amplifier has."""
    if n_channels > MOST_CHANNELS:
        raise ValueError(
            f"{path} has {n_channels} channels, and the limit is {MOST_CHANNELS}. If "
            "its header is right, split the channels over several files."
        )


def check_rate(path: Path, sfreq: float) -> None:
    """Refuse a sampling rate that is not one of EEG."""
    if not (math.isfinite(sfreq) and LEAST_SFREQ <= sfreq <= MOST_SFREQ):
        raise ValueError(
            f"{path} has a sampling rate of {sfreq:.10g} Hz, and the limits are "
            f"{LEAST_SFREQ:g} and {MOST_SFREQ:g} Hz. If its header is right, resample "
            "it first."
        )


def memory_needed(n_output: float, n_held: float) -> int:
    """Give the bytes for so many values of output, and of input that is held whole."""
    return round(8 * (_COPIES * n_output + _HELD_COPIES * n_held) + _WORKING_BYTES)
