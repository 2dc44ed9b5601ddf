"""Single trials of MEG or EEG, recovered from their structure in time."""

import copy
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
from joblib import effective_n_jobs
from scipy import stats

from ..core.data import Inst
from ..core.limits import check_memory
from ..core.log import Verbose, warn
from ..core.report import Panel
from ..core.store import saved
from ..core.transformer import Change, Transformer
from . import report
from .continuous import report as continuous_report
from .continuous.step import ContinuousSteps
from .figures import TrialView, bayes_panels
from .fit import BayesFit, TrainingSet, learn_noise_only, learn_responses
from .measures import ONLY_PRIOR, measure_trials
from .posterior import Posterior
from .preparation import (
    Preprocessing,
    choose_preprocessing,
    condition_labels,
    good_picks,
    n_trials,
    noise_trials,
    split_times,
    trials_overlap,
)
from .settings import check_settings
from .smoothers.backend import choose_backend
from .smoothers.particles import Swarm
from .sss import find_multipoles
from .trials.noise import FEWEST_TO_SHARE, LEAST_LOG_RATIO, Design
from .trials.prior.learning import FEWEST_TRIALS

if TYPE_CHECKING:
    import pandas as pd

_USUAL_STATES = 20  # of a state-space model, for the estimate of memory
_WORKING_COPIES = 6  # of the data at the working rate


class BayesDenoiser(ContinuousSteps):
    """Recover the response in each trial with Kalman and particle smoothers.

    Each channel, or spatial component, is the sum of a signal, drift, mains, an
    autoregressive background and white sensor noise. The noise is learnt first, then
    the signal after the stimulus, and the output is the signal's posterior mean. Give
    it epochs with 0.2 s or more of baseline; they need no filtering.

    On Raw the signal is the ongoing brain. Drift, mains, sensor noise and jumps are
    removed and, from MEG, outside interference; ``baseline``, ``share`` and ``refine``
    play no part. See :doc:`/methods/continuous`.

    Parameters
    ----------
    baseline : tuple of (float | None) | None
        The start and end, in seconds, of the span that holds no response. The output
        is zero up to its end. ``None`` needs ``noise``.
    model : "time_varying" | "stationary"
        ``"time_varying"`` lets the signal's variance change within a trial, with a
        particle smoother. ``"stationary"`` holds it steady, with the Kalman smoother.
    space : "auto" | "channels" | "components" | "sss"
        What is modelled: each channel on its own, as in the paper; spatially whitened
        components; or, for MEG, components of the inner multipole moments, without
        what those share in time with the outer moments and the residual. ``"auto"``
        takes components unless there is only one channel. On Raw it takes ``"sss"``
        for a whole MEG helmet, and channels if there are fewer than eight.
    backend : "auto" | "cpu" | "cuda"
        Where the smoothers run. ``"auto"`` takes a GPU only if a short check on it
        agrees with the CPU. The GPU code has not yet been run on a device.
    share : "auto" | "condition" | "all" | None
        With ``"auto"``, ``fit`` learns the responses as a prior, and ``transform``
        takes each trial on its own, without reading its event code. The others find
        the response anew in the trials that are transformed, with one template for
        each event code (never test or decode that output), one for all, or none.
    noise : Raw | Epochs | None
        An empty-room or rest recording to learn the noise from, in place of the
        baseline. It needs the same channels, sampling rate and preprocessing.
    fmax : "auto" | float | None
        The highest frequency that is modelled, in Hz; the rest counts as sensor
        noise. ``"auto"`` is 100 Hz, less for low-passed data, and more if the data
        show a faster response. ``None`` models the whole band. On Raw, ``"auto"``
        keeps the whole band too, and the particles follow it to about 100 Hz.
    refine : bool
        Whether to refit the noise on the whole trials and give it heavy tails.
        ``False`` keeps to the paper, and needs ``share=None``: see :meth:`published`.
    n_particles : int
        The number of particles, at most 65,536.
    picks : str | array-like | slice | None
        The channels to denoise, among the good EEG and MEG channels.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The particles' seed.
    n_jobs : int | None
        The number of threads; -1 uses every core. The result does not depend on it.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Attributes
    ----------
    noise_models_ : dict
        The noise model of each channel or component, by name. Each has ``order``,
        ``mains`` (Hz), ``sfreq`` and ``spectrum(freqs)``. Those of channels are in the
        data's units.
    backend_ : str
        ``"cpu"`` or ``"cuda"``.
    space_ : str
        The space that was used.
    fmax_ : float
        The highest frequency that was modelled.
    line_freq_ : float | None
        The mains frequency.

    Notes
    -----
    Event codes shape the prior only if held-out trials show that the conditions
    differ, and no trial is estimated from its own code. If ``fit`` saw no response, or
    fewer than 8 trials, ``transform`` learns one from its trials, blind to their codes.

    Denoised trials share their templates. They say how each trial responded, but not
    when or where conditions differ, nor whether a response differs from zero: test
    those on the plain epochs.

    References
    ----------
    Y. Uno. A study on noise reduction of MEG signals based on sequential Bayesian
    filtering. Thesis summary.

    G. Kitagawa (1998). A self-organizing state-space model. Journal of the American
    Statistical Association 93(443).
    """

    _kinds = ("Epochs", "Evoked", "Raw")
    _saved = saved(
        "noise_models backend space fmax line_freq", model="_model_", view="_view_"
    )
    _view_: TrialView | None = None

    def __init__(
        self,
        baseline: tuple[float | None, float | None] | None = (None, 0),
        model: str = "time_varying",
        space: str = "auto",
        backend: str = "auto",
        *,
        share: str | None = "auto",
        noise: Any = None,
        fmax: float | str | None = "auto",
        refine: bool = True,
        n_particles: int = 128,
        picks: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = -1,
        verbose: Verbose = None,
    ) -> None:
        self.baseline = baseline
        self.model = model
        self.space = space
        self.backend = backend
        self.share = share
        self.noise = noise
        self.fmax = fmax
        self.refine = refine
        self.n_particles = n_particles
        self.picks = picks
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @classmethod
    def published(cls, **settings: Any) -> Self:
        """Give the step as its paper has it.

        Each channel is taken alone, over its whole band. The noise is learnt on the
        baseline only, AIC chooses the signal's order, and the particle filter follows
        the signal's variance. Trials share no template, and all weigh alike.

        Parameters
        ----------
        **settings : dict
            Other arguments of the constructor, such as ``baseline`` or ``backend``.

        Returns
        -------
        BayesDenoiser
            A step that is not yet fitted.
        """
        paper = cls(space="channels", share=None, fmax=None, refine=False)
        return paper.set_params(**settings)

    def decompose(self, inst: Inst) -> dict[str, Inst]:
        """Split the data into their parts.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data, which are left untouched.

        Returns
        -------
        dict
            ``"signal"``, ``"drift"``, ``"mains"``, ``"background"`` and ``"sensor"``,
            each of the input's kind. They add up to the input. Channels that are not
            denoised are whole in ``"signal"``, and zero in the rest. Raw has
            ``"interference"`` too: all that came from outside the head.
        """
        if isinstance(inst, mne.io.BaseRaw):
            return self._decompose_raw(inst)
        posterior = self._inspect(inst, n_copies=12)
        parts, out = posterior.parts(), {}
        for name in list(parts):
            out[name] = _filled(posterior, parts.pop(name), keep_rest=name == "signal")
        return out

    def measure(self, epochs: mne.BaseEpochs) -> "pd.DataFrame":
        """Measure the response in each trial, without reading its event code.

        Parameters
        ----------
        epochs : Epochs
            The noisy trials, which are left untouched.

        Returns
        -------
        pandas.DataFrame
            A row a trial, with the index of ``epochs.metadata``. ``amplitude`` is the
            height of the main wave's peak in its largest channel, in that channel's
            unit, and is positive when the peak has its usual sign. ``latency`` is the
            peak's time in seconds. ``amplitude_sd`` and ``latency_sd`` are their
            posterior standard deviations. Further waves follow as ``amplitude_2``,
            ``amplitude_2_sd`` and so on, and ``p_<name>`` is the probability of each
            condition. ``attrs["waves"]`` lists each wave's channel and usual peak.
        """
        epochs = self._fitted_input(epochs)
        if not isinstance(epochs, mne.BaseEpochs):
            raise TypeError("measure needs Epochs: give it the trials, not an average.")
        with self._working():
            return measure_trials(*self._problem(epochs, 0, wants_prior=True))

    def credible_interval(self, inst: Inst, level: float = 0.9) -> tuple[Inst, Inst]:
        """Give a credible interval for the signal at every sample.

        It is the normal interval of the posterior's mean and variance. It takes the
        fitted models as true, so it is narrow where no response was found.

        Parameters
        ----------
        inst : Epochs | Evoked
            The data, which are left untouched.
        level : float
            The probability that the interval holds, between 0 and 1.

        Returns
        -------
        lower : Epochs | Evoked
            The lower bounds.
        upper : Epochs | Evoked
            The upper bounds.
        """
        if not 0 < level < 1:
            raise ValueError(
                f"level must lie between 0 and 1, as 0.9 does; got {level}."
            )
        posterior = self._inspect(inst, n_copies=6)
        signal = posterior.signal()
        reach = stats.norm.isf((1 - level) / 2) * posterior.deviation()
        return _filled(posterior, signal - reach), _filled(posterior, signal + reach)

    def coherence(self, inst: Inst, truth: Inst) -> dict[str, float]:
        """Score the denoised trials against a known truth.

        From then on ``plot`` and ``add_to_report`` include the map of the result.

        Parameters
        ----------
        inst : Epochs
            The noisy trials, which are left untouched.
        truth : Epochs
            The true responses in the same trials.

        Returns
        -------
        dict
            By channel name, the magnitude-squared coherence over trials, averaged over
            frequency with the truth's power as the weight.
        """
        posterior = self._inspect(inst, n_copies=4)
        self._view_ = report.make_view(posterior, truth)
        names = self._model_.prep.ch_names
        return dict(zip(names, np.asarray(self._view_.coherence).tolist(), strict=True))

    def save(self, fname: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the settings and the fit, but not a recording given as ``noise``.

        Parameters
        ----------
        fname : path-like
            The HDF5 file to write, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace a file that exists.
        """
        step = copy.copy(self)
        if step.noise is not None:
            self._check_fitted()
            step.noise = None
        Transformer.save(step, fname, overwrite)

    def _check_settings(self) -> None:
        check_settings(self)

    def _fit(self, inst: Inst) -> None:
        if isinstance(inst, mne.io.BaseRaw):
            self._fit_raw(inst)
        else:
            self._learn(inst)

    def _transform(self, inst: Inst) -> Change:
        if self._is_continuous(inst):
            return self._transform_raw(inst)
        return self._denoise(self._posterior(inst, n_copies=1))

    def _fit_transform(self, inst: Inst) -> Change:
        if isinstance(inst, mne.io.BaseRaw):
            self._fit_raw(inst)
            return self._transform_raw(inst)
        data, design = self._learn(inst)
        return self._denoise(Posterior(self._model_, inst, data, design))

    def _learn(self, inst: Inst) -> tuple[np.ndarray, Design]:
        self.backend_ = choose_backend(self.backend)
        picks = good_picks(inst.info, self.picks, self.space)
        prep = choose_preprocessing(
            inst, picks, self.baseline, self.noise is None, self.fmax
        )
        self._check_memory(inst, prep, n_copies=1)
        self.fmax_, self.line_freq_ = prep.rate / 2, prep.line_freq
        self.space_ = self.space
        if self.space == "auto":
            self.space_ = "components" if len(prep.ch_names) > 1 else "channels"
        if self.noise is not None:
            prep.nave = 1
        data, design = prep.read(inst), self._design(inst, prep)
        problem = self._training_set(inst, prep, data, design)
        if self.share == "auto" and len(data) >= FEWEST_TRIALS:
            self._model_: BayesFit = learn_responses(problem, *condition_labels(inst))
        else:
            self._model_ = learn_noise_only(problem)
        self.noise_models_ = report.named_models(self._model_)
        self._log_summary()
        return data, design

    def _training_set(
        self, inst: Inst, prep: Preprocessing, data: np.ndarray, design: Design
    ) -> TrainingSet:
        multipoles = noise = None
        if self.space_ == "sss":
            multipoles = find_multipoles(inst.info, prep, prep.picks(inst), data)
        if self.noise is not None:
            noise = prep.read(noise_trials(self.noise, prep, len(inst.times)))
        components = self.space_ != "channels"
        return TrainingSet(prep, multipoles, components, data, noise, design)

    def _posterior(self, inst: Inst, n_copies: int) -> Posterior:
        return Posterior(*self._problem(inst, n_copies, self.share == "auto"))

    def _problem(
        self, inst: Inst, n_copies: int, wants_prior: bool
    ) -> tuple[BayesFit, Inst, np.ndarray, Design]:
        """Read the trials. If the fit saw no response, learn one, blind to codes."""
        if self._is_continuous(inst):
            raise TypeError("This needs trials. For Raw, use transform or decompose.")
        fit, prep = self._model_, self._model_.prep
        self.backend_ = choose_backend(self.backend)
        self._check_memory(inst, prep, n_copies)
        data, design = prep.read(inst), self._design(inst, prep)
        if wants_prior and not fit.knows_response:
            fit = replace(fit, prior=None)
            if len(data) >= FEWEST_TRIALS:
                problem = self._training_set(inst, prep, data, design)
                fit = learn_responses(problem, np.zeros(len(data), int), [])
        return fit, inst, data, design

    def _inspect(self, inst: Inst, n_copies: int) -> Posterior:
        inst = self._fitted_input(inst)
        with self._working():
            posterior = self._posterior(inst, n_copies)
            self._warn_of(posterior)
            return posterior

    def _warn_of(self, posterior: Posterior) -> None:
        groups = posterior.design.groups
        if self.share == "condition" and groups is not None and np.ptp(groups):
            warn(report.CODES_USED)
        if not posterior.found.any():
            warn("No response stands out from the noise, so the output is zero.")
        elif posterior.estimate.log_ratio < -LEAST_LOG_RATIO:
            warn(ONLY_PRIOR)

    def _denoise(self, posterior: Posterior) -> Change:
        self._warn_of(posterior)
        # A trial that comes alone is awaited, and the figures would double its time.
        online = posterior.prior is not None and len(posterior.data) == 1
        self._view_ = None if online else report.make_view(posterior)
        return _change(posterior, posterior.signal())

    def _design(self, inst: Inst, prep: Preprocessing) -> Design:
        before, after = split_times(inst.times, self.baseline, needed=False)
        times = prep.working_times(inst.times)
        before, after = (np.interp(times, inst.times, f) > 0.5 for f in (before, after))
        return Design(
            sfreq=prep.sfreq * len(times) / len(inst.times),
            times=times,
            mains=prep.modelled_lines(len(inst.times)),
            baseline=before,
            after=after,
            groups=self._groups(inst),
            varying=self.model == "time_varying",
            published=not self.refine,
            n_particles=int(self.n_particles),
            seed=self._seed(),
            backend=self.backend_,
            n_jobs=effective_n_jobs(self.n_jobs),
            overlapping=trials_overlap(inst),
        )

    def _groups(self, inst: Inst) -> np.ndarray | None:
        """Give each trial the number of its template. Rare codes share one."""
        if self.share is None:
            return None
        if self.share != "condition" or isinstance(inst, mne.Evoked):
            return np.zeros(n_trials(inst), int)
        _, groups, counts = np.unique(
            inst.events[:, 2], return_inverse=True, return_counts=True
        )
        return np.where(counts[groups] < FEWEST_TO_SHARE, -1, groups)

    def _check_memory(self, inst: Inst, prep: Preprocessing, n_copies: int) -> None:
        trials, n_times = n_trials(inst), len(inst.times)
        working = prep.n_working(n_times)
        samples = n_copies * n_times + _WORKING_COPIES * working
        needed = 8 * trials * len(prep.ch_names) * samples
        if self.model == "time_varying":
            swarm = Swarm(self.n_particles, 0.0, 0.0, 0)
            threads = effective_n_jobs(self.n_jobs)
            needed += threads * swarm.bytes_needed(_USUAL_STATES, working)
            needed += 6 * 8 * trials * swarm.n_paths * working
        check_memory(
            needed, f"Denoising {trials} trials with {self.n_particles} particles"
        )

    def _panels(self) -> list[Panel]:
        if fit := self._continuous_:
            return continuous_report.panels(fit, self._findings_, self._preview_)
        return bayes_panels(self._view_)

    def _summary(self) -> dict[str, object]:
        if fit := self._continuous_:
            return continuous_report.summary(fit, self._findings_, self.backend_)
        return report.summary(self._model_, self.share, self.space_, self.backend_)

    def _methods(self) -> str:
        if fit := self._continuous_:
            return continuous_report.methods(fit, self.get_params())
        return report.methods(self.get_params(), self._model_, self.space_)


def _change(posterior: Posterior, data: np.ndarray) -> Change:
    evoked = isinstance(posterior.inst, mne.Evoked)
    return Change(posterior.picks, data[0] if evoked else data)


def _filled(posterior: Posterior, data: np.ndarray, keep_rest: bool = True) -> Inst:
    """Give a copy of the trials with ``data`` in the denoised channels."""
    inst = posterior.inst.copy()
    if not keep_rest:
        rest = inst.data if isinstance(inst, mne.Evoked) else inst.get_data(copy=False)
        rest[:] = 0
    return _change(posterior, data).write(inst)
