"""The prior of a trial's response, and the posterior that it gives each trial.

A response is the sum of waves with sizes and delays, what those leave of the average
(``fixed`` where the noise is white, then ``remainder`` in the sensors), the contrasts
between conditions, and a deviation of the trial's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from ..noise import Design
from ..responses import Estimate
from .conditions import Conditions, Trials
from .deviations import Deviation
from .remainder import Remainder
from .wave import Wave, WavePosterior, infer_waves, joint_loglik
from .whitening import Whitener, Whitening

# Fitting each factor of a wave given the others understates its variance. Tuned for the
# coverage of simulated responses in the motor EEG and the three-channel MEG.
_TEMPLATE_INFLATION = 1.5
_PRIOR_LOG_ODDS = 7.0  # that a trial has a response at all: a thousand to one


@dataclass(frozen=True)
class Block:
    """Waves, and the series that they lie in: all of them, or one channel."""

    rows: slice
    waves: list[Wave]


@dataclass(frozen=True)
class Inference:
    """The waves in some trials, seen without regard to conditions."""

    waves: list[WavePosterior]
    trials: Trials
    courses: np.ndarray  # (trials, series, coefficients), with the fixed part
    log_ratios: np.ndarray  # of each trial's likelihood, over that of noise alone

    @property
    def presence(self) -> np.ndarray:
        """The probability that each trial has a response at all."""
        return expit(_PRIOR_LOG_ODDS + self.log_ratios)


@dataclass
class ResponsePrior:
    """All that is known of the responses before a trial is seen."""

    whitener: Whitener
    blocks: list[Block]
    fixed: np.ndarray  # (series, coefficients)
    fixed_variances: np.ndarray  # (series, times of the basis' grid)
    deviations: list[Deviation] = field(default_factory=list)
    conditions: Conditions | None = None
    remainder: Remainder | None = None

    def __post_init__(self) -> None:
        self._layout: tuple[Whitening, list[list[np.ndarray]]] | None = None

    @property
    def waves(self) -> list[tuple[slice, Wave]]:
        """Every wave, with its series."""
        return [(block.rows, wave) for block in self.blocks for wave in block.waves]

    @property
    def empty(self) -> bool:
        """Whether the trials of the fit showed no response of any kind."""
        differ = self.conditions is not None and self.conditions.differ
        shared = self.waves or self.fixed.any() or self.remainder is not None
        return not (shared or self.deviations or differ)

    def layout(self, times: np.ndarray) -> tuple[Whitening, list[list[np.ndarray]]]:
        """Give the whitening, and the waves' whitened copies; both are cached."""
        if self._layout is None or not np.array_equal(self._layout[0].times, times):
            return self.use(Whitening(self.whitener, times))
        return self._layout

    def use(self, whitening: Whitening) -> tuple[Whitening, list[list[np.ndarray]]]:
        """Lay the waves out for a whitening of this prior's whitener."""
        basis, design = self.whitener.basis, whitening.design
        copies = [
            [wave.copies(basis, design[block.rows]) for wave in block.waves]
            for block in self.blocks
        ]
        self._layout = whitening, copies
        return self._layout

    def infer(self, series: np.ndarray, times: np.ndarray) -> Inference:
        """Infer the waves in (trials, series, times)."""
        (whitening, copies), basis = self.layout(times), self.whitener.basis
        fixed = np.einsum("rdb,rb->rd", whitening.design, self.fixed)
        residual = whitening(series) - fixed
        weights, loglik = np.empty(residual.shape[:2]), np.zeros(len(series))
        courses, posteriors = np.tile(self.fixed, (len(series), 1, 1)), []
        for block, own in zip(self.blocks, copies, strict=True):
            rows, data = block.rows, residual[:, block.rows].copy()
            seen, residual[:, rows], weights[:, rows] = infer_waves(
                block.waves, basis, own, data
            )
            loglik += joint_loglik(seen, weights[:, rows])
            of_fixed = np.einsum("krd,rd->kr", data + fixed[rows] / 2, fixed[rows])
            loglik += np.sum(weights[:, rows] * of_fixed, axis=1)
            for wave, posterior in zip(block.waves, seen, strict=True):
                courses[:, rows] += posterior.courses(wave, basis)
            posteriors += seen

        measures = [m for s in posteriors for m in (s.size()[0], s.lag()[0])]
        trials = Trials(residual, weights, np.reshape(measures, (-1, len(series))).T)
        return Inference(posteriors, trials, courses, loglik)

    def weigh(self, inference: Inference, times: np.ndarray) -> Iterator[tuple]:
        """Give sets of trials, their contrast, and what ``Contrast.weigh`` gives."""
        if self.conditions is None or not self.conditions.differ:
            return
        chosen = self.conditions.contrast_for(inference.trials)
        for index in np.unique(chosen):
            if (contrast := self.conditions.contrasts[index]) is not None:
                rows, design = chosen == index, self.layout(times)[0].design
                yield rows, contrast, *contrast.weigh(inference.trials[rows], design)

    def condition_probabilities(
        self, inference: Inference, times: np.ndarray
    ) -> np.ndarray:
        """Give (trials, conditions); their rates in the fit, unless they differ."""
        rates = np.ones(1) if self.conditions is None else self.conditions.rates
        probabilities = np.tile(rates, (len(inference.presence), 1))
        for rows, _, own, _, _ in self.weigh(inference, times):
            probabilities[rows] = own
        return probabilities

    def estimate(self, series: np.ndarray, design: Design) -> Estimate:
        """Give the posterior of the response in each of (trials, series, times)."""
        inference = self.infer(series, design.times)
        courses = inference.courses * inference.presence[:, None, None]
        weighed = list(self.weigh(inference, design.times))
        for rows, contrast, _, mean, _ in weighed:
            courses[rows] += np.einsum("kq,rqb->krb", mean, contrast.courses)
        values = self.layout(design.times)[0].values
        residual = series - courses @ values.T
        own = [deviation.smooth(residual, design) for deviation in self.deviations]

        values = self.output_values(design)
        means = (courses @ values.T).transpose(1, 0, 2).copy()
        if self.remainder is not None:
            shared = self.remainder.mean(design.times) * design.after
            means += inference.presence[:, None] * shared[:, None]
        process_noise = np.zeros_like(means) if own else None
        for deviation, response in zip(self.deviations, own, strict=True):
            pattern = deviation.pattern[:, None, None]
            means += pattern * response.mean
            process_noise += pattern**2 * response.process_noise

        def variance(mixing: np.ndarray) -> np.ndarray:
            total = np.zeros((len(series), len(mixing), len(values)))
            total += mixing**2 @ self._on_times(self.fixed_variances, design)
            if self.remainder is not None:
                total += self.remainder.variance(design.times, mixing)
            for (part, wave), seen in zip(self.waves, inference.waves, strict=True):
                total += self._wave_variance(wave, seen, mixing[:, part], design)
            for rows, contrast, _, mean, spread in weighed:
                fields = np.tensordot(mixing, contrast.courses @ values.T, 1)
                total[rows] += np.einsum("kq,cqt->kct", spread, fields**2)
                error = mixing**2 @ self._on_times(contrast.variances, design)
                total[rows] += np.sum(mean**2 + spread, axis=1)[:, None, None] * error
            for deviation, response in zip(self.deviations, own, strict=True):
                gains = (mixing @ deviation.pattern)[:, None]
                total += gains**2 * response.variance[:, None]
            return total

        return Estimate(means, variance, process_noise, inference.log_ratios.sum())

    def output_values(self, design: Design) -> np.ndarray:
        """Give the basis less its baseline, and zero until the onset."""
        values = self.layout(design.times)[0].values
        seen = values.any(axis=1)
        if (baseline := design.baseline & seen).any():
            values = values - values[baseline].mean(axis=0)
        return values * (design.after & seen)[:, None]

    def _on_times(self, variances: np.ndarray, design: Design) -> np.ndarray:
        grid = self.whitener.basis.grid
        return np.array([np.interp(design.times, grid, row) for row in variances])

    def _wave_variance(
        self, wave: Wave, seen: WavePosterior, mixing: np.ndarray, design: Design
    ) -> np.ndarray:
        """Add up the errors of the size and delay, the courses and the patterns."""
        delayed = self.whitener.basis.delayed(wave.courses[:, None], seen.lags)
        delayed, fields = (
            delayed @ self.output_values(design).T,
            wave.patterns @ mixing.T,
        )
        means, power = seen.first @ delayed, seen.second.sum(axis=1, keepdims=True)
        errors = _TEMPLATE_INFLATION * self._on_times(wave.course_variances, design)
        total = 0.0
        for i, covariance in enumerate(wave.pattern_covariances):
            covariance = _TEMPLATE_INFLATION * covariance
            of_pattern = np.sum(mixing @ covariance * mixing, axis=1)[:, None]
            total += of_pattern * (seen.second @ delayed[i] ** 2)[:, None]
            total += fields[i, :, None] ** 2 * (power * errors[i])[:, None]
            for j in range(len(fields)):
                joint = seen.second @ (delayed[i] * delayed[j]) - means[i] * means[j]
                total += (fields[i] * fields[j])[:, None] * joint[:, None]
        return np.maximum(total, 0)
