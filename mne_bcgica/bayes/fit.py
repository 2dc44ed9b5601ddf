"""What BayesDenoiser learns: the series, their noise, and the responses' prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.log import progress
from ..core.store import record
from ..numerics.whitening import fit_sphering
from .preparation import Preprocessing
from .smoothers.device import has_gpu, threaded
from .sss import Multipoles
from .trials.components import FEWEST_TRIALS, find_components, principal_axes
from .trials.narrowband import without_lines
from .trials.noise import Design, fit_quiet_rows, learn_noise, subsample_trials
from .trials.noise_model import NoiseModel, fit_noise
from .trials.prior.basis import Basis
from .trials.prior.conditions import Conditions, Contrast
from .trials.prior.deviations import Deviation
from .trials.prior.learning import learn_prior
from .trials.prior.model import Block, ResponsePrior
from .trials.prior.remainder import Remainder
from .trials.prior.wave import Wave
from .trials.prior.whitening import Whitener
from .trials.responses import Estimate, estimate_responses
from .trials.signal_model import SignalModel

record("noise model")(NoiseModel)
record("signal model")(SignalModel)
record("response prior")(ResponsePrior)
record("response basis")(Basis)
record("whitener")(Whitener)
record("wave block")(Block)
record("wave")(Wave)
record("deviation")(Deviation)
record("conditions")(Conditions)
record("contrast")(Contrast)
record("remainder")(Remainder)

_BATCH = 8  # series between steps of the progress bar
_FEWEST_FOR_AVERAGE = 15  # trials, for the waves to fit it; tuned on the visual EEG
_MOST_COMPONENTS = 128
_SAMPLES_PER_COMPONENT = 20  # with fewer, the smallest would seem quieter than they are


@record("bayes model", preprocessing="prep")
@dataclass
class BayesFit:
    """The series that are modelled, the noise of each, and any prior."""

    prep: Preprocessing
    multipoles: Multipoles | None
    components: bool  # or else channels
    unmixing: np.ndarray  # (series, scaled channels)
    mixing: np.ndarray
    n_leading: int | None  # None: each series is treated on its own
    noises: list[NoiseModel]
    prior: ResponsePrior | None = None
    condition_names: list[str] | None = None

    @property
    def knows_response(self) -> bool:
        """Whether there is a prior, with a response of any kind in it."""
        return self.prior is not None and not self.prior.empty

    def series(self, data: np.ndarray) -> np.ndarray:
        """Turn (trials, channels, times) into (series, trials, times)."""
        if self.multipoles is not None:
            data = self.multipoles.inner(data, self.prep.rate)
        return (self.unmixing @ data).transpose(1, 0, 2)


class TrainingSet(NamedTuple):
    """Trials to learn from, and how they are to be modelled."""

    prep: Preprocessing
    multipoles: Multipoles | None
    components: bool  # or else channels
    data: np.ndarray  # (trials, scaled channels, times)
    noise: np.ndarray | None  # likewise, from a recording without responses
    design: Design


def learn_responses(
    training: TrainingSet, labels: np.ndarray, names: list[str]
) -> BayesFit:
    """Learn the noise and the prior, given each trial's condition and their names."""
    prep, multipoles, components, data, noise, design = training
    design = replace(design, groups=np.zeros(len(data), int), published=False)
    into = back = np.eye(data.shape[1])
    if multipoles is not None:
        into = multipoles.to_channels @ multipoles.to_moments
    if components:
        plain = into @ without_lines(data, design.mains / design.sfreq)
        most = min(_MOST_COMPONENTS, data[:, 0].size // _SAMPLES_PER_COMPONENT)
        back = principal_axes(plain)[:, :most]
        into = back.T @ into
    else:
        back = _span(data)
    recorded = None if noise is None else into @ noise
    unmixing, prior = learn_prior(into @ data, labels, recorded, design, components)
    matrices = unmixing @ into, back @ np.linalg.inv(unmixing)
    fit = BayesFit(
        prep, None, components, *matrices, 0, prior.whitener.noises, prior, names
    )
    if len(data) < _FEWEST_FOR_AVERAGE and components:
        pooled = _pooled_remainder(fit, training._replace(design=design))
        prior.remainder = pooled or prior.remainder
    return fit


def _pooled_remainder(fit: BayesFit, training: TrainingSet) -> Remainder | None:
    """Give what the prior lacks of the average that ``share="all"`` finds, if any.

    That smooths each principal component on its own, which takes fewer trials than
    telling sources apart.
    """
    assert fit.prior is not None
    data, design, pooled = training.data, training.design, learn_noise_only(training)
    problem = pooled.series(data), pooled.noises, design, pooled.n_leading, True
    found = Estimate.of(estimate_responses(*problem))
    if not found.means.any():
        return None
    blind = replace(fit.prior, conditions=None, remainder=None)
    ours = blind.estimate(fit.unmixing @ data, design).means.mean(axis=1)
    missed = pooled.mixing @ found.means.mean(axis=1) - fit.mixing @ ours
    variances = found.variance(pooled.mixing).mean(axis=0)
    return Remainder(fit.unmixing, design.times, missed, variances)


def learn_noise_only(training: TrainingSet) -> BayesFit:
    """Choose the series, and learn their noise from the trials or from a recording."""
    prep, multipoles, components, data, noise, design = training
    identity = np.eye(data.shape[1])
    fit = BayesFit(prep, multipoles, components, identity, identity, None, [])
    if components:
        inner = data if multipoles is None else multipoles.inner(data, prep.rate)
        groups = np.zeros(len(data), int) if design.groups is None else design.groups
        layout = groups, design.after, design.mains / design.sfreq, design.sfreq
        fit.unmixing, fit.mixing, n_leading = find_components(inner, *layout)
        if len(data) >= FEWEST_TRIALS and (n_leading or design.baseline.any()):
            fit.n_leading = n_leading
    else:
        fit.mixing = _span(data)
    series = fit.series(data if noise is None else noise)

    def one(index: int) -> NoiseModel:
        rows = np.ascontiguousarray(series[index])
        if design.published:
            quiet = subsample_trials(
                rows[:, design.baseline] if noise is None else rows
            )
            power = float(np.mean(rows**2))
            return fit_noise(quiet, design.sfreq, design.mains, power)[0]
        if noise is not None:
            return fit_quiet_rows(rows, design, float(np.mean(rows**2)))
        return learn_noise(rows, design, fit.n_leading is None or index < fit.n_leading)

    size = len(series) if has_gpu() else max(_BATCH, design.n_jobs)
    for first in progress(range(0, len(series), size), "Learning the noise"):
        batch = range(first, min(first + size, len(series)))
        fit.noises += threaded(one, batch, design.n_jobs)
    return fit


def _span(data: np.ndarray) -> np.ndarray:
    """Give the projector onto what the channels span.

    Channels that are denoised one by one would lose an average reference, or any other
    projection that has been applied to them.
    """
    axes = fit_sphering(data, scale=np.ones(data.shape[1])).axes
    return axes.T @ axes if len(axes) < data.shape[1] else np.eye(len(axes))
