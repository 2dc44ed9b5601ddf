"""What BayesDenoiser learns, and how that turns trials into their five parts."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.data import Inst
from ..core.log import progress
from ..core.store import record
from .preparation import TrialFrame, each_trial
from .smoothers.particles import threaded
from .sss import Multipoles
from .trials.components import FEWEST_TRIALS, find_components
from .trials.noise import learn_noise, noise_from, noise_level
from .trials.noise_model import NoiseModel
from .trials.responses import Design, estimate_responses

record("noise model")(NoiseModel)

PARTS = ("signal", "drift", "mains", "background", "sensor")
_BATCH = 8  # series between steps of the progress bar


@record("bayes model")
@dataclass
class BayesFit:
    """The series that are modelled, and the noise of each."""

    frame: TrialFrame
    multipoles: Multipoles | None
    components: bool  # or else channels
    unmixing: np.ndarray  # (series, scaled channels)
    mixing: np.ndarray
    n_leading: int | None  # None: each series is treated on its own
    noises: list[NoiseModel]

    def series(self, data: np.ndarray) -> np.ndarray:
        """Turn (trials, channels, times) into (series, trials, times)."""
        if self.multipoles is not None:
            data = self.multipoles.inner(data, self.frame.rate)
        return (self.unmixing @ data).transpose(1, 0, 2)


def learn(
    frame: TrialFrame,
    multipoles: Multipoles | None,
    components: bool,
    data: np.ndarray,
    noise: np.ndarray | None,
    design: Design,
) -> BayesFit:
    """Choose the series, and learn their noise from the trials or from ``noise``."""
    identity = np.eye(data.shape[1])
    fit = BayesFit(frame, multipoles, components, identity, identity, None, [])
    if components:
        inner = data if multipoles is None else multipoles.inner(data, frame.rate)
        groups = np.zeros(len(data), int) if design.groups is None else design.groups
        layout = groups, design.after, design.mains / design.sfreq, design.sfreq
        fit.unmixing, fit.mixing, n_leading = find_components(inner, *layout)
        if len(data) >= FEWEST_TRIALS and (n_leading or design.baseline.any()):
            fit.n_leading = n_leading
    series = fit.series(data if noise is None else noise)

    def one(index: int) -> NoiseModel:
        rows = np.ascontiguousarray(series[index])
        if noise is not None:
            return noise_from(rows, design, float(np.mean(rows**2)))
        return learn_noise(rows, design, fit.n_leading is None or index < fit.n_leading)

    size = max(_BATCH, design.n_jobs)
    for first in progress(range(0, len(series), size), "Learning the noise"):
        batch = range(first, min(first + size, len(series)))
        fit.noises += threaded(one, batch, design.n_jobs)
    return fit


class Posterior:
    """The responses in some trials, given a fit."""

    def __init__(
        self, fit: BayesFit, inst: Inst, data: np.ndarray, design: Design
    ) -> None:
        self.fit, self.inst, self.data, self.design = fit, inst, data, design
        self.picks = fit.frame.picks(inst)
        self.series = fit.series(data)
        averaged = fit.frame.nave / getattr(inst, "nave", 1)
        self.noises = []
        for rows, noise in zip(self.series, fit.noises, strict=True):
            noise = replace(noise, sfreq=design.sfreq).scaled(averaged)
            self.noises.append(noise_level(rows, noise, design))
        self.responses = estimate_responses(
            self.series, self.noises, design, fit.n_leading, fit.components
        )
        self.found = np.array([r.mean.any() for r in self.responses])
        self.means = np.array([r.mean for r in self.responses])
        self.patterns = fit.frame.scales[:, None] * fit.mixing
        times = fit.frame.working_times(inst.times)
        self.silent = inst.times < times[design.after][0] - 1 / design.sfreq

    def signal(self, trials: slice = slice(None)) -> np.ndarray:
        """Give the posterior mean, as (trials, channels, times) in the data's units."""
        up = self.fit.frame.up(len(self.inst.times))
        patterns, means = self.patterns[:, self.found], self.means[self.found, trials]
        out = np.empty((means.shape[1], len(patterns), up.n_new))
        for trial in range(len(out)):
            out[trial] = patterns @ (up(means[:, trial]) * ~self.silent)
        return out

    def deviation(self) -> np.ndarray:
        """Give the posterior standard deviation, like :meth:`signal`."""
        variances = np.array([response.variance for response in self.responses])
        times = self.inst.times
        place = np.interp(
            times, self.fit.frame.working_times(times), range(len(self.design.after))
        )
        left = np.minimum(place.astype(int), variances.shape[-1] - 2)
        share = place - left
        variances = (
            variances[..., left] * (1 - share) + variances[..., left + 1] * share
        )
        return np.sqrt(self.patterns**2 @ variances.transpose(1, 0, 2)) * ~self.silent

    def parts(self, trials: slice = slice(None)) -> dict[str, np.ndarray]:
        """Give the five parts, which add up to the data."""
        frame, n_times = self.fit.frame, len(self.inst.times)
        up, up_mains = frame.up(n_times), frame.up(n_times, mains=True)
        drift, mains, background = self._noise_parts(trials) * frame.scales[:, None]
        rest = np.array(list(each_trial(self.inst, self.picks))[trials])
        parts = [self.signal(trials), up(drift), up_mains(mains), up(background)]
        parts[2] = parts[2] + frame.down(n_times).dropped(rest - parts[0])
        for part in parts:
            rest -= part
        return dict(zip(PARTS, [*parts, rest], strict=True))

    def _noise_parts(self, trials: slice) -> np.ndarray:
        """Give drift, mains and background, each (trials, channels, times)."""
        series, mixing = self.series[:, trials], self.fit.mixing
        rows = zip(series - self.means[:, trials], self.noises, strict=True)
        parts = mixing @ np.stack([_split(*pair) for pair in rows], axis=2)
        # What lies outside the components is all noise, and gets one model.
        outside = self.data[trials] - mixing @ series.transpose(1, 0, 2)
        if np.abs(outside).max() > 1e-9 * np.abs(self.data[trials]).max():
            flat = outside.reshape(-1, outside.shape[-1])
            noise = noise_from(flat, self.design, float(np.mean(flat**2)))
            for trial, block in enumerate(outside):
                parts[:, trial] += _split(block, noise)
        return parts


def _split(rows: np.ndarray, noise: NoiseModel) -> np.ndarray:
    parts = noise.alone(rows.shape[1]).smooth(rows, all_parts=True).parts
    return np.array([parts[0], parts[1:-2].sum(axis=0), parts[-2]])
