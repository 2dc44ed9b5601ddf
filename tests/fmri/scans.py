"""Scans whose volumes are known, and a study whose rhythm and image are."""

import functools
import warnings
from types import SimpleNamespace

import mne
import nibabel
import numpy as np
import pandas as pd
from mne.transforms import apply_trans
from nilearn.glm import threshold_stats_img
from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix
from scipy.ndimage import gaussian_filter
from scipy.stats import gamma

import mne_bcgica as mb
from mne_bcgica.simulation import add_gradient, add_pulse, add_rhythms, simulate_eeg
from tests.lcpw.heads import other_conductor, template

TR, MARKER, N_DUMMIES = 2.0, "R128", 3
HAND = np.array([38.0, -22.0, 56.0])  # MNI mm; a voxel's centre, and between sources
NEAR = ["FC2", "FC6", "C4", "CP2", "CP6"]
_FAR = (
    "Fp1 Fp2 F3 F4 C3 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz Oz FC1 CP1 FC5 CP5 T9 T10 "
    "POz"
)
_VOXEL = 4.0  # mm
_SHAPE = (11, 11, 9)
_AFFINE = nibabel.affines.from_matvec(
    _VOXEL * np.eye(3), HAND - _VOXEL * np.r_[6, 4, 6]
)


def noise(seconds, sfreq=100, first_samp=0, seed=0):
    data = 1e-6 * np.random.default_rng(seed).standard_normal((3, int(seconds * sfreq)))
    info = mne.create_info(["C3", "Cz", "C4"], sfreq, "eeg")
    return mne.io.RawArray(data, info, first_samp, verbose="error")


def mark(raw, times, name=MARKER, duration=0.0):
    """Annotate at seconds on ``raw.times``."""
    raw.annotations.append(raw.first_time + np.asarray(times), duration, name)
    return raw


def episodes(seconds, rng):
    """Give the starts and stops of a task that is on and off for 4 to 10 s."""
    # They begin long before the recording, or any two series would start in step.
    spans = np.cumsum(rng.uniform(4, 10, 1000)).reshape(-1, 2) - 2000
    return spans[(spans[:, 0] > 3) & (spans[:, 1] < seconds)]


def boxcar(times, spans):
    return ((times > spans[:, :1]) & (times < spans[:, 1:])).any(axis=0).astype(float)


def blocks(length=20.0):
    """Give 100 volumes in which a 10 Hz wave triples in blocks, and those blocks."""
    raw = mark(noise(215), 11 + TR * np.arange(100))
    spans = np.arange(24.3, 215 - length, 2 * length)[:, None] + [0, length]
    size = 2e-6 + 4e-6 * boxcar(raw.times, spans)
    return raw.apply_function(
        lambda x: x + size * np.sin(20 * np.pi * raw.times)
    ), spans


def block_agreement(length=20.0, **settings):
    """Correlate the alpha regressor with nilearn's for the same blocks."""
    raw, spans = blocks(length)
    ours = mb.fmri_regressors(raw, MARKER, **settings)["alpha"].to_numpy()
    events = {"onset": spans[:, 0] - 11, "duration": length, "trial_type": "on"}
    theirs = make_first_level_design_matrix(
        TR * (np.arange(len(ours)) + settings.get("slice_time_ref", 0)),
        pd.DataFrame(events),
        settings.get("hrf_model", "glover"),
    )
    return np.corrcoef(ours, theirs["on"])[0, 1]


@functools.cache
def study(seed=0, seconds=400):
    """Clean a scan in which a rhythm at ``HAND`` weakens in irregular episodes.

    A head other than the template carries it to the electrodes.
    """
    rng = np.random.default_rng(seed)
    eeg = simulate_eeg(seconds, 500, NEAR + _FAR.split(), rng)
    spans = episodes(seconds, rng)
    src = mne.setup_volume_source_space(pos={"rr": [HAND / 1e3], "nn": [[0, 0, 1.0]]})
    head = mne.make_forward_solution(eeg.info, "fsaverage", src, other_conductor())
    eeg, moments = add_rhythms(
        eeg,
        head,
        [0],
        amplitude=1e-7,
        envelope=boxcar(eeg.times, spans),
        random_state=rng,
    )
    raw = add_pulse(eeg, random_state=rng)
    raw = add_gradient(raw, TR, start=5, n_dummies=N_DUMMIES, random_state=rng)
    gradient, pulse = mb.GradientCleaner(), mb.BCGCleaner()
    raw.apply(gradient).resample(125).apply(pulse).set_eeg_reference()
    frames = np.arange(5 + N_DUMMIES * TR, seconds - 1 - TR, TR)
    power = moments[0].reshape(-1, 50) ** 2
    return SimpleNamespace(
        raw=raw,
        gradient=gradient,
        pulse=pulse,
        spans=spans,
        frames=frames,
        power=power.mean(axis=1),  # ten values a second
    )


def bold(power, frames, rng):
    """Give a small image that falls by 2% at ``HAND`` when the rhythm is strong.

    Its haemodynamic response is SPM's, written out, and not the regressor's.
    """
    lags = np.arange(0, 32, 0.1)
    response = gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6
    course = np.convolve(power - power.mean(), response)[
        np.round(10 * frames).astype(int)
    ]
    places = apply_trans(_AFFINE, np.moveaxis(np.indices(_SHAPE), 0, -1))
    blob = np.exp(-0.5 * (np.linalg.norm(places - HAND, axis=-1) / 5) ** 2)
    jitter = gaussian_filter(rng.standard_normal((*_SHAPE, len(frames))), 0.6)
    values = 100 - blob[..., None] * course / course.std() + jitter / jitter.std()
    image = nibabel.Nifti1Image(values.astype(np.float32), _AFFINE)
    image.set_sform(_AFFINE, "mni")
    return image


def unrelated_bold(scan, rng):
    """Give an image that follows other episodes than the scan's rhythm does."""
    times = np.arange(len(scan.power)) / 10
    return bold(boxcar(times, episodes(times[-1], rng)), scan.frames, rng)


def regressors(scan, image, **settings):
    settings |= {"picks": NEAR, "image": image, "beats": scan.pulse}
    return mb.fmri_regressors(scan.raw, scan.gradient, {"alpha": (8, 13)}, **settings)


def z_map(image, table, noise_model="ar4"):
    """Fit nilearn's model; give z for less alpha, and its familywise 1% threshold."""
    design = make_first_level_design_matrix(TR * np.arange(len(table)), add_regs=table)
    mask = nibabel.Nifti1Image(np.ones(_SHAPE, np.uint8), _AFFINE)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(Given mask will be used|given float value)"
        )
        model = FirstLevelModel(
            mask_img=mask, smoothing_fwhm=6, noise_model=noise_model
        )
        z = model.fit(image, design_matrices=design).compute_contrast("-alpha")
        return z, threshold_stats_img(z, mask, 0.01, height_control="bonferroni")[1]


def peak(z):
    """Give the place of a map's highest voxel, in mm."""
    return apply_trans(z.affine, np.unravel_index(z.get_fdata().argmax(), z.shape))


def lcpw_error(scan, z, threshold):
    """Run LCPW in a map's clusters; give its peak's distance from ``HAND``, and p."""
    raw = scan.raw.copy().filter(8, 13)
    events = np.zeros((len(scan.spans), 3), int)
    events[:, 0] = raw.time_as_index(scan.spans[:, 0])
    epochs = mne.Epochs(raw, events, None, -3, 3, baseline=None)
    step = mb.LCPW(template(), mb.fmri_clusters(z, template(), threshold)).fit(epochs)
    row = step.table_.loc[step.table_["erd_power"].idxmax()]
    place = row[["erd_x", "erd_y", "erd_z"]].to_numpy(float)
    return np.linalg.norm(place - HAND), row["erd_peak_p_corrected"]
