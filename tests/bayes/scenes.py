"""Scenes, peers and scores that BayesDenoiser's tests and benchmarks share."""

import mne
import numpy as np
from scipy.signal import butter, lfilter, sosfiltfilt

import mne_bcgica as mb
from tests.recordings import data_path, motor_eeg, read


def cut(raw, tmin=-0.5, tmax=0.8, most=None, first=0):
    """Cut a recording into trials that do not overlap."""
    sfreq = raw.info["sfreq"]
    length = round((tmax - tmin) * sfreq) + 2
    starts = np.arange(first, raw.n_times - length, length)[:most]
    onsets = raw.first_samp + starts + round(-tmin * sfreq)
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    return mne.Epochs(raw, events, None, tmin, tmax, None, preload=True, proj=False)


def meg_noise(**kwargs):
    return cut(read("meg/three-channel_raw.fif").pick("meg"), **kwargs)


def eeg_noise(run=1, **kwargs):
    return cut(motor_eeg(run).set_annotations(None), **kwargs)


def with_data(epochs, data):
    return mne.EpochsArray(data, epochs.info, epochs.events, epochs.tmin, proj=False)


def after(inst, like):
    """Give the data after the stimulus, each sensor type in units of its own."""
    data = inst if isinstance(inst, np.ndarray) else inst.get_data()
    types, true = np.array(like.get_channel_types()), like.get_data()
    of_type = {kind: true[:, types == kind].std() or 1.0 for kind in set(types)}
    scales = np.array([of_type[kind] for kind in types])
    return data[..., like.times > 0] / scales[:, None]


def level(estimate, truth):
    """Give an estimate's power over the truth's, after the stimulus, in dB."""
    ratio = np.mean(after(estimate, truth) ** 2) / np.mean(after(truth, truth) ** 2)
    return 10 * np.log10(max(ratio, 1e-30))


def snr(estimate, truth):
    """Give the true signal's power over the error's, after the stimulus, in dB."""
    data = estimate if isinstance(estimate, np.ndarray) else estimate.get_data()
    return -level(data - truth.get_data(), truth)


def size_correlation(estimate, truth):
    sizes = [np.linalg.norm(after(x, truth), axis=(1, 2)) for x in (estimate, truth)]
    return np.corrcoef(*sizes)[0, 1]


def band_passes(epochs, lows=(0.1, 0.5, 1, 2, 3), highs=(6, 8, 12, 20, 40)):
    """Give the trials through each of some zero-phase filters."""
    data, sfreq = epochs.get_data(), epochs.info["sfreq"]
    data = data - data[..., epochs.times <= 0].mean(axis=-1, keepdims=True)
    for low in lows:
        for high in highs:
            sos = butter(4, (low, high), "bandpass", fs=sfreq, output="sos")
            yield sosfiltfilt(sos, data, padtype="even", padlen=data.shape[-1] - 1)


def best_band_pass(epochs, truth):
    return max(snr(data, truth) for data in band_passes(epochs))


def best_average(epochs, truth):
    """Score giving every trial the average, through the filter that suits it best."""
    average = epochs.get_data().mean(axis=0, keepdims=True)
    average = mne.EpochsArray(average, epochs.info, tmin=epochs.tmin, proj=False)
    return max(snr(data, truth) for data in band_passes(average))


def best_xdawn(epochs, truth):
    """Score MNE's xDAWN with the band and number of components that suit it best."""
    scores = []
    for data in band_passes(epochs, (1, 2), (12, 20)):
        filtered = with_data(epochs, data)
        xdawn = mne.preprocessing.Xdawn(3, correct_overlap=False).fit(filtered)
        for n in (1, 2, 3):
            (out,) = xdawn.apply(filtered, include=list(range(n))).values()
            scores.append(snr(out, truth))
    return max(scores)


def visual_trials(band=None):
    raw = read("visual/visual_raw.fif").pick("eeg")
    if band:
        raw.filter(*band)
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    return mne.Epochs(raw, events, None, -0.3, 0.7, preload=True)


def ten_against_seventy(epochs, seed, denoise):
    """Give the gain in dB over the plain ten, and one over its worth in trials.

    ``denoise`` turns the ten epochs into an array.
    """
    order = np.random.default_rng(seed).permutation(len(epochs))
    ten, rest = epochs[np.sort(order[:10])], epochs[np.sort(order[10:])]
    late = epochs.times > 0
    target = rest.get_data().mean(axis=0)
    plain, ours = (
        np.mean((x.mean(axis=0) - target)[:, late] ** 2)
        for x in (ten.get_data(), denoise(ten))
    )
    # An average of n trials errs by noise / n, and the target by noise / 70.
    noise = plain / (1 / 10 + 1 / len(rest))
    return 10 * np.log10(plain / ours), ours / noise - 1 / len(rest)


def coverage(step, noisy, truth):
    """Give the share of true samples, from 50 to 400 ms, in the 90% intervals."""
    lower, upper = (bound.get_data() for bound in step.credible_interval(noisy))
    true, during = truth.get_data(), (truth.times > 0.05) & (truth.times < 0.4)
    return ((lower <= true) & (true <= upper))[..., during].mean()


def with_codes(epochs, second):
    """Give a copy in which the flagged trials have the code 2, and the others 1."""
    epochs = epochs.copy()
    epochs.events[:, 2], epochs.event_id = 1 + second, {"a": 1, "b": 2}
    return epochs


def random_flags(count, share, seed):
    return np.random.default_rng(seed).permutation(count) < round(share * count)


def difference(data, flags):
    return data[flags].mean(axis=0) - data[~flags].mean(axis=0)


def vectorview(sfreq):
    """Give the 306 sensors of the sample averages, at another rate and unprojected."""
    evoked = mne.read_evokeds(data_path("meg/sample-ave.fif.gz"), 0).pick("meg")
    info = mne.create_info(evoked.ch_names, sfreq, evoked.get_channel_types())
    for ours, theirs in zip(info["chs"], evoked.info["chs"], strict=True):
        ours.update(loc=theirs["loc"], coil_type=theirs["coil_type"])
    info["dev_head_t"], info["line_freq"] = evoked.info["dev_head_t"], 50.0
    return info


def dipole_fields(info, places, moments, centre=(0.0, 0.0, 0.04)):
    """Give the fields of current dipoles in a sphere; with no centre, magnetic ones."""
    if centre is None:
        trans = mne.transforms.invert_transform(info["dev_head_t"])
        loc = np.array([channel["loc"] for channel in info["chs"]])
        grad = np.array(info.get_channel_types()) == "grad"

        def normal_field(points):
            apart = points[:, None] - mne.transforms.apply_trans(trans, places)
            far = np.linalg.norm(apart, axis=-1, keepdims=True)
            along = (apart * moments).sum(axis=-1, keepdims=True)
            field = 1e-7 * (3 * apart * along / far**5 - moments / far**3)
            return (field * loc[:, None, 9:12]).sum(axis=-1)

        one, two = (
            normal_field(loc[:, :3] + s * loc[:, 3:6]) for s in (0.0084, -0.0084)
        )
        return np.where(grad[:, None], (one - two) / 0.0168, normal_field(loc[:, :3]))
    n, moments = len(places), moments / np.linalg.norm(moments, axis=1, keepdims=True)
    dipoles = mne.Dipole(np.arange(n), places, np.ones(n), moments, np.ones(n))
    sphere = mne.make_sphere_model(centre, None)
    return mne.make_forward_dipole(dipoles, sphere, info)[0]["sol"]["data"].astype(
        float
    )


def helmet_noise(info, n_trials, tmin, n_times, seed=0):
    """Simulate MEG: 200 brain dipoles, sensor noise, and far drift and mains."""
    rng, sfreq = np.random.default_rng(seed), info["sfreq"]
    places, moments = rng.standard_normal((2, 200, 3))
    places *= (
        rng.uniform(0.04, 0.07, (200, 1)) / np.linalg.norm(places, axis=1)[:, None]
    )
    places[:, 2] = np.abs(places[:, 2]) + 0.04
    brain = dipole_fields(info, places, moments)
    far = dipole_fields(info, *rng.normal(0, 3, (2, 4, 3)), centre=None)
    mag = np.array(info.get_channel_types()) == "mag"
    brain *= 2e-13 / np.sqrt((brain[mag] ** 2).sum(axis=1).mean())
    far *= 1e-12 / np.sqrt((far[mag] ** 2).mean(axis=0))
    sensor = np.where(mag, 3e-15, 3e-13)[:, None] * np.sqrt(sfreq / 2)
    pole, times = np.exp(-2 * np.pi * 6 / sfreq), np.arange(n_times) / sfreq
    data = np.empty((n_trials, len(mag), n_times))
    for trial in data:
        white = rng.standard_normal((200, n_times + 200))
        trial[:] = brain @ lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)[:, 200:]
        phases = 2 * np.pi * ([[0.2], [0.45], [50], [150]] * times + rng.random((4, 1)))
        trial += far @ np.sin(phases) + sensor * rng.standard_normal(trial.shape)
    return mne.EpochsArray(data, info, tmin=tmin)


def auditory_field(info):
    return dipole_fields(
        info, np.array([[-0.05, 0.01, 0.06]]), np.array([[0, 0.6, 1.0]])
    )[:, 0]


def two_peak_dipole(n_trials=20, n_channels=28, seed=0):
    """The paper's first test: a noise-driven dipole, resonant at 20 and 70 Hz.

    Three channels of real noise cannot fill a helmet, so the noise is simulated.
    """
    info = vectorview(500.0)
    field = auditory_field(info)
    grads = mne.pick_types(info, meg="grad")
    picks = np.sort(grads[np.argsort(-np.abs(field[grads]))[:n_channels]])
    noise = helmet_noise(info, n_trials, -0.5, 750, seed).pick(picks)
    poles = 0.98 * np.exp(2j * np.pi * np.array([20, -20, 70, -70]) / 500)
    shocks = np.random.default_rng(seed).standard_normal((n_trials, 750))
    moment = lfilter([1], np.poly(poles).real, shocks * (noise.times > 0))
    true = field[picks, None] * moment[:, None]
    true *= (
        noise.get_data().std(axis=-1).mean() / true[..., 250:].std(axis=(0, 2)).max()
    )
    return with_data(noise, noise.get_data() + true), with_data(noise, true)


def best_fastica(epochs, truth):
    """Score FastICA, with each component weighted as suits the truth best."""
    from sklearn.decomposition import FastICA

    data, true = (
        np.hstack(x.get_data()).T / epochs.get_data().std() for x in (epochs, truth)
    )
    ica = FastICA(random_state=0, tol=1e-2).fit(data)
    kept = np.zeros_like(data)
    for source, pattern in zip(ica.transform(data).T, ica.mixing_.T, strict=True):
        part = np.outer(source, pattern)
        kept += part * np.sum(true * part) / np.sum(part**2)
    trials = np.array(np.hsplit(kept.T, len(epochs)))
    return snr(trials * epochs.get_data().std(), truth)


def ringing_response(seed=0):
    """The paper's second test: a second-order response in real noise."""
    noise = meg_noise(most=30).pick([1])
    late = np.maximum(noise.times - 0.25, 0)
    wave = np.exp(-late / 0.05) * np.sin(2 * np.pi * 10 * late)
    return mb.simulation.add_responses(noise, 3.0, 0.35, 0.0, wave, random_state=seed)


def quiet_and_peak(estimate, truth):
    """Give the error where the signal is zero and at its peak, in dB of the peak."""
    true = truth.get_data()[:, 0]
    error = np.mean((estimate.get_data()[:, 0] - true) ** 2, axis=0)
    power = np.mean(true**2, axis=0)
    zero = (power < 1e-5 * power.max()) & (truth.times > 0)
    spans = zero, power > 0.8 * power.max()
    return [10 * np.log10(error[span].mean() / power.max()) for span in spans]


def real_average(n_trials=60, seed=0):
    """The paper's third test: a real MEG average, with a new size in each trial."""
    evoked = mne.read_evokeds(data_path("meg/sample-ave.fif.gz"), 1, baseline=(None, 0))
    evoked.pick("grad").filter(None, 30).resample(1000)
    noise = meg_noise(tmin=-0.4, tmax=0.49, most=n_trials).pick("grad")
    rng = np.random.default_rng(seed)
    # Its two strongest gradiometers, in the two gradiometers of real noise.
    strongest = evoked.data[np.argsort(-evoked.data.std(axis=1))[:2]]
    waves = np.array([np.interp(noise.times, evoked.times, row) for row in strongest])
    true = rng.lognormal(0, 0.35, (len(noise), 1, 1)) * waves * (noise.times > 0)
    band = noise.copy().filter(1, 40, method="iir").get_data().std(axis=(0, 2))
    true /= (true[..., noise.times > 0].std(axis=(0, 2)) / band).max()
    return with_data(noise, noise.get_data() + true), with_data(noise, true)


def nearby_interferer(n_trials=30, seed=0):
    """Responses in a helmet, with a magnetic dipole at the jaw 20 times the brain.

    Half of its power follows the stimulus, as that of a stimulator does.
    """
    info = vectorview(200.0)
    noise = helmet_noise(info, n_trials, -0.3, 180, seed)
    noisy, truth = mb.simulation.add_responses(
        noise, pattern=auditory_field(info), random_state=seed
    )
    field = dipole_fields(info, np.array([[0.07, 0.06, -0.04]]), np.ones((1, 3)), None)
    field *= 4e-12 / np.sqrt(np.mean(field[mne.pick_types(info, meg="mag")] ** 2))
    white = np.random.default_rng(seed).standard_normal((n_trials, 1, 180))
    locked = bump(noise.times, 0.15, 0.04)
    course = (lfilter([0.6], [1, -0.8], white) + locked / locked.std()) / np.sqrt(2)
    return with_data(noisy, noisy.get_data() + field * course), truth


def bump(times, peak, width):
    return np.exp(-0.5 * ((times - peak) / width) ** 2)


def two_sources(noise, seed=0):
    """Two sources that overlap in time, each with a size and a latency of its own."""
    waves = (
        bump(noise.times, 0.20, 0.035) - 0.6 * bump(noise.times, 0.12, 0.025),
        bump(noise.times, 0.24, 0.05),
    )
    true = sum(
        mb.simulation.add_responses(noise, waveform=wave, random_state=2 * seed + i)[
            1
        ].get_data()
        for i, wave in enumerate(waves)
    )
    return with_data(noise, noise.get_data() + true), with_data(noise, true)


def rare_source(noise, seed=0):
    """The usual response, and a late one in a fifth of the trials, with no code."""
    late = bump(noise.times, 0.35, 0.05)
    usual, rare = (
        mb.simulation.add_responses(noise, waveform=wave, random_state=2 * seed + i)[1]
        for i, wave in enumerate((None, late))
    )
    chosen = np.random.default_rng(seed).permutation(len(noise)) % 5 == 0
    true = usual.get_data() + rare.get_data() * chosen[:, None, None]
    return with_data(noise, noise.get_data() + true), with_data(noise, true)


def reaction_times():
    """Give the seconds from each of the visual trials to its button press, or NaN."""
    notes = read("visual/visual_raw.fif").annotations
    stimuli, presses = (notes.onset[notes.description == d] for d in ("square", "rt"))
    trial = np.searchsorted(stimuli, presses) - 1
    times = np.full(len(stimuli), np.nan)
    times[trial] = presses - stimuli[trial]
    return times


def speller(number, band=None):
    """Give the flashes of a speller recording; targets have the code 2."""
    raw = read(f"p300/speller-{number}_raw.fif")
    if band:
        raw.filter(*band)
    events, names = mne.events_from_annotations(raw, {"other": 1, "target": 2})
    return mne.Epochs(raw, events, names, -0.2, 0.8, preload=True)
