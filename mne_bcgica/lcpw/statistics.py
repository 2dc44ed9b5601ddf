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
    subspace_fits,
)

_N_FOLDS = 5
_BLOCK = 2**19  # values that are worked on at once, to stay in the processor's cache
_FEWEST_SOURCES = 128  # in a block; with fewer, matrix products are slow
_MOST_COMPONENTS = 5  # a source that a filter would cancel is among the very strongest
_LEAST_FIT = 0.4  # two sources in one component get half each, less the head's misfit
_TIE = 1e-5  # statistics that differ by less differ by rounding, in single precision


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
        whole = [trial_covariances(window) for window in windows]
        pooled = np.average([c.mean(axis=0) for c in whole], axis=0, weights=lengths)
        first, second = (
            covariances
            if n == min(lengths)
            else trial_covariances(_cut(w, min(lengths)))
            for covariances, n, w in zip(whole, lengths, windows, strict=True)
        )
        return cls(whole[0], whole[1], pooled, (first, second))

    @property
    def mean_eigenvalue(self) -> float:
        """Give that of the pooled covariance, which ``reg`` is relative to."""
        return float(np.trace(self.pooled) / len(self.pooled))


def trial_covariances(window: np.ndarray) -> np.ndarray:
    """Give the covariance of each trial of (trials, channels, times)."""
    return window @ window.mT / window.shape[-1]


def _cut(window: np.ndarray, length: int) -> np.ndarray:
    """Take a piece of each trial, such that the pieces cover the whole window."""
    golden = (np.sqrt(5) - 1) / 2  # steps that spread evenly over any run of trials
    shares = (0.5 + golden * np.arange(len(window))) % 1
    starts = (shares * (window.shape[-1] - length + 1)).astype(int)
    return np.array(
        [trial[:, i : i + length] for trial, i in zip(window, starts, strict=True)]
    )


def held_out_score(regions: Sequence[Leads], trials: Trials, reg: float) -> float:
    """Give how much unseen trials change at the peaks that the others find.

    The change is a share of the pooled power, summed over regions, ERD and ERS.
    """
    count = len(trials.task)
    folds = np.arange(count) % _N_FOLDS
    score = 0.0
    for fold in np.unique(folds):
        seen = folds != fold
        task, control = trials.task[seen].mean(0), trials.control[seen].mean(0)
        unseen = (trials.control[~seen] - trials.task[~seen]).sum(axis=0) / count
        estimates = prewhitening_estimates(task, control)
        for sign, estimate in zip((1, -1), estimates, strict=True):
            for leads in regions:
                power = source_power(leads, estimate, reg * trials.mean_eigenvalue)
                peak = leads.take(power.argmax(axis=0, keepdims=True))
                filters = pooled_filters(peak, trials.pooled)[0]
                change = output_covariance(filters, sign * (control - task))
                best = np.linalg.eigh(change)[1][..., -1:].mT @ filters
                score += output_covariance(best, sign * unseen).item()
    return score


def dominant_components(
    leads: Leads, rivals: Leads | None, pooled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give filters for the principal components that come from a region.

    A minimum-variance filter cancels a strong source that its lead field misses a
    little, as it does between grid points or in another head. But such a source is a
    principal component. That counts as the region's if one of its sources fits it
    better than all ``rivals``, the sources elsewhere. The filters come as (components,
    1, channels), with each source's fit as a share of the best, (sources, components).
    """
    values, vectors = np.linalg.eigh(leads.free.T @ pooled @ leads.free)
    patterns = vectors[:, values > values.mean()][:, -_MOST_COMPONENTS:]
    fits = subspace_fits(leads, patterns)
    best = fits.max(axis=0)
    own = best >= _LEAST_FIT
    if rivals is not None:
        own &= best > subspace_fits(rivals, patterns).max(axis=0)
    filters = (leads.free @ patterns[:, own]).T[:, None]
    return filters, fits[:, own] / best[own]


def log_ratios(
    banks: Sequence[np.ndarray], task: np.ndarray, control: np.ndarray
) -> np.ndarray:
    """Give the log of control over task power, as (trials, sources of every bank).

    A bank of filters is (sources, outputs, channels); a source's outputs are summed.
    Swapping a trial's two covariances changes the sign of its row, and nothing else.
    """
    # A power is the inner product of two symmetric matrices, so one triangle of each
    # will do, and all sources and trials are one matrix product. Single precision is
    # enough, since the channels are principal components already.
    rows, columns = np.triu_indices(rank := task.shape[-1])
    flat = [
        c.reshape(len(c), -1).take(rank * rows + columns, 1) for c in (task, control)
    ]
    triangles = _single(np.concatenate(flat))
    triangles[:, rows == columns] /= 2
    step = max(_FEWEST_SOURCES, _BLOCK // len(rows))
    blocks = (bank[i : i + step] for bank in banks for i in range(0, len(bank), step))
    power = np.hstack([triangles @ _outer_triangles(block) for block in blocks])
    during, before = np.split(power.astype(float), 2)
    live = (during > 0) & (before > 0)
    return np.log(np.divide(before, during, out=np.ones_like(during), where=live))


def _outer_triangles(filters: np.ndarray) -> np.ndarray:
    """Give the upper triangle of each source's summed outer products, as a column."""
    weights, rank = np.ascontiguousarray(_single(filters).T), filters.shape[-1]
    outer = np.empty((rank * (rank + 1) // 2, len(filters)), np.float32)
    for row, end in enumerate(np.cumsum(np.arange(rank, 0, -1))):
        out = outer[end - rank + row : end]
        np.einsum("os,cos->cs", weights[row], weights[row:], out=out)
    return outer


def _single(values: np.ndarray) -> np.ndarray:
    """Scale to a largest value of one, whose products single precision can hold."""
    top = max(values.max(), -values.min()) or 1.0
    return np.multiply(values, 1 / top, out=np.empty(values.shape, np.float32))


def flip_scores(values: np.ndarray, flips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Score whether each column's mean is above zero, and whether it is below.

    The scores grow with the t values of ``values`` (trials, columns). With them comes
    the largest score under each row of random signs in ``flips``, as (2, permutations).
    """
    sizes = np.linalg.norm(values, axis=0)
    values = (values / np.where(sizes == 0, 1, sizes)).astype(np.float32)
    signs = flips.T.astype(np.float32)
    null = np.full((2, len(flips)), -np.inf)
    step = max(_FEWEST_SOURCES, _BLOCK // len(flips))
    for first in range(0, values.shape[1], step):
        sums = values[:, first : first + step].T @ signs
        null = np.maximum(null, [sums.max(axis=0), -sums.min(axis=0)])
    return np.outer([1, -1], values.sum(axis=0, dtype=float)), null


def p_values(scores: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Give how often the permutations, on the last axis of ``null``, reach scores."""
    reached = (null >= np.expand_dims(scores, -1) - _TIE).sum(axis=-1)
    return (1 + reached) / (1 + null.shape[-1])


def most_changing(values: np.ndarray, in_first: np.ndarray) -> np.ndarray:
    """Give the column whose means in two groups of trials lie farthest from zero.

    ``in_first`` (permutations, trials) flags the first group, and each of its rows gets
    the column of ``values`` (trials, columns) with the largest F value.
    """
    sizes = np.linalg.norm(values, axis=0)
    values = values / np.where(sizes == 0, 1, sizes)
    totals, count = values.sum(axis=0), in_first[0].sum()
    chosen = []
    for rows in np.array_split(in_first, 1 + len(in_first) * len(totals) // _BLOCK):
        sums = rows @ values
        explained = sums**2 / count + (totals - sums) ** 2 / (len(values) - count)
        chosen.append(explained.argmax(axis=1))
    return np.concatenate(chosen)


def welch_t(values: np.ndarray, in_first: np.ndarray) -> np.ndarray:
    """Give Welch's t for each row of ``values``; both are (permutations, trials)."""
    groups = [values[flags].reshape(len(values), -1) for flags in (in_first, ~in_first)]
    first, second = (group.mean(axis=1) for group in groups)
    error = np.sqrt(sum(group.var(axis=1, ddof=1) / group.shape[1] for group in groups))
    return (first - second) / np.maximum(error, _TIE)
