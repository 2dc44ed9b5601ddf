"""
How do I clean EEG that was recorded during fMRI?
=================================================

Two artifacts bury EEG in a scanner: the switching gradients, a hundred times the size
of the brain signal, and the pulse, which rocks the electrodes in the static field. Here
we remove both with one call, and check the result against a truth.

The EEG is real (PhysioNet's motor imagery data, Schalk et al., 2004). Both artifacts
are simulated, which is what gives us a truth to compare with.
"""

# %%
# A recording with both artifacts
# -------------------------------
# With your own data, this whole cell is ``raw = mne.io.read_raw("sub-01.vhdr")``.

import matplotlib.pyplot as plt
import mne

import mne_bcgica as mb

mne.set_log_level("warning")
path = mne.datasets.eegbci.load_data(1, [3], update_path=False)[0]
truth = mne.io.read_raw(path, preload=True)
mne.datasets.eegbci.standardize(truth)
truth.pick(truth.ch_names[::2]).set_montage("colin27_1005")
truth.set_eeg_reference().filter(0.5, 45).resample(1000)

raw = mb.simulation.add_pulse(truth, random_state=0)
raw = mb.simulation.add_gradient(raw, random_state=0)
recorded = raw.copy()

# %%
# Clean it
# --------
# The steps run in order and in place. Neither needs a marker's name, a TR or an ECG:
# this recording has no ECG at all. Filter and resample only after the gradient step.

gradient, pulse = mb.GradientCleaner(), mb.BCGCleaner()
raw.apply(gradient, pulse)

print(f"{len(gradient.volumes_)} volumes, TR {gradient.tr_:.3f} s")
print(f"{len(pulse.beats_)} heartbeats")

# %%
# Is the brain still there?
# -------------------------
# Less power is not cleaner data, so we compare with the EEG that we started from.

panels = [["Before", "After"], ["zoom", "zoom"]]
fig, axes = plt.subplot_mosaic(
    panels, figsize=(9, 5), sharex=True, layout="constrained"
)
span = slice(*raw.time_as_index([60, 64]))
for name, inst, color in (("Before", recorded, "C3"), ("After", raw, "C0")):
    axes[name].plot(raw.times[span], 1e6 * inst["O1", span][0][0], color, linewidth=0.5)
    axes[name].set(title=name, ylabel="O1 (µV)", ylim=(-3000, 3000))
for name, inst, color, width in (("Truth", truth, "C1", 2.5), ("After", raw, "C0", 1)):
    data = inst.copy().pick("O1").filter(1, 40).get_data(units="uV")[0]
    axes["zoom"].plot(raw.times[span], data[span], color, label=name, linewidth=width)
axes["zoom"].set(title="Enlarged, 1–40 Hz", xlabel="Time (s)", ylabel="O1 (µV)")
axes["zoom"].legend(ncols=2)

for name, inst in (("before", recorded), ("after", raw)):
    snr, r = mb.metrics.snr(inst, truth), mb.metrics.correlation(inst, truth)
    print(f"{name}: SNR {snr:.1f} dB, correlation with the truth {r:.2f}")

# %%
# Without a truth
# ---------------
# You have no truth, so the pulse step makes one. It adds a known signal to your own
# recording, cleans again, and shows how much survives in each band, beside how much
# power still follows the heart.

pulse.plot()

# %%
# To get these figures as a web page, pass ``report=mne.Report()`` to ``apply``. The
# command ``mne-bcgica clean sub-01.vhdr sub-01_clean_raw.fif`` does all of this for a
# file, and opens its report with a verdict.
