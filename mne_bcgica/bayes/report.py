"""What BayesDenoiser shows and says of its result."""

from typing import Any

import mne
import numpy as np
from scipy.signal import periodogram

from ..core.data import Inst
from .figures import TrialView
from .fit import BayesFit
from .measures import wave_peaks
from .posterior import Posterior
from .preparation import each_trial, n_trials
from .trials.noise_model import NoiseModel
from .trials.prior.model import ResponsePrior

CODES_USED = (
    'With share="condition" each trial is drawn towards the template of its own event '
    "code, so conditions differ in the output even if they do not in the data. Do not "
    'test or decode it; use share="auto" for that.'
)
_POOLED = (
    "Denoised trials share their templates. They can say how each trial responded, but "
    "not at which time or sensor conditions differ, nor whether a response differs "
    "from zero. Test those on the plain epochs."
)
_MOST_TRIALS = 100
_MOST_LISTED = 4
_SPACES = {
    "channels": "Each channel",
    "components": "Each spatially whitened component",
    "sss": "Each spatial component of the inner multipole moments, from which time "
    "courses shared with the outer moments and the residual had been removed (Taulu "
    "and Hari, 2009, Human Brain Mapping 30:1524-1534),",
}


def named_models(fit: BayesFit) -> dict[str, NoiseModel]:
    """Give the noise models by name; those of channels in the data's units."""
    if fit.components:
        return {f"component {i}": noise for i, noise in enumerate(fit.noises)}
    columns = fit.prep.ch_names, fit.noises, fit.prep.scales
    return {name: noise.scaled(s**2) for name, noise, s in zip(*columns, strict=True)}


def make_view(posterior: Posterior, truth: Inst | None = None) -> TrialView:
    """Gather what the figures draw, for the channel with the strongest response."""
    inst, picks, prep = posterior.inst, posterior.picks, posterior.fit.prep
    means, mixing = posterior.means, posterior.fit.mixing
    flat = means.reshape(len(means), -1)
    channel = int((mixing @ (flat @ flat.T) * mixing).sum(axis=1).argmax())
    power = (means**2).sum(axis=-1) * mixing[channel, :, None] ** 2
    series = int(power.sum(axis=1).argmax())
    trial = int(np.argsort(power.sum(axis=0))[power.shape[1] * 3 // 4])

    count = n_trials(inst)
    shown = np.linspace(0, count - 1, min(count, _MOST_TRIALS)).astype(int)
    before = np.array([row[0] for row in each_trial(inst, picks[[channel]])])[shown]
    up = prep.up(len(inst.times))
    after = up(np.tensordot(posterior.patterns[channel], means[:, shown], 1))
    parts = np.array(list(posterior.parts(slice(trial, trial + 1)).values()))[:, 0]
    peak = int(np.abs(parts[0, channel]).argmax())

    design, gain = posterior.design, posterior.patterns[channel, series]
    noise = gain * (posterior.series[series] - means[series])
    freqs, measured = periodogram(noise, design.sfreq, "hann", detrend="linear")
    process_noise = posterior.estimate.process_noise
    process_noise = (
        gain**2 * (0 * means if process_noise is None else process_noise)[series]
    )
    scores = (None,) * 3 if truth is None else _score(posterior, truth)
    return TrialView(
        info=mne.pick_info(inst.info, picks, verbose="error"),
        channel=channel,
        series=list(named_models(posterior.fit))[series],
        times=inst.times.copy(),
        before=before.astype(np.float32),
        after=(after * ~posterior.silent).astype(np.float32),
        trial=trial,
        parts=parts[:, channel],
        peak=peak,
        maps=parts[..., peak],
        freqs=freqs[1:-1],
        measured=measured.mean(axis=0)[1:-1],
        modelled=gain**2 * posterior.noises[series].spectrum(freqs[1:-1]),
        process_times=prep.working_times(inst.times),
        process_noise=np.percentile(process_noise, [10, 50, 90], axis=0),
        coherence=scores[0],
        plain_coherence=scores[1],
        true_power=scores[2],
    )


def _score(posterior: Posterior, truth: Inst) -> tuple[np.ndarray, ...]:
    """Give the coherence of the output and the input with the truth, and its power."""
    inst = posterior.inst
    if not (
        isinstance(truth, mne.BaseEpochs)
        and len(truth.events) == n_trials(inst) > 1
        and len(truth.times) == len(inst.times)
    ):
        raise ValueError(
            "Coherence is taken over trials: inst and truth must be Epochs with the "
            "same trials, at least two, and the same times."
        )
    true = np.fft.rfft(truth.get_data(posterior.fit.prep.picks(truth)))
    power = (np.abs(true) ** 2).sum(axis=(0, 2))

    def coherence(data: np.ndarray) -> np.ndarray:
        # Coherence times the truth's power is the part of that power that is explained.
        found = np.fft.rfft(data)
        cross = np.abs((true * found.conj()).sum(axis=0)) ** 2
        explained = (cross / ((np.abs(found) ** 2).sum(axis=0) + 1e-300)).sum(axis=-1)
        return explained / (power + 1e-300)

    plain = inst.get_data(posterior.picks)
    return coherence(posterior.signal()), coherence(plain), power


def summary(
    fit: BayesFit, share: str | None, space: str, backend: str
) -> dict[str, object]:
    """Give the main results of a fit, and what may be concluded from its output."""
    orders, line = [noise.order for noise in fit.noises], fit.prep.line_freq
    rows: dict[str, object] = {"Space": space, "Series modelled": len(orders)}
    if fit.prior is not None:
        rows["Waves"], rows["Conditions"] = _waves(fit), _conditions(fit)
    elif fit.n_leading is not None:
        rows["Components with a cross-validated response"] = fit.n_leading
    rows |= {
        "Band": f"up to {fit.prep.rate / 2:.0f} Hz",
        "Mains": f"{line:g} Hz" if line else "none found",
        "Order of the background": f"{min(orders)} to {max(orders)}",
        "Back end": backend,
    }
    if share is not None:
        rows["Before statistics"] = CODES_USED if share == "condition" else _POOLED
    return rows


def _waves(fit: BayesFit) -> str:
    peaks = wave_peaks(fit)
    said = [f"{peak.channel} at {peak.time:.3f} s" for peak in peaks[:_MOST_LISTED]]
    if len(peaks) > _MOST_LISTED:
        said.append(f"{len(peaks) - _MOST_LISTED} more")
    return ", ".join(said) or "none found"


def _conditions(fit: BayesFit) -> str:
    if fit.prior is None or fit.prior.conditions is None:
        return "one"
    if fit.prior.conditions.differ:
        return "they differ in held-out trials, so each trial weighs them by its data"
    return "no difference shows in held-out trials, so event codes were not used"


def methods(settings: dict[str, Any], fit: BayesFit, space: str) -> str:
    """Give a paragraph for the methods section of a paper."""
    how = "by maximum likelihood on the baseline"
    if settings["noise"] is not None:
        how = "by maximum likelihood on a separate recording"
    elif settings["refine"]:
        how += " and corrected on the whole trials"
    how += ", with its order chosen by AIC"
    if fit.prior is not None:
        how = "on what the responses left of the trials"
    text = (
        "Single trials were denoised with mne-bcgica's BayesDenoiser, after Uno (A "
        "study on noise reduction of MEG signals based on sequential Bayesian "
        f"filtering). {_SPACES[space]} was modelled up to {fit.prep.rate / 2:.0f} Hz "
        "as the sum of a signal, drift, mains, an autoregressive background and white "
        f"noise. The noise was learnt {how}. "
    )
    if fit.prior is not None:
        text += _prior_methods(fit.prior)
        if fit.knows_response and not fit.prior.deviations:
            return text + "The output was each trial's posterior mean."
    elif settings["share"] == "condition":
        text += "Trials of one condition shared a template, and could deviate from it. "
    elif settings["share"] is not None:
        text += "All trials shared a template, and could deviate from it. "
    own = "The signal" if settings["share"] is None else "Each trial's own deviation"
    if settings["model"] == "stationary":
        return text + f"{own} was estimated with a Kalman smoother."
    return text + (
        f"{own} had an input variance that changed over time, and was estimated with a "
        f"Rao-Blackwellised particle smoother of {settings['n_particles']} particles "
        "(Kitagawa, 1998, Journal of the American Statistical Association 93(443))."
    )


def _prior_methods(prior: ResponsePrior) -> str:
    text = (
        "A prior of the response was learnt from the trials by empirical Bayes, as "
        "waves whose amplitude and latency varied from trial to trial. "
    )
    if prior.conditions is not None and prior.conditions.differ:
        return text + (
            "The conditions differed in a permutation test, so each trial weighed "
            "their templates by its own data; templates were cross-fitted in five "
            "folds, and no trial was estimated from its own event code. "
        )
    return text + "Event codes were not used. "
