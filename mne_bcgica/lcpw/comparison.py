"""Whether two sets of trials differ in the change of each cluster, or of each pair."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import mne
import numpy as np

from . import beamformer, statistics
from .filters import FilterRecipe
from .sensors import Windows

if TYPE_CHECKING:
    import pandas as pd

_DECIBELS = -10 / np.log(10)  # from the log of control over task, to the task's gain


def compare_trials(
    recipe: FilterRecipe,
    forward: mne.Forward,
    names: Sequence[str],
    sets: Sequence[Windows],
    n_permutations: int,
    rng: np.random.RandomState | np.random.Generator,
) -> "pd.DataFrame":
    """Test two sets of trials through filters that do not know which is which."""
    import pandas as pd

    task, control = (
        np.concatenate([statistics.trial_covariances(recipe.matrix @ w) for w in pair])
        for pair in ([s.task for s in sets], [s.control for s in sets])
    )
    labels = np.arange(len(task)) < len(sets[0].task)
    in_a = np.array([labels, *(rng.permutation(labels) for _ in range(n_permutations))])

    # Each permutation picks its own source, so that the picking is tested too.
    changes, peaks = [], []
    for sources, free in recipe.regions:
        ratios, owners = _log_ratios(recipe, forward, sources, free, task, control)
        chosen = statistics.most_changing(ratios, in_a)
        changes.append(_DECIBELS * ratios.T[chosen])
        peaks.append(owners[chosen[0]])
    rows: list[tuple] = [
        (name, None, peak, change)
        for name, peak, change in zip(names, peaks, changes, strict=True)
    ]
    rows += [
        (names[i], names[j], None, changes[i] - changes[j])
        for i, j in combinations(range(len(names)), 2)
    ]

    clusters, versus, measured, values = zip(*rows, strict=True)
    t = np.array([statistics.welch_t(one, in_a) for one in values])
    a, b = (np.array([one[0, f].mean() for one in values]) for f in (labels, ~labels))
    observed, null = np.abs(t[:, 0]), np.abs(t[:, 1:])
    return pd.DataFrame(
        {
            "cluster": clusters,
            "versus": versus,
            "source": pd.array(measured, dtype="Int64"),
            "change_a": a,
            "change_b": b,
            "difference": a - b,
            "t": t[:, 0],
            "p": statistics.p_values(observed, null),
            "p_corrected": statistics.p_values(observed, null.max(axis=0)),
        }
    )


def _log_ratios(
    recipe: FilterRecipe,
    forward: mne.Forward,
    sources: np.ndarray,
    free: np.ndarray,
    task: np.ndarray,
    control: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each trial's change through all filters of a cluster, and their sources.

    The scalar filters are the most sensitive, but find no orientation where one set's
    ERD offsets the other's ERS. The vector filters need none.
    """
    pooled = (task + control).mean(axis=0) / 2
    leads = recipe.leads(forward, sources, free)
    rivals = recipe.rivals(forward, sources, free)
    components, fits = statistics.dominant_components(leads, rivals, pooled)
    scalar = beamformer.scalar_filters(leads, pooled, (task - control).mean(axis=0))[0]
    banks = scalar[:, None], beamformer.pooled_filters(leads, pooled)[0], components
    ratios = statistics.log_ratios(banks, task, control)
    return ratios, np.r_[sources, sources, sources[fits.argmax(axis=0)]]
