"""
Where does the mu rhythm weaken when a hand moves?
==================================================

The two motor cortices rise and fall together, and an ordinary beamformer cancels
correlated sources. :class:`~mne_bcgica.LCPW` scans each cluster of an fMRI map with
nulls on the others. Here we run it on real EEG of fist movements, with no MRI of the
subject, and then check it on simulated sources whose places we know.
"""

# %%
# Prepare the EEG
# ---------------
# This is MNE's job. We follow the paper: high-pass, notch, remove the blinks, and keep
# 8 to 13 Hz. There is no EOG channel, so Fpz stands in for one.

import mne
import numpy as np
from nilearn.datasets import load_sample_motor_activation_image

import mne_bcgica as mb

mne.set_log_level("warning")

files = mne.datasets.eegbci.load_data(1, [3, 7, 11], update_path=False)
raw = mne.concatenate_raws([mne.io.read_raw_edf(f, preload=True) for f in files])
mne.datasets.eegbci.standardize(raw)
raw.set_montage("colin27_1005").filter(1, None).notch_filter(60)

ica = mne.preprocessing.ICA(15, method="picard", random_state=0).fit(raw, decim=3)
ica.exclude, _ = ica.find_bads_eog(raw, "Fpz", measure="correlation", threshold=0.7)
ica.apply(raw).filter(8, 13)
print(f"Removed {len(ica.exclude)} blink component(s)")

events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
epochs = mne.Epochs(
    raw, events, {"left": 1, "right": 2}, tmin=-3, tmax=3, baseline=None, preload=True
)

# %%
# A head and two clusters
# -----------------------
# The template head needs no download. The fMRI map is a real contrast of the left
# against the right hand, from other people, in MNI space. Its two largest clusters are
# the hand areas.

forward = mb.template_forward(epochs.info)
clusters = mb.fmri_clusters(load_sample_motor_activation_image(), forward, 5.0)[:2]
print(clusters)

# %%
# Map the change
# --------------
# By default the 3 s after the cue are compared with the 3 s before it. ERD is power
# that is lost, and ERS power that is gained.

lcpw = mb.LCPW(forward, clusters).fit(epochs["left"])
figure = lcpw.plot()

# %%
# A map always has a peak, so read the p-values. The rhythm weakens in both hand areas,
# and there is no sign that it strengthens in either.

columns = ["cluster", "erd_x", "erd_y", "erd_z", "erd_p_corrected", "ers_p_corrected"]
print(lcpw.table_[columns].to_string())

# %%
# One of the two peaks is bound to be the higher. ``contrasts_`` says whether single
# trials bear that out: do not report a stronger side unless its ``p`` is small.

print(lcpw.contrasts_.to_string())

# %%
# Do the two fists differ?
# ------------------------
# Two maps that look different are no evidence. ``compare`` sends both sets of trials
# through the same filters, and gives each cluster's change in dB. The last row asks
# whether the balance of the two sides shifts. In this subject, nothing is significant.

print(lcpw.compare(epochs["left"], epochs["right"]).round(3).to_string())

# %%
# Images and time courses
# -----------------------
# ``erd_`` is an MNE source estimate, which here becomes a NIfTI image in MNI space.
# ``transform`` gives the time courses of each trial, or of the continuous recording.

image = lcpw.erd_.as_volume(forward["src"])
trials = lcpw.transform(epochs["left"])
print(image.shape, len(trials), trials[0])
print(lcpw.transform(raw, sources=lcpw.table_["erd_peak"]))

# %%
# Check it against a known truth
# ------------------------------
# We add two simulated rhythms to these trials, one in each hand area, that are almost
# perfectly correlated and weaken together. With ``alpha=0`` there are no nulls. The
# same head makes and fits these data, which flatters both.

sources = [cluster.sources[len(cluster.sources) // 2] for cluster in clusters]
simulated, _ = mb.simulation.add_rhythms(
    epochs, forward, sources, correlation=0.999, amplitude=100e-9, random_state=0
)
places = 1e3 * forward["source_rr"]
for name, alpha in {"With nulls": 0.99, "Without": 0}.items():
    peaks = mb.LCPW(forward, clusters, alpha=alpha).fit(simulated).table_["erd_peak"]
    errors = np.linalg.norm(places[peaks] - places[sources], axis=1)
    print(f"{name}: the peaks are {errors[0]:.0f} and {errors[1]:.0f} mm off")
