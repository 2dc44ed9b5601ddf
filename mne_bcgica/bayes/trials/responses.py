"""The responses found anew in a set of trials: for any ``share`` but ``"auto"``.

A trial's response is its condition's template, whose waves have sizes and latencies of
their own, plus a deviation. Template and deviation are both signal models in the same
noise, and each is kept only if the data speak for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from ..smoothers.backend import particle_smooth
from ..smoothers.device import threaded
from ..smoothers.kalman import StateSpace
from ..smoothers.particles import Swarm
from .alignment import lag_grid
from .noise import (
    FEWEST_TO_SHARE,
    LEAST_LOG_RATIO,
    Design,
    beats_noise,
    training_rows,
    trial_variances,
)
from .noise_model import NoiseModel
from .signal_model import SignalModel, first_guess, fit_pooled, fit_signal, log_ratios
from .waves import WaveFit, Waves

# Tuned on simulated responses in real noise, and on ten trials of the visual EEG.
# The first four are log-likelihood ratios of a template over noise alone.
_STRONG_LOG_RATIO = 40.0  # single trials start to show it
_SCREENING_LOG_RATIO = 2.0  # a first guess with less is not refined
_SEARCH_PENALTY = 2.0  # comes of trying many spectra and envelopes
_LOCKING_MARGIN = 4.0  # over the same rhythm throughout the trial
_PRIOR_LOG_ODDS = 3.0  # that a weak series has the response that the others have
_HEADROOM = 10.0  # how much stronger than any response shown a weak one may be
_N_LARGEST = 8  # components that make most of the field, and get a fit of their own
_LEAKAGE_Z = 2.0  # standard errors from which a pattern is corrected
_ALIGNMENTS = 6
_MEMORY = 0.1  # seconds over which the particles' log variance forgets
_SPREAD = 1.0  # of the log variance about a fitted envelope
_FLAT_SPREAD = 2.5  # and about a flat one


@dataclass
class Response:
    """The posterior of one series' response. Arrays are (trials, times)."""

    mean: np.ndarray
    variance: np.ndarray
    process_noise: np.ndarray  # the variance of the signal's input


@dataclass
class Estimate:
    """The posterior of the responses in all series."""

    means: np.ndarray  # (series, trials, times)
    # From a mixing matrix to the variance of (trials, channels, times).
    variance: Callable[[np.ndarray], np.ndarray]
    process_noise: np.ndarray | None  # like the means
    log_ratio: float = 0.0  # of the trials under a prior's waves, over noise alone

    @classmethod
    def of(cls, responses: list[Response]) -> "Estimate":
        """Gather the responses of series whose errors are independent."""
        variances = np.stack([response.variance for response in responses], axis=1)
        return cls(
            np.array([response.mean for response in responses]),
            lambda mixing: mixing**2 @ variances,
            np.array([response.process_noise for response in responses]),
        )


@dataclass
class _Template:
    """The response that one group of trials shares in one series."""

    average: np.ndarray
    noise: NoiseModel  # of that average
    signal: SignalModel
    log_ratio: float = 0.0
    inclusion: float = 0.0  # the probability that there is a response
    waves: Waves | None = None

    def smoothed(self) -> np.ndarray:
        fit = self.signal.state_space(self.noise).smooth(self.average[None])
        return self.inclusion * fit.parts[-1, 0]

    def refit(self, design: Design) -> None:
        row = self.average[None]
        self.signal, _ = fit_signal(row, self.noise, self.signal, design.varying)
        gain, rival = log_ratios(row, self.noise, self.signal)
        self.log_ratio = gain if gain > rival + _LOCKING_MARGIN else 0.0

    def in_trials(self, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.waves is None:
            return shape, np.zeros_like(shape)
        return self.waves.responses(shape)


@dataclass
class _Series:
    """One channel or component, and what is known of it so far."""

    rows: np.ndarray
    noise: NoiseModel
    design: Design
    templates: list[_Template] = field(default_factory=list)
    deviation: SignalModel | None = None

    def __post_init__(self) -> None:
        self.scales = trial_variances(self.rows, self.design)

    def start_templates(self) -> None:
        for trials in self.design.members():
            weights = 1 / self.scales[trials]
            average = weights @ self.rows[trials] / weights.sum()
            noise = self.noise.scaled(1 / weights.sum())
            signal = first_guess(average[None], noise, self.design.after)
            self.templates.append(_Template(average, noise, signal))
            if log_ratios(average[None], noise, signal)[0] > _SCREENING_LOG_RATIO:
                self.templates[-1].refit(self.design)

    def is_strong(self) -> bool:
        return any(
            template.log_ratio > _STRONG_LOG_RATIO for template in self.templates
        )

    def residual(self) -> np.ndarray:
        rest = self.rows.copy()
        for trials, template in zip(self.design.members(), self.templates, strict=True):
            rest[trials] -= template.in_trials(template.smoothed())[0]
        return rest

    def background(self) -> StateSpace:
        """Give the model of all that is not a template."""
        if self.deviation is None:
            return self.noise.alone(self.rows.shape[1])
        return self.deviation.state_space(self.noise)

    def fit_deviation(self) -> None:
        rest = self.residual()
        rows = training_rows(rest, self.design)
        signal = self.deviation or first_guess(rows, self.noise, self.design.after)
        signal, _ = fit_signal(rows, self.noise, signal, self.design.enveloped)
        kept = beats_noise(signal.state_space(self.noise), self.noise, rows)
        self.deviation = signal if kept else None
        rest -= self.background().smooth(rest).parts[-1]
        self.scales = trial_variances(rest, self.design)

    def leakage(self, sources: np.ndarray) -> Response:
        """Give what this series holds of the leading responses.

        Their patterns are not exact. This series' own noise model tells best by how
        much, and the uncertainty that is left widens the intervals.
        """
        total = Response(*np.zeros((3, *self.rows.shape)))
        if not len(sources):
            return total
        model, weights = self.background(), self.scales[:, None] ** -0.5
        white = [(weights * model.whiten(x)).ravel() for x in (*sources, self.rows)]
        regressors = np.array(white[:-1])
        covariance = np.linalg.pinv(regressors @ regressors.T, hermitian=True)
        slopes, variances = covariance @ regressors @ white[-1], np.diag(covariance)
        kept = np.maximum(1 - _LEAKAGE_Z**2 * variances / (slopes**2 + 1e-300), 0)
        slopes *= np.sqrt(kept)
        total.mean = np.tensordot(slopes, sources, 1)
        total.variance = np.tensordot(variances, sources**2, 1)
        return total

    def posterior(self) -> Response:
        total = Response(*np.zeros((3, *self.rows.shape)))
        for trials, template in zip(self.design.members(), self.templates, strict=True):
            if template.inclusion > 0:
                model = template.signal.state_space(template.noise)
                own = smooth_rows(
                    model, template.average[None], np.ones(1), self.design
                )
                weight, shape = template.inclusion, own.mean[0]
                total.mean[trials], variance = template.in_trials(weight * shape)
                of_template = weight * (own.variance + (1 - weight) * shape**2)
                total.variance[trials] = variance + of_template
                total.process_noise[trials] = weight * own.process_noise
        if self.deviation is not None:
            rest = self.rows - total.mean
            own = smooth_rows(self.background(), rest, self.scales, self.design)
            total.mean += own.mean
            total.variance += own.variance
            total.process_noise += own.process_noise
        return total


def smooth_rows(
    model: StateSpace,
    rows: np.ndarray,
    scales: np.ndarray,
    design: Design,
    common_numbers: bool = False,
) -> Response:
    """Run the particle smoother, or the Kalman smoother for a stationary model."""
    if design.varying:
        spread = _SPREAD if design.enveloped else _FLAT_SPREAD
        memory = np.exp(-1 / min(_MEMORY * design.sfreq, design.after.sum() / 4))
        swarm = Swarm(design.n_particles, spread, memory, design.seed, common_numbers)
        paths = particle_smooth(
            model, rows, scales, swarm, design.backend, design.n_jobs
        )
        return Response(*paths.moments(), paths.process_noises.mean(axis=1))
    mean, variance = np.empty((2, *rows.shape))
    for scale in np.unique(scales):
        fit = model.scaled(scale).smooth(rows[scales == scale])
        mean[scales == scale], variance[scales == scale] = fit.parts[-1], fit.variance
    return Response(mean, variance, np.broadcast_to(model.process_noise, rows.shape))


def _set_inclusion(
    templates: list[_Template], design: Design, independent: bool
) -> None:
    """Decide which series hold one group's response.

    A model of its own would fit the noise of a weak series, so those share one.
    """
    threshold = LEAST_LOG_RATIO + np.log(len(templates)) + _SEARCH_PENALTY
    for template in templates:
        template.inclusion = float(template.log_ratio > threshold)
    weak = [
        template for template in templates if template.log_ratio < _STRONG_LOG_RATIO
    ]
    # Channels share their noise, so their log-likelihoods do not add up.
    if len(weak) < 2 or not (independent or any(t.inclusion for t in templates)):
        return
    rows, noises = [t.average[None] for t in weak], [t.noise for t in weak]
    signals = fit_pooled(rows, noises, design.after, design.varying)
    gains = np.array(
        [log_ratios(*each) for each in zip(rows, noises, signals, strict=True)]
    )
    gain, rival = gains.sum(axis=0)
    if gain < max(rival, LEAST_LOG_RATIO):
        return
    if independent and len(weak) > _N_LARGEST:
        head = rows[:_N_LARGEST], noises[:_N_LARGEST]
        signals[:_N_LARGEST] = fit_pooled(*head, design.after, design.varying)
    # The shared level is relative to the noise, which in an artifact can be any size.
    shown = [
        s
        for s, own in zip(signals, gains[:, 0], strict=True)
        if own > _SCREENING_LOG_RATIO
    ]
    shown += [template.signal for template in templates if template.inclusion]
    most = _HEADROOM * max(signal.power(design.sfreq) for signal in shown or signals)
    for template, signal, own in zip(weak, signals, gains[:, 0], strict=True):
        if template.log_ratio < own + threshold:
            template.signal = signal.times(min(1, most / signal.power(design.sfreq)))
            template.inclusion = expit(own + _PRIOR_LOG_ODDS)


def _realign(bundle: list[_Series], n_rounds: int) -> None:
    """Find the trials' sizes and latencies, and sharpen the templates, in turns."""
    design = bundle[0].design
    lags = lag_grid(design.after.sum(), design.sfreq)
    for group, trials in enumerate(design.members()):
        found = [s for s in bundle if s.templates[group].inclusion > 0.5]
        if len(trials) < FEWEST_TO_SHARE or not found:
            continue
        templates = [series.templates[group] for series in found]
        models = [series.background() for series in found]
        scales = np.array([series.scales[trials] for series in found])
        # Mains would not survive the shifts as the steady line that its model expects.
        rows = [
            s.rows[trials]
            - m.smooth(s.residual()[trials], True).parts[1:-2].sum(axis=0)
            for s, m in zip(found, models, strict=True)
        ]
        waves = templates[0].waves
        for turn in range(n_rounds):
            shapes = np.array([template.smoothed() for template in templates])
            fit = WaveFit(np.array(rows), shapes, models, scales, lags)
            waves = fit.with_cuts(waves.cuts if waves else (), waves)
            if turn == 2:
                waves = fit.split(waves)
            for i, template in enumerate(templates):
                template.waves = waves
                template.average, effective_trials = waves.average(
                    rows[i], scales[i], shapes[i]
                )
                template.noise = found[i].noise.scaled(1 / effective_trials)
                if turn % 3 == 1 and template.inclusion == 1:
                    template.refit(design)


def _find_templates(every: list[_Series], design: Design, independent: bool) -> None:
    threaded(_Series.start_templates, every, design.n_jobs)
    for group in range(len(design.members())):
        _set_inclusion(
            [series.templates[group] for series in every], design, independent
        )


def _refine(bundle: list[_Series]) -> None:
    """Fit the waves that some series share, and each one's deviation, in turns."""
    enveloped = bundle[0].design.enveloped
    for n_rounds in (_ALIGNMENTS, 2):
        if enveloped:
            _realign(bundle, n_rounds)
        for series in bundle:
            series.fit_deviation()
        if not enveloped or not any(series.deviation for series in bundle):
            break


def estimate_responses(
    data: np.ndarray,
    noises: list[NoiseModel],
    design: Design,
    n_leading: int | None,
    independent: bool,
) -> list[Response]:
    """Give the response of each series of ``data``, which is (series, trials, times).

    The first ``n_leading`` series, and others with a strong response, share a trial's
    size and latency; the rest get templates alone. With ``None``, each has its own.
    """
    every = [_Series(*pair, design) for pair in zip(data, noises, strict=True)]
    _find_templates(every, design, independent)
    if n_leading is None:
        threaded(_refine, [[series] for series in every], design.n_jobs)
        return [series.posterior() for series in every]

    leading = [i for i, s in enumerate(every) if i < n_leading or s.is_strong()]
    if leading:
        _refine([every[i] for i in leading])
    responses = {i: every[i].posterior() for i in leading}
    sources = np.array([r.mean for r in responses.values() if r.mean.any()])
    others = [i for i in range(len(every)) if i not in responses]
    leakages = [every[i].leakage(sources) for i in others]
    if any(leakage.mean.any() for leakage in leakages):
        for i, leakage in zip(others, leakages, strict=True):
            every[i] = _Series(data[i] - leakage.mean, noises[i], design)
        _find_templates([every[i] for i in others], design, independent)
    for i, leakage in zip(others, leakages, strict=True):
        responses[i] = own = every[i].posterior()
        own.mean += leakage.mean
        own.variance += leakage.variance
    return [responses[i] for i in range(len(every))]
