"""Stretches of samples, as (start, stop) pairs."""

import numpy as np

Span = tuple[int, int]


def merge_spans(spans: np.ndarray, gap: int = 0) -> np.ndarray:
    """Join the rows that overlap, or have no more than ``gap`` samples between."""
    starts, stops = np.sort(spans, axis=0).T
    apart = starts[1:] > stops[:-1] + gap
    firsts = np.r_[starts[:1], starts[1:][apart]]
    return np.c_[firsts, np.r_[stops[:-1][apart], stops[-1:]]]
