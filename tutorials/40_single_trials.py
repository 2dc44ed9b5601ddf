"""
Recovering single trials
========================

An average shows what a hundred trials have in common. How large was the response in
trial 17, when did it come, and which cue was it a response to?

:class:`mne_bcgica.BayesDenoiser` answers that. Here it gets real responses: those to
the cues of a motor task, which appear on the left or the right of a screen.
"""

# %%
# There is no need to filter, since drift and mains are part of the model. Give the
# trials 0.2 s or more of baseline.

import matplotlib.pyplot as plt
import mne
import numpy as np
from sklearn.metrics import roc_auc_score

import mne_bcgica as mb

mne.set_log_level("warning")
paths = mne.datasets.eegbci.load_data(1, [3, 4, 7, 8, 11, 12], update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw(path, preload=True) for path in paths])
mne.datasets.eegbci.standardize(raw)
raw.set_montage("colin27_1005").annotations.rename({"T1": "left", "T2": "right"})
events, names = mne.events_from_annotations(raw, {"left": 1, "right": 2})
epochs = mne.Epochs(raw, events, names, tmin=-0.3, tmax=0.6, preload=True)

# %%
# What the model found
# --------------------
# ``fit`` learns the noise, and how the responses vary. ``transform`` then takes each
# trial on its own, and never reads its event code. ``plot`` shows the trials, the five
# parts that ``decompose`` returns, the noise model and the fields.

denoiser = mb.BayesDenoiser()
trials = denoiser.fit_transform(epochs)
denoiser.plot()

# %%
# Single trials, with credible intervals
# --------------------------------------

lower, upper = denoiser.credible_interval(epochs, level=0.9)
plain, found, low, high = (
    inst.get_data("PO8", units="uV")[:, 0] for inst in (epochs, trials, lower, upper)
)

fig, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for k, ax in zip((15, 16, 17), axes, strict=True):
    ax.plot(epochs.times, plain[k], "0.7", lw=0.7, label="Recorded")
    ax.fill_between(epochs.times, low[k], high[k], alpha=0.3, label="90% interval")
    ax.plot(epochs.times, found[k], label="Denoised")
    ax.plot(epochs.times, plain.mean(axis=0), "k--", lw=1, label="Plain average")
    ax.set(title=f"Trial {k}", xlabel="Time (s)")
axes[0].set_ylabel("PO8 (µV)")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)

# %%
# Numbers for each trial
# ----------------------
# ``measure`` gives a table that joins ``epochs.metadata``. Its ``attrs`` say where and
# when each wave peaks. Look at them: eye movements that follow a cue count as a
# response too, and show at the front of the head.

table = denoiser.measure(epochs)
for wave in table.attrs["waves"]:
    print(
        f"{1e6 * wave['peak']:.0f} µV in {wave['channel']} at {wave['latency']:.2f} s"
    )
table[["amplitude", "amplitude_sd", "latency", "latency_sd", "p_right"]].head()

# %%
# Left or right?
# --------------
# ``p_right`` is the probability that a trial followed a cue on the right. It comes from
# templates that were learnt without that trial, so it can be scored as it is. The null
# control is to shuffle the codes: then they shape nothing.

shuffled = epochs.copy()
shuffled.events[:, 2] = np.random.default_rng(0).permutation(epochs.events[:, 2])
null = mb.BayesDenoiser().fit(shuffled).measure(shuffled)

fig, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
cases = ("True codes", epochs, table), ("Shuffled codes", shuffled, null)
for ax, (title, coded, result) in zip(axes, cases, strict=True):
    right, p = coded.events[:, 2] == names["right"], result["p_right"]
    ax.hist([p[~right], p[right]], np.linspace(0, 1, 11), label=list(names))
    ax.set(title=f"{title}: AUC {roc_auc_score(right, p):.2f}", xlabel="p_right")
axes[0].set_ylabel("Trials")
axes[0].legend(title="Cue")

# %%
# .. warning::
#
#    Denoised trials share their templates. They can say how each trial responded, but
#    not at which time or sensor conditions differ, nor whether a response differs from
#    zero. Test those on the plain epochs.
#
# On a GPU
# --------
# Install ``mne-bcgica[cuda12]`` or ``mne-bcgica[cuda13]``, to match your driver. The
# default, ``backend="auto"``, then runs a short check on the device and takes it only
# if it agrees with the CPU. ``backend="cuda"`` raises an error instead of falling back.
# ``mne-bcgica info`` shows the check, and ``python -m benchmarks.bayes.gpu``
# prints the ratio of the speeds.
#
# **The GPU code has not yet been run on a device.** It compiles for four architectures,
# and the same source agrees with the CPU back end when it is run on a CPU.

print(f"The back end was: {denoiser.backend_}")
