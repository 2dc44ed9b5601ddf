"""The summary, figures and methods text of a run on a continuous recording."""

from functools import partial
from typing import Any

import numpy as np

from ...core.channels import list_names
from ...core.preview import Preview
from ...core.report import Panel
from ...viz.change import change_panels
from ...viz.style import AFTER, BEFORE, NEUTRAL, plain
from .denoising import Findings
from .fit import ContinuousFit, Group

_SERIES = {
    "sss": "components of the inner moments",
    "components": "principal components",
    "channels": "channels",
}


def summary(
    fit: ContinuousFit, findings: list[Findings] | None, backend: str
) -> dict[str, object]:
    """Give the main results."""
    rows: dict[str, object] = {}
    for i, group in enumerate(fit.groups):
        kind, lines = group.kind.upper(), group.whole[0].mains
        corners = [model.corner for model in group.whole]
        rows[f"{kind} series"] = f"{len(group.whole)} {_SERIES[group.space]}"
        rows[f"{kind} drift"] = f"below {_range(corners, '.2f')} Hz"
        notched = ", ".join(f"{line:.0f}" for line in lines)
        rows[f"{kind} mains"] = f"{notched} Hz" if notched else "none in the series"
        if not findings:
            continue
        own = findings[i]
        if group.space == "sss":
            rows[f"{kind} outer fields removed"] = _range(own.n_outer)
            rows[f"{kind} shared time courses removed"] = _range(own.n_shared)
        names = list_names(sorted({name for name, _ in own.jumps}))
        rows[f"{kind} jumps"] = f"{len(own.jumps)} in {names}" if names else "none"
    return rows | {"Back end": backend}


def _range(values: list, form: str = "d") -> str:
    return " to ".join(dict.fromkeys(format(f(values), form) for f in (min, max)))


def methods(fit: ContinuousFit, settings: dict[str, Any]) -> str:
    """Give a paragraph for the methods section of a paper."""
    text = (
        "Continuous data were denoised with mne-bcgica's BayesDenoiser, after Uno (A "
        "study on noise reduction of MEG signals based on sequential Bayesian "
        "filtering), in overlapping windows. Abrupt jumps in single channels were "
        "removed. "
    )
    for group in fit.groups:
        if group.space == "sss":
            text += (
                "Outer multipole moments up to the third order were removed from the "
                "MEG where they exceeded what the brain could explain, as were time "
                "courses that the inner moments shared with the residual (after Taulu "
                "and Hari, 2009, Human Brain Mapping 30). "
            )
        text += (
            f"Each of {len(group.whole)} {group.kind.upper()} {_SERIES[group.space]} "
            "was modelled as the sum of an autoregressive signal, drift (below "
            f"{_range([m.corner for m in group.whole], '.2f')} Hz), mains and noise. "
        )
    if any(group.whole[0].order for group in fit.groups):
        text += "The noise was learnt on a separate recording. "
    text += "The signal was estimated with a Kalman smoother"
    if settings["model"] == "time_varying":
        text += (
            ", and its changing variance was followed with a Rao-Blackwellised "
            f"particle smoother of {settings['n_particles']} particles (Kitagawa, "
            "1998, Journal of the American Statistical Association 93(443))"
        )
    return text + (f". It was low-passed at {fit.fmax:g} Hz." if fit.fmax else ".")


def panels(
    fit: ContinuousFit, findings: list[Findings] | None, preview: Preview | None
) -> list[Panel]:
    """Give the traces and spectra, and each group's gains and findings."""
    found = change_panels(preview)
    for i, group in enumerate(fit.groups):
        found.append(
            Panel(
                f"What the {group.kind.upper()} smoother keeps",
                partial(_draw_gains, group=group),
                "The share of each series' amplitude that passes while its variance is "
                "steady. More passes during a burst. Later spectra carry these gains.",
            )
        )
        if findings:
            found.append(
                Panel(
                    f"{group.kind.upper()}, window by window",
                    partial(_draw_findings, findings=findings[i], group=group),
                    "What was removed, and the share of series and time in which a "
                    "changing variance was likelier than a steady one.",
                )
            )
    return found


def _draw_gains(figure: Any, group: Group) -> None:
    freqs = np.geomspace(0.1, group.whole[0].sfreq / 2, 600)
    gains = [model.gain(freqs) for model in group.whole]
    ax, rows = figure.subplots(), np.arange(len(gains) + 1) + 0.5
    mesh = ax.pcolormesh(
        freqs, rows, np.array(gains)[:, :-1], vmin=0, vmax=1, cmap="Blues"
    )
    mesh.set_rasterized(True)
    ax.set(xscale="log", xlabel="Frequency (Hz)", ylim=rows[[-1, 0]])
    ax.set_ylabel("Channel" if group.space == "channels" else "Component")
    ax.xaxis.set_major_formatter("{x:g}")
    if group.space == "channels" and len(gains) <= 16:
        ax.set_yticks(rows[1:] - 0.5, [plain(name) for name in group.ch_names])
    figure.colorbar(mesh, ax=ax, label="Gain")


def _draw_findings(figure: Any, findings: Findings, group: Group) -> None:
    order = np.argsort(findings.times)
    times = np.array(findings.times)[order]
    axes = figure.subplots(1 + (group.space == "sss"), sharex=True, squeeze=False)[:, 0]
    if group.space == "sss":
        for counts, name, color in (
            (findings.n_outer, "Outer fields", NEUTRAL),
            (findings.n_shared, "Shared time courses", BEFORE),
        ):
            axes[0].plot(times, np.array(counts)[order], "o-", color=color, label=name)
        top = max(*findings.n_outer, *findings.n_shared, 1)
        axes[0].set(ylabel="Removed", ylim=(-0.1 * top, 1.6 * top))
        axes[0].yaxis.get_major_locator().set_params(integer=True)
        axes[0].legend(ncols=2, loc="upper right")
    axes[-1].plot(times, 100 * np.array(findings.varied)[order], "o-", color=AFTER)
    axes[-1].set_xlim(0, times[0] + times[-1] + 1e-3)
    axes[-1].set(xlabel="Time (s)", ylabel="Variance changes (%)", ylim=(0, 100))
    if findings.jumps:
        when = [time for _, time in findings.jumps]
        axes[-1].plot(when, [92] * len(when), "v", color=BEFORE, label="Sensor jumps")
        axes[-1].legend(loc="center right")
