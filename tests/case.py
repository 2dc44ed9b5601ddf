"""A case of the contract test. Each method's ``cases.py`` has a list ``CASES``."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """A transformer, and small simulated data that it changes.

    ``step()`` makes a new unfitted step. ``inst(seed)`` makes a loaded object; every
    seed gives the same channels, of which the second may be marked as bad.
    """

    name: str
    step: Callable
    inst: Callable
    # Of the output's largest value: how far rounding may move the result when the
    # input is scaled or its channels are reordered.
    tolerance: float = 1e-5
