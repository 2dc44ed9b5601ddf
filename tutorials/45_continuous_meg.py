"""
Clean continuous MEG where you would use tSSS
=============================================

How much of the ongoing brain can be got back from under room noise and a source at the
jaw, each ten times its size? :class:`~mne_bcgica.BayesDenoiser` on ``Raw`` removes the
outside fields, and then the sensors' own noise. The array is a real Neuromag helmet.
The data are simulated, so that the answer is known.
"""

# %%
# Ten seconds with two spikes. We resample them to keep this page quick.
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_bcgica as mb

mne.set_log_level("warning")
raw, truth = mb.simulation.simulate_meg(10, n_spikes=2, interferer=10, random_state=2)
raw.resample(250)
truth.resample(250)

# %%
# The step needs no settings and no head position. ``raw.apply(denoiser)`` would do the
# same in place.
denoiser = mb.BayesDenoiser()
clean = denoiser.fit_transform(raw)
tsss = mne.preprocessing.maxwell_filter(raw, (0, 0, 0.04), st_duration=9)

peak = raw.time_as_index(raw.annotations.onset[0])[0]
span = slice(peak - 125, peak + 125)
sensor = np.abs(truth.get_data("mag")[:, peak]).argmax()
fig, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
results = {"As recorded": raw, "tSSS": tsss, "BayesDenoiser": clean}
for ax, (name, result) in zip(axes, results.items(), strict=True):
    for each, color in (truth, "0.6"), (result, "C0"):
        ax.plot(raw.times[span], 1e15 * each.get_data("mag")[sensor, span], color, lw=1)
    ax.set(title=f"{name}, over the truth in grey", ylabel="Field (fT)")
axes[-1].set_xlabel("Time (s)")

# %%
# ``plot`` shows what was removed. Its map of gains matters for what comes next: weak
# components keep only their slow part, so later spectra fall off faster than the
# brain's.
denoiser.plot()

# %%
# ``decompose`` gives the parts, which add up to the recording.
for name, part in denoiser.decompose(raw).items():
    print(f"{name:>12}: {1e15 * part.get_data('mag').std(axis=1).mean():5.0f} fT")

# %%
# The output has fewer dimensions than sensors, and its header says so. ICA, covariances
# and beamformers take it as they take the output of ``maxwell_filter``.
print(mne.compute_rank(clean), mne.compute_rank(clean, rank="info"))

# %%
# If you have an empty-room recording, pass it as ``noise=``: its fields join the outer
# ones, and its spectrum is taken for the sensors' noise.
