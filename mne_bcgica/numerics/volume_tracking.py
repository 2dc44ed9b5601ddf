"""Subtracting the template, and following changes that are faster than a volume."""

import numpy as np

from .volume_templates import Template


def track_changes(
    channels: list[np.ndarray],
    template: Template,
    scan: slice,
    valid: np.ndarray,
    sfreq: float,
) -> None:
    """Subtract the artifact from ``scan`` of each channel, in place."""
    for number, channel in enumerate(channels):
        channel[scan] -= template.artifact(number, len(channel))[scan]
