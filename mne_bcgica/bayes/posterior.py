"""From a fit and some trials to their signal, its uncertainty and the five parts."""

from dataclasses import replace
from functools import cached_property

import mne
import numpy as np
from scipy import fft

from ..core.data import Inst
from .fit import BayesFit
from .preparation import each_trial
from .smoothers.device import threaded
from .trials.noise import Design, matched_to_baseline, subsample_trials
from .trials.noise_model import NoiseModel, ar_gain, grid_noise
from .trials.published import published_response
from .trials.responses import Estimate, estimate_responses

PARTS = ("signal", "drift", "mains", "background", "sensor")


class Posterior:
    """The responses in some trials, given a fit.

    A fit with a prior takes each trial on its own. Without one, and for an average,
    the responses are found anew in the trials.
    """

    def __init__(
        self, fit: BayesFit, inst: Inst, data: np.ndarray, design: Design
    ) -> None:
        self.fit, self.inst, self.data, self.design = fit, inst, data, design
        self.picks = fit.prep.picks(inst)
        self.series = fit.series(data)
        self.prior = None if isinstance(inst, mne.Evoked) else fit.prior
        self.estimate = self._estimate()
        self.means = self.estimate.means
        self.found = self.means.any(axis=(1, 2))
        self.patterns = fit.prep.scales[:, None] * fit.mixing
        self.silent = inst.times < design.times[design.after][0] - 1 / design.sfreq

    @cached_property
    def noises(self) -> list[NoiseModel]:
        """The noise models, at the level of these trials."""
        averaged = self.fit.prep.nave / getattr(self.inst, "nave", 1)
        noises = [replace(noise, sfreq=self.design.sfreq) for noise in self.fit.noises]
        if self.prior is not None:
            return noises
        return [
            matched_to_baseline(rows, noise.scaled(averaged), self.design)
            for rows, noise in zip(self.series, noises, strict=True)
        ]

    def _estimate(self) -> Estimate:
        fit, design = self.fit, self.design
        if self.prior is not None:
            return self.prior.estimate(self.series.transpose(1, 0, 2), design)
        if design.published:
            pairs = zip(self.series, self.noises, strict=True)
            return Estimate.of(
                threaded(lambda p: published_response(*p, design), pairs, design.n_jobs)
            )
        layout = design, fit.n_leading, fit.components
        return Estimate.of(estimate_responses(self.series, self.noises, *layout))

    def signal(self, trials: slice = slice(None)) -> np.ndarray:
        """Give the posterior mean, as (trials, channels, times) in the data's units."""
        up = self.fit.prep.up(len(self.inst.times))
        patterns, means = self.patterns[:, self.found], self.means[self.found, trials]
        out = np.empty((means.shape[1], len(patterns), up.n_new))
        for trial in range(len(out)):
            out[trial] = patterns @ (up(means[:, trial]) * ~self.silent)
        return out

    def deviation(self) -> np.ndarray:
        """Give the posterior standard deviation, like :meth:`signal`."""
        variances = self.estimate.variance(self.patterns)
        times = self.inst.times
        place = np.interp(times, self.design.times, range(len(self.design.times)))
        left = np.minimum(place.astype(int), variances.shape[-1] - 2)
        share = place - left
        variances = (
            variances[..., left] * (1 - share) + variances[..., left + 1] * share
        )
        return np.sqrt(variances) * ~self.silent

    def parts(self, trials: slice = slice(None)) -> dict[str, np.ndarray]:
        """Give the five parts, which add up to the data."""
        prep, n_times = self.fit.prep, len(self.inst.times)
        up, up_mains = prep.up(n_times), prep.up(n_times, mains=True)
        drift, mains, background = self._noise_parts(trials) * prep.scales[:, None]
        rest = np.array(list(each_trial(self.inst, self.picks))[trials])
        parts = [self.signal(trials), up(drift), up_mains(mains), up(background)]
        parts[2] = parts[2] + prep.down(n_times).dropped(rest - parts[0])
        for part in parts:
            rest -= part
        return dict(zip(PARTS, [*parts, rest], strict=True))

    def _noise_parts(self, trials: slice) -> np.ndarray:
        """Give drift, mains and background, each (trials, channels, times)."""
        series, mixing, design = self.series[:, trials], self.fit.mixing, self.design
        rows = zip(series - self.means[:, trials], self.noises, strict=True)
        parts = mixing @ np.stack([_split(*pair) for pair in rows], axis=2)
        # What lies outside the components is all noise, and gets one model.
        outside = self.data[trials] - mixing @ series.transpose(1, 0, 2)
        if np.abs(outside).max() > 1e-9 * np.abs(self.data[trials]).max():
            flat = outside.reshape(-1, outside.shape[-1])
            (noise,) = grid_noise(
                subsample_trials(flat)[None], design.sfreq, design.mains
            )
            for trial, block in enumerate(outside):
                parts[:, trial] += _split(block, noise)
        return parts


def _split(rows: np.ndarray, noise: NoiseModel) -> np.ndarray:
    model = noise.alone(rows.shape[1])
    parts = model.smooth(rows, all_parts=True).parts
    # An autoregression of high order can hold white noise too, and fit just as well.
    # The floor of its spectrum is left to the sensors.
    cycles = np.arange(rows.shape[1]) / (2 * rows.shape[1])
    density = ar_gain(model.coefs[model.starts[-3] : model.starts[-2]], cycles)
    background = fft.idct(fft.dct(parts[-2]) * (1 - density.min() / density))
    return np.array([parts[0], parts[1:-2].sum(axis=0), background])
