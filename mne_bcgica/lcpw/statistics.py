"""What single trials say about a beamformer: held-out scores and permutation tests.

Results come in pairs along their first axis: weakening (ERD), then strengthening (ERS).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .beamformer import (
    Leads,
    output_covariance,
    pooled_filters,
    prewhitening_estimates,
    source_power,
)

_N_FOLDS = 5
_MOST_SOURCES = 300  # of a region; the filters of close neighbours say the same
_BLOCK = 50  # sources whose filters' outer products are in memory at once
_TIE = 1e-9  # statistics that differ by less differ by rounding


@dataclass
class Trials:
    """Covariances of the task and control windows, as (trials, channels, channels)."""

    task: np.ndarray
    control: np.ndarray
    pooled: np.ndarray  # of all samples, so the same whichever are called task
    matched: tuple[np.ndarray, np.ndarray]  # task and control, cut to one length

    @classmethod
    def from_windows(cls, task: np.ndarray, control: np.ndarray) -> Self:
        """Take the terms of equations 1 and 2 from (trials, channels, times)."""
        windows = (task, control)
        lengths = [window.shape[-1] for window in windows]
        whole = [_covariances(window) for window in windows]
        pooled = np.average([c.mean(axis=0) for c in whole], axis=0, weights=lengths)
        first, second = (
            covariances if n == min(lengths) else _covariances(_cut(w, min(lengths)))
            for covariances, n, w in zip(whole, lengths, windows, strict=True)
        )
        return cls(whole[0], whole[1], pooled, (first, second))

    @property
    def level(self) -> float:
        """Give the mean eigenvalue, which ``reg`` is relative to."""
        return float(np.trace(self.pooled) / len(self.pooled))


def _covariances(window: np.ndarray) -> np.ndarray:
    return window @ window.mT / window.shape[-1]


def _cut(window: np.ndarray, length: int) -> np.ndarray:
    """Take a piece of each trial, such that the pieces cover the whole window."""
    golden = (np.sqrt(5) - 1) / 2  # steps that spread evenly over any run of trials
    shares = (0.5 + golden * np.arange(len(window))) % 1
    starts = (shares * (window.shape[-1] - length + 1)).astype(int)
    return np.array(
        [trial[:, i : i + length] for trial, i in zip(window, starts, strict=True)]
    )


def thinned(leads: Leads) -> Leads:
    """Give evenly spread sources of a large region, and all those of a small one."""
    count = len(leads.basis)
    spread = np.linspace(0, count - 1, min(count, _MOST_SOURCES))
    return leads.take(spread.round().astype(int))


def held_out_scores(
    regions: Sequence[Leads], trials: Trials, regs: np.ndarray
) -> np.ndarray:
    """Score each ``reg`` by how much unseen trials change at the peaks that it finds.

    The change is measured with filters that do not depend on ``reg``, as a share of
    the pooled power, and is summed over the regions and over ERD and ERS.
    """
    count = len(trials.task)
    folds = np.arange(count) % _N_FOLDS
    regions = [thinned(leads) for leads in regions]
    banks = [pooled_filters(leads, trials.pooled)[0] for leads in regions]
    scores = np.zeros(len(regs))
    for fold in np.unique(folds):
        seen = folds != fold
        task, control = trials.task[seen].mean(0), trials.control[seen].mean(0)
        unseen = (trials.control[~seen] - trials.task[~seen]).sum(axis=0) / count
        estimates = prewhitening_estimates(task, control)
        for sign, estimate in zip((1, -1), estimates, strict=True):
            for leads, bank in zip(regions, banks, strict=True):
                power = source_power(leads, estimate, regs * trials.level)
                filters = bank[power.argmax(axis=1)]
                change = output_covariance(filters, sign * (control - task))
                best = np.linalg.eigh(change)[1][..., -1:].mT @ filters
                scores += output_covariance(best, sign * unseen).ravel()
    return scores


def best_score(scores: np.ndarray) -> int:
    """Give the index of the last score that ties with the best."""
    return int(np.flatnonzero(scores >= scores.max() - _TIE)[-1])


def trial_falls(leads: Leads, trials: Trials) -> np.ndarray:
    """Give the log of control over task power, as (trials, sources).

    Swapping a trial's two windows changes the sign of its row, and nothing else.
    """
    filters = pooled_filters(leads, trials.pooled)[0]
    blocks = np.split(filters, range(_BLOCK, len(filters), _BLOCK))
    outer = ((block.mT @ block).reshape(len(block), -1) for block in blocks)
    flat = [window.reshape(len(window), -1) for window in trials.matched]
    task, control = np.concatenate([[w @ o.T for w in flat] for o in outer], axis=-1)
    live = (task > 0) & (control > 0)
    return np.log(np.divide(control, task, out=np.ones_like(task), where=live))


def flip_test(values: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """Give p-values that each column's mean is above zero, and that it is below.

    They are corrected for the columns of ``values`` (trials, columns) by the largest
    t among them. ``flips`` (permutations, trials) holds the random signs.
    """
    sizes = np.linalg.norm(values, axis=0)
    values = values / np.where(sizes == 0, 1, sizes)  # its sum now grows with t
    observed, null = values.sum(axis=0), flips @ values
    reached = [
        ((sign * null).max(axis=1)[:, None] >= sign * observed - _TIE).sum(axis=0)
        for sign in (1, -1)
    ]
    return (1 + np.array(reached)) / (1 + len(flips))
