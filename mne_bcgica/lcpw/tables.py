"""The tables of a fit: each region's peaks, and the order of the clusters."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from .scan import Finding
from .statistics import flip_scores, p_values

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("erd", "ers")
SIGNIFICANT = 0.05


def cluster_table(findings: list[Finding], places: np.ndarray) -> "pd.DataFrame":
    """Give a row for each region, with its peaks and p-values."""
    import pandas as pd

    overall = np.max([found.null for found in findings], axis=0)
    rows = []
    for found in findings:
        region = found.region
        row = {
            "cluster": region.name,
            "n_sources": len(region.sources),
            "n_nulls": region.nulls.shape[1],
            "reg": found.reg,
        }
        for k, kind in enumerate(KINDS):
            peak = region.sources[found.power[k].argmax()]
            values = {
                "power": found.power[k].max(),
                "p": p_values(found.score[k], found.null[k]),
                "peak": peak,
                "peak_p": p_values(found.peak_score[k], found.null[k]),
                **dict(zip("xyz", places[peak].round(1) + 0.0, strict=True)),
            }
            row |= {f"{kind}_{name}": value for name, value in values.items()}
        for k, kind in enumerate(KINDS):
            row[f"{kind}_p_corrected"] = p_values(found.score[k], overall[k])
            row[f"{kind}_peak_p_corrected"] = p_values(found.peak_score[k], overall[k])
        rows.append(row)
    return pd.DataFrame(rows)


def contrast_table(findings: list[Finding], flips: np.ndarray) -> "pd.DataFrame":
    """Test, for each pair of clusters, whether the higher peak does change more."""
    import pandas as pd

    rows = []
    for k, kind in enumerate(KINDS if len(findings) > 1 else ()):
        ranked = sorted(findings, key=lambda found: -found.power[k].max())
        pairs = list(combinations(ranked, 2))
        tests = [
            flip_scores((high.changes[k] - low.changes[k])[:, None], flips)
            for high, low in pairs
        ]
        any_pair = np.max([null for _, null in tests], axis=(0, 1))
        any_cluster = np.max([found.null[k] for found in findings], axis=0)
        for (high, low), (scores, null) in zip(pairs, tests, strict=True):
            # Doubled, since the data chose which of the two is called the stronger.
            p = min(1.0, 2 * p_values(scores[0, 0], null[0]))
            p = max(p, p_values(high.score[k], high.null[k]))
            corrected = max(
                p,
                p_values(scores[0, 0], any_pair),
                p_values(high.score[k], any_cluster),
            )
            ratio = high.power[k].max() / low.power[k].max()
            rows.append((kind, high.region.name, low.region.name, ratio, p, corrected))
    columns = ["kind", "stronger", "weaker", "ratio", "p", "p_corrected"]
    return pd.DataFrame(rows, columns=columns)


def strictest(table: "pd.DataFrame", column: str) -> "pd.Series":
    """Give a column of p-values, corrected unless a step of 0.1.0 made the table."""
    return table.get(f"{column}_corrected", table[column])
