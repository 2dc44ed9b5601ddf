"""A fit in words: its summary, and its methods paragraph."""

from typing import Any

from .beamformer import HEAD_MISFIT
from .tables import KINDS, SIGNIFICANT, strictest


def summary(step: Any) -> dict[str, object]:
    """Give a fitted LCPW's main results."""
    table, contrasts = step.table_, step.contrasts_
    said: dict[str, object] = {
        "Trials": step._n_trials_,
        "Channels": f"{len(step.ch_names_)}, of rank {step.rank_}",
        "reg": f"{step.reg_:.2g}",
        "normalize": step.normalize_,
    }
    if "erd_p_corrected" in table and len(table) > 1:
        said["P-values"] = f"corrected for {len(table)} regions"
    for index, row in table.iterrows():
        for kind in KINDS:
            place = ", ".join(f"{row[f'{kind}_{axis}']:.0f}" for axis in "xyz")
            said[f"{kind.upper()} in {row['cluster']}"] = (
                f"{row[f'{kind}_power']:.3g} at ({place}) mm, "
                f"p = {strictest(table, f'{kind}_p')[index]:.3f} "
                f"(at the peak, {strictest(table, f'{kind}_peak_p')[index]:.3f})"
            )
    # The first row of each kind compares its two highest peaks.
    for index, row in contrasts.drop_duplicates("kind").iterrows():
        p = strictest(contrasts, "p")[index]
        verdict = "holds across trials" if p <= SIGNIFICANT else "may be noise"
        said[f"Strongest {row['kind'].upper()}"] = (
            f"{row['stronger']}, {row['ratio']:.2f} times {row['weaker']}: the "
            f"difference {verdict} (p = {p:.3f})"
        )
    return said


def methods(step: Any) -> str:
    """Give what a fitted LCPW did, for a paper."""
    nulls = ""
    if step.table_["n_nulls"][: len(step.clusters_)].any():
        nulls = (
            f" Each of {len(step.clusters_)} clusters was scanned with nulls on "
            f"{100 * step.alpha:g}% of the others' lead-field power."
        )
    if step.normalize_ == "level":
        nulls += (
            " Unlike in that paper, lead fields were orthonormalised after any nulling."
        )
    if "erd_p_corrected" in step.table_:
        rule = f", to allow for a misfit of {HEAD_MISFIT:.0%} in the head model"
        family = (
            "sources and its dominant principal components; corrected ones, on the "
            "largest over all regions."
        )
    else:  # fitted by release 0.1.0
        rule = ", chosen on held-out trials"
        family = "sources, and were not corrected for the number of regions."
    applied = ""
    if step._preview_ is not None:
        applied = (
            " The sensor data were then reduced to the clusters' part by a Wiener "
            "filter, with source variances from sparse Bayesian learning and EEG in "
            "the average reference."
        )
    return (
        f"Decreases and increases of power from the control window {step.control} "
        f"s to the task window {step.task} s were located in {step._n_trials_} "
        f"trials of {len(step.ch_names_)} channels with a prewhitening beamformer "
        "(Sasayama, Hamada and Kobayashi, 2012, IEICE Technical Report "
        f"MBE2011-127), as implemented in mne-bcgica.{nulls} The regularisation "
        f"was {step.reg_:.2g} of the covariance's mean eigenvalue"
        f"{rule if step.reg == 'auto' else ''}. "
        f"P-values came from {step.n_permutations} random swaps of task and "
        "control within trials, on the largest t value of the log power ratio "
        f"over a region's {family}{applied}"
    )
