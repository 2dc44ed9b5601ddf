"""
Which part of the brain follows my EEG rhythm?
==============================================

EEG is recorded in a scanner to relate the two. Here we go all the way round: clean the
EEG, turn its alpha power into an fMRI regressor, fit nilearn's model, and take the
clusters back to the EEG with :class:`~mne_bcgica.LCPW`.

The background EEG is real (PhysioNet's motor imagery data, Schalk et al., 2004). The
rhythm, the scanner's artifacts and the image are simulated, so we know the answer.
"""

# %%
# A scan with a rhythm at a known place
# -------------------------------------
# A rhythm in the right hand area weakens during episodes of 4 to 10 s. The scanner
# starts with three dummy volumes, which leave an artifact but no marker and no image.

import warnings

import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
from nilearn.glm.first_level import (
    FirstLevelModel,
    glover_hrf,
    make_first_level_design_matrix,
)
from scipy.stats import norm

import mne_bcgica as mb

warnings.filterwarnings("ignore", ".*Given mask will be used")  # nilearn's, harmless
mne.set_log_level("warning")
rng = np.random.default_rng(0)
files = mne.datasets.eegbci.load_data(1, [4, 8], update_path=False)
runs = [mne.io.read_raw(file, preload=True).filter(0.5, 45) for file in files]
eeg = mne.concatenate_raws(runs).set_annotations(None)
mne.datasets.eegbci.standardize(eeg)
eeg.pick(eeg.ch_names[::2]).resample(500)

forward = mb.template_forward(eeg.info)
to_mni = mne.transforms.invert_transform(forward["mri_head_t"])
places = 1e3 * mne.transforms.apply_trans(to_mni, forward["source_rr"])
true_place = np.array([36, -24, 54])  # MNI, mm
source = np.linalg.norm(places - true_place, axis=1).argmin()


def draw_episodes():
    """Give when episodes start, and whether one is on at each sample."""
    edges = np.cumsum(rng.uniform(4, 10, 400)) - 1000  # under way as we start
    starts = edges[::2][(edges[::2] > 11) & (edges[::2] < 245)]
    return starts, np.searchsorted(edges, eeg.times) % 2


starts, active = draw_episodes()
eeg, _ = mb.simulation.add_rhythms(
    eeg, forward, [source], amplitude=150e-9, envelope=active, random_state=rng
)
raw = mb.simulation.add_pulse(eeg, random_state=rng)
raw = mb.simulation.add_gradient(raw, 2.0, start=5, n_dummies=3, random_state=rng)

# %%
# The image is a small box around that place. Its BOLD signal rises by 1% when the
# rhythm falls, as in real cortex. Its first volume is the scanner's fourth, at 11 s.

affine = nibabel.affines.from_matvec(4 * np.eye(3), true_place - [28, 24, 32])
voxels = nibabel.affines.apply_affine(
    affine, np.indices((13, 13, 13)).transpose(1, 2, 3, 0)
)
blob = np.exp(-0.5 * (np.linalg.norm(voxels - true_place, axis=-1) / 7) ** 2)


def bold_image(active):
    """Give 118 volumes that follow some episodes."""
    response = np.convolve(active[::50], glover_hrf(2.0, 20))[110::20][:118]
    values = 100 + blob[..., None] * response
    image = nibabel.Nifti1Image(rng.normal(values, 1), affine)
    image.set_sform(affine, "mni")
    return image


image = bold_image(active)

# %%
# Clean, and make the regressors
# ------------------------------
# The gradient step finds every volume, dummies included. Give the image too: if its
# length does not fit the markers, you get an error instead of a shifted regressor.
# Over the whole head, the alpha of the visual cortex would drown our rhythm, so we take
# the electrodes around C4, in the average reference.

gradient, pulse = mb.GradientCleaner(), mb.BCGCleaner()
raw.apply(gradient).resample(125).apply(pulse).set_eeg_reference()
near = ["FC2", "FC6", "C4", "CP2", "CP6"]
table = mb.fmri_regressors(
    raw, gradient, picks=near, image=image, beats=pulse, log=True
)
print(f"{len(gradient.volumes_)} volumes were scanned, and {len(table)} stored")
print(table.head().round(2))

frames = gradient.tr_ * np.arange(len(table))
at_source = image.get_fdata()[blob > 0.5].mean(axis=0)
fig, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.plot(frames, -table["alpha"], label="alpha regressor, inverted")
ax.plot(frames, (at_source - at_source.mean()) / at_source.std(), label="BOLD")
ax.set(xlabel="Time from the first stored volume (s)", ylabel="Standard deviations")
ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))

# %%
# Fit nilearn's model
# -------------------
# The other bands and the heart rate stay in the design, so the contrast is what alpha
# alone explains. Slow regressors give false findings under nilearn's default model of
# the noise, so we ask for a longer one. In a run this short even that is a little
# liberal, so we correct at 1%.

design = make_first_level_design_matrix(frames, add_regs=table)
threshold = norm.isf(0.01 / 2 / blob.size)  # two-sided, by Bonferroni's rule


def fit(image):
    """Give z for BOLD that rises as alpha falls."""
    model = FirstLevelModel(mask_img=False, smoothing_fwhm=8, noise_model="ar4")
    return model.fit(image, design_matrices=design).compute_contrast("-alpha")


z_map = fit(image)
z = z_map.get_fdata()
print(f"The peak is at {voxels[z == z.max()][0]}, with z = {z.max():.1f}")
print(f"The rhythm is at {true_place}")

# %%
# And back to the EEG
# -------------------
# The map's clusters tell LCPW where to look. It compares the 3 s after each episode
# begins with the 3 s before. The same head made the data and fits them here; with a
# real head, expect to be 5 to 10 mm off.

clusters = mb.fmri_clusters(z_map, forward, threshold)
events = np.zeros((len(starts), 3), int)
events[:, 0] = raw.time_as_index(starts)
epochs = mne.Epochs(raw.filter(8, 13), events, {"episode": 0}, -3, 3, baseline=None)
lcpw = mb.LCPW(forward, clusters).fit(epochs)
print(lcpw.table_[["cluster", "erd_x", "erd_y", "erd_z", "erd_p_corrected"]])
figure = lcpw.plot()

# %%
# Trials go to the image's clock as well. ``to_csv(path, sep="\t", index=False)`` saves
# either table for SPM or FSL.

print(mb.fmri_events(epochs, gradient, duration=3, image=image).head(3))

# %%
# A null control
# --------------
# An image that follows other episodes has nothing to do with our rhythm.

z_map = fit(bold_image(draw_episodes()[1]))
print(f"{np.sum(np.abs(z_map.get_fdata()) > threshold)} voxels survive")
