"""
Recovering single trials
========================

An average shows what a hundred trials have in common. How large was the response in
trial 17, and when did it come?

:class:`mne_bcgica.BayesDenoiser` answers that from each trial's structure in time. To
see how far it can be believed, we add *simulated* responses to *real* resting EEG.
"""

# %%
# Cut a minute of rest into trials. The noise is learnt on the baseline, so give it
# 0.2 s or more. There is no need to filter: drift and mains are part of the model.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_bcgica as mb

mne.set_log_level("warning")
raw = mne.io.read_raw(
    mne.datasets.eegbci.load_data(1, [1], update_path=False)[0], preload=True
)
mne.datasets.eegbci.standardize(raw)
raw.set_montage("colin27_1005").pick(raw.ch_names[::2])
events = mne.make_fixed_length_events(raw, start=0.5, stop=60, duration=1.1)
rest = mne.Epochs(raw, events, tmin=-0.4, tmax=0.65, baseline=None, preload=True)

# %%
# Each response has its own size and latency. In their best channel the responses are
# as strong as the 1-40 Hz noise.

epochs, truth = mb.simulation.add_responses(rest, snr=0.0, random_state=0)
denoiser = mb.BayesDenoiser()
trials = denoiser.fit_transform(epochs)

# %%
# Single trials, with credible intervals
# --------------------------------------

lower, upper = denoiser.credible_interval(epochs, level=0.9)
best = truth.get_data().std(axis=(0, 2)).argmax()
noisy, true, found, low, high = (
    inst.get_data(units="uV")[:, best] for inst in (epochs, truth, trials, lower, upper)
)

fig, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for k, ax in zip((15, 16, 17), axes, strict=True):
    ax.plot(epochs.times, noisy[k] - noisy[k].mean(), "0.7", lw=0.7, label="Recorded")
    ax.fill_between(epochs.times, low[k], high[k], alpha=0.3, label="90% interval")
    ax.plot(epochs.times, found[k], label="Denoised")
    ax.plot(epochs.times, true[k], "k--", lw=1, label="Truth")
    ax.set(title=f"Trial {k}", xlabel="Time (s)")
axes[0].set_ylabel(f"{epochs.ch_names[best]} (µV)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)

# %%
# The trials keep their differences.

sizes = np.corrcoef(found.std(axis=1), true.std(axis=1))[0, 1]
peaks = np.corrcoef(np.abs(found).argmax(axis=1), np.abs(true).argmax(axis=1))[0, 1]
print(f"Correlation with the truth: sizes {sizes:.2f}, peak times {peaks:.2f}")

# %%
# What the model found
# --------------------
# ``plot`` shows the trials, the five parts that ``decompose`` returns, the noise model
# and the fields. After ``coherence`` it also maps the agreement with the truth. With
# ``epochs.apply(denoiser, report=report)`` the same goes into an :class:`mne.Report`.

denoiser.coherence(epochs, truth)
denoiser.plot()

# %%
# The null control
# ----------------
# Noise alone must not give a response. Do the same with your own data, with epochs
# cut at random times. The step warns when it finds nothing.

nothing = mb.BayesDenoiser(verbose="error").fit_transform(rest)
left = nothing.get_data().var() / truth.get_data().var()
print(f"Power left: {left:.1%} of the responses'")

# %%
# .. warning::
#
#    Trials of one condition share a template, so the denoised trials are not
#    independent. Do not test a condition's mean against their spread, and use
#    ``share="all"`` or ``share=None`` before you decode conditions.
#
# On a GPU
# --------
# Install ``mne-bcgica[cuda12]`` or ``mne-bcgica[cuda13]``, to match your driver. The
# default, ``backend="auto"``, then runs a short check on the device and takes it only
# if it agrees with the CPU. ``backend="cuda"`` raises an error instead of falling back.
# ``mne-bcgica info`` shows the check, and ``python benchmarks/bayes_speed.py gpu``
# prints the ratio of the speeds.
#
# **The GPU code has not yet been run on a device.** It compiles for four architectures,
# and the same source agrees with the CPU back end when it is run on a CPU.

print(f"The particles ran on: {denoiser.backend_}")
