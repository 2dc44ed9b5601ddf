"""Heads, backgrounds and motor scenes for the tests and benchmarks of LCPW."""

import functools

import mne
import numpy as np

import mne_bcgica as mb
from mne_bcgica.lcpw import template as template_head
from mne_bcgica.lcpw.spaces import surface_ras
from tests.recordings import data_path, motor_eeg

CENTRE = np.array([0.0, 0.015, 0.045])  # of the spherical head, in head coordinates
HANDS = CENTRE + np.array([[0.036, 0.0, 0.048], [-0.036, 0.0, 0.048]])
# The electrodes over the motor strip, in place of those that the authors chose.
CENTRAL = [row + column for row in ("FC", "C", "CP") for column in "531z246"]


def sphere_forward(info, src=None, trans=None):
    """A spherical head, by default with a 12 mm grid."""
    if src is None:
        steps = 0.012 * np.arange(-6, 7)
        grid = np.stack(np.meshgrid(steps, steps, steps[5:]), axis=-1).reshape(-1, 3)
        grid = grid[(np.linalg.norm(grid, axis=1) < 0.075) & grid.any(axis=1)]
        normals = np.tile([0.0, 0.6, 0.8], (len(grid), 1))
        src = mne.setup_volume_source_space(pos={"rr": CENTRE + grid, "nn": normals})
    return mne.make_forward_solution(info, trans, src, _sphere(), verbose="error")


@functools.cache
def _sphere():
    return mne.make_sphere_model(CENTRE, 0.095, verbose="error")


def around(forward, places=HANDS, radius=0.02):
    """Give the sources near each place, and the nearest one."""
    apart = np.linalg.norm(forward["source_rr"] - places[:, None], axis=-1)
    return [np.flatnonzero(row < radius) for row in apart], apart.argmin(axis=1)


def cut(raw, seconds=6.0):
    """Band-pass to the mu band, and cut into trials with time zero in the middle."""
    raw = raw.copy().filter(8, 13, verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, seconds, preload=True, verbose="error")
    return epochs.shift_time(-seconds / 2)


@functools.cache
def small_scene(seed=0):
    """Two weakening rhythms in 20 trials of simulated 31-channel EEG. Do not change."""
    background = cut(mb.simulation.simulate_eeg(120, 64, random_state=seed))
    forward = _small_forward()
    clusters, sources = around(forward)
    epochs, moments = mb.simulation.add_rhythms(
        background, forward, sources, correlation=0.9, amplitude=1e-7, random_state=seed
    )
    return epochs, forward, clusters, sources, moments


@functools.cache
def _small_forward():
    return sphere_forward(mb.simulation.simulate_eeg(1, 64, random_state=0).info)


@functools.cache
def template():
    """The template head under the 64 electrodes of the motor recordings."""
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    names = [{"P9": "T9", "P10": "T10"}.get(name, name) for name in names]
    return mb.template_forward(mne.create_info(names, 160, "eeg"))


@functools.cache
def other_head():
    """Make the skull conduct 2.5 times as well, and move electrodes about 5 mm."""
    info = real_background().info.copy()
    rng = np.random.default_rng(0)
    for channel in info["chs"]:
        channel["loc"][:3] += rng.normal([0, 0.003, 0], 0.002)
    return mne.make_forward_solution(
        info, "fsaverage", template()["src"], other_conductor(), verbose="error"
    )


def other_conductor():
    return template_head._conductor(sigmas=(0.3, 0.015, 0.3))


@functools.cache
def helmet(shift=0.0):
    """The 122 sensors of a real array, and a 12 mm grid moved along each axis."""
    info = mne.io.read_info(data_path("meg/neuromag122_raw.fif"), verbose="error")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=()))
    plain = mne.create_info(info.ch_names, 100, "grad")
    for channel, real in zip(plain["chs"], info["chs"], strict=True):
        channel.update(loc=real["loc"], coil_type=real["coil_type"])
    plain["dev_head_t"] = mne.transforms.Transform("meg", "head")
    steps = 0.012 * np.arange(-6, 7)
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    grid = grid[(np.linalg.norm(grid, axis=1) < 0.08) & grid.any(axis=1)] + shift
    src = mne.setup_volume_source_space(pos={"rr": grid, "nn": np.ones_like(grid)})
    sphere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
    return plain, mne.make_forward_solution(plain, None, src, sphere, verbose="error")


def helmet_scene(strength, seed=0, shift=0.0):
    """A source that loses 91% of its power in 30 trials, in white noise of size 1."""
    info, forward = helmet(shift)
    rng = np.random.default_rng(seed)
    places = helmet()[1]["source_rr"]
    shallow = (np.linalg.norm(places, axis=1) > 0.05) & (places[:, 2] > 0.02)
    source = rng.choice(np.flatnonzero(shallow))
    field = forward["sol"]["data"][:, 3 * source : 3 * source + 3] @ rng.normal(size=3)
    waves = rng.standard_normal((30, 1, 200)) * np.repeat([1, 0.3], 100)
    data = strength * field[:, None] / field.std() * waves
    data += rng.standard_normal(data.shape)
    return mne.EpochsArray(1e-12 * data, info, tmin=-1, verbose="error"), source


@functools.cache
def motor_clusters():
    """The clusters of nilearn's motor map; the right and left hand areas come first."""
    from nilearn.datasets import load_sample_motor_activation_image

    return mb.fmri_clusters(load_sample_motor_activation_image(), template(), 5.0)


@functools.cache
def real_background(runs=(4, 8)):
    """Real EEG in 6 s trials that ignore its own events: 20 a run, 10 of rest."""
    trials = [cut(motor_eeg(run).set_annotations(None)) for run in runs]
    return mne.concatenate_epochs(trials, verbose="error")


def motor_scene(seed, runs=(4, 8), forward=None, **settings):
    """Add a rhythm of random place and direction in each hand area to real EEG."""
    rng = np.random.default_rng(seed)
    sources = [rng.choice(cluster.sources) for cluster in motor_clusters()[:2]]
    epochs, _ = mb.simulation.add_rhythms(
        real_background(runs),
        template() if forward is None else forward,
        sources,
        random_state=rng,
        **settings,
    )
    return epochs, sources


def lcpw(epochs, n_clusters=2, **settings):
    """Fit on the template with the largest motor clusters, or with none."""
    clusters = motor_clusters()[:n_clusters] if n_clusters else None
    return mb.LCPW(template(), clusters, **settings).fit(epochs)


def peak_errors(maps, sources):
    """Give the mm from each hand area's source to its map's peak within that area."""
    places = surface_ras(template())
    peaks = [
        cluster.sources[values.data[cluster.sources, 0].argmax()]
        for cluster, values in zip(motor_clusters(), maps, strict=False)
    ]
    return np.linalg.norm(places[peaks] - places[sources], axis=1)
