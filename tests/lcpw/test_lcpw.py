"""LCPW on small simulated heads: sensors, source spaces, statistics and bad input."""

import functools

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from sklearn.model_selection import train_test_split

import mne_bcgica as mb
from mne_bcgica.simulation import add_rhythms, simulate_eeg
from tests.lcpw.heads import CENTRE, HANDS, around, cut, small_scene, sphere_forward

pytestmark = pytest.mark.filterwarnings("ignore:No ERD or ERS reaches")


def fit(epochs=None, **settings):
    scene = small_scene()
    settings = {"forward": scene[1], "clusters": scene[2]} | settings
    return mb.LCPW(**settings).fit(scene[0] if epochs is None else epochs)


def assert_same_maps(step, other, rtol=1e-6):
    assert_allclose(step.erd_.data, other.erd_.data, rtol=rtol)
    assert_allclose(step.ers_.data, other.ers_.data, rtol=rtol)


@functools.cache
def background(seconds=120):
    return cut(simulate_eeg(seconds, 64, random_state=5))


def sensor_noise(info, forward, n_trials=12):
    """White noise at a tenth of a 50 nAm dipole's field, in each sensor type."""
    gain, types = forward["sol"]["data"], np.array(info.get_channel_types())
    size = np.array([5e-9 * gain[types == kind].std() for kind in types])
    noise = np.random.default_rng(0).standard_normal((n_trials, len(types), 384))
    return mne.EpochsArray(size[:, None] * noise, info, tmin=-3)


@functools.cache
def meg_info():
    """A helmet with a magnetometer and a gradiometer at each place, and EEG."""
    eeg = background().info
    count = len(eeg.ch_names)
    names = [
        f"{kind}{i}" for kind in ("mag", "grad") for i in range(count)
    ] + eeg.ch_names
    info = mne.create_info(names, 64, np.repeat(["mag", "grad", "eeg"], count).tolist())
    info.set_montage("colin27_1005")
    for channel, electrode in zip(info["chs"], 2 * eeg["chs"], strict=False):
        normal = electrode["loc"][:3] - CENTRE
        normal /= np.linalg.norm(normal)
        tangents = np.linalg.svd(normal[None])[2][1:]
        channel["loc"][:] = [*(CENTRE + 0.115 * normal), *tangents.ravel(), *normal]
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return info


@functools.cache
def cortex(mixed):
    """Two balls of 150 vertices as hemispheres, of which every second is a source."""
    unit = np.random.default_rng(0).standard_normal((150, 3))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    spaces = []
    for side, kind in ((-1, "LEFT"), (1, "RIGHT")):
        places = CENTRE + [side * 0.032, 0, 0.03] + 0.028 * unit
        (space,) = mne.setup_volume_source_space(pos={"rr": places, "nn": unit})
        triangles = ConvexHull(unit).simplices
        space.update(type="surf", id=FIFF[f"FIFFV_MNE_SURF_{kind}_HEMI"])
        space.update(tris=triangles, ntri=len(triangles), subject_his_id="balls")
        space.update(vertno=np.arange(0, 150, 2), nuse=75, inuse=np.arange(1, 151) % 2)
        spaces.append(space)
    if mixed:
        deep = {"rr": CENTRE + 0.01 * unit[:5], "nn": unit[:5]}
        spaces += mne.setup_volume_source_space("balls", deep)
    return sphere_forward(background().info, mne.SourceSpaces(spaces))


def test_finds_both_sources_and_their_time_courses():
    epochs, forward, clusters, sources, moments = small_scene()
    step = fit()
    assert_array_equal(step.table_["erd_peak"], sources)
    assert (step.table_["erd_p"] < 0.01).all()
    assert (step.table_["ers_p"] > 0.05).all()
    assert step.erd_.data.shape == (forward["nsource"], 1)
    assert_array_equal(np.flatnonzero(step.erd_.data), np.union1d(*clusters))

    trials = step.transform(epochs)
    assert len(trials) == len(epochs)
    assert_allclose(trials[0].times, epochs.times, atol=1e-9)
    for index, source in enumerate(sources):
        found = np.ravel([trial.data[source] for trial in trials])
        assert abs(np.corrcoef(found, moments[:, index].ravel())[0, 1]) > 0.85
        assert 0.8 < found.std() / moments[:, index].std() < 1.2


def test_one_erd_with_one_ers():
    _, forward, _, sources, _ = small_scene()
    epochs, _ = add_rhythms(
        background(), forward, sources, change=[-0.75, 3], random_state=0
    )
    step = fit(epochs)
    assert step.erd_.data.argmax() == sources[0]
    assert step.ers_.data.argmax() == sources[1]
    assert list(step.contrasts_["stronger"]) == ["cluster 1", "cluster 2"]
    assert (step.contrasts_["p"] < 0.01).all()
    assert_array_equal(step.table_[["erd_p", "ers_p"]] < 0.05, np.eye(2))


def test_outside_scan_finds_what_the_clusters_miss():
    epochs, forward, clusters, *_ = small_scene()
    (missed,) = around(forward, CENTRE + np.array([[0, 0.048, 0.036]]))[1]
    epochs, _ = add_rhythms(epochs, forward, [missed], amplitude=1e-7, random_state=1)
    step = fit(epochs, outside=True)
    row = step.table_.iloc[-1]
    assert (row["cluster"], row["erd_peak"]) == ("outside", missed)
    assert row["erd_p"] <= row["erd_peak_p"] < 0.01
    assert not step.outside_erd_.data[np.concatenate(clusters)].any()
    assert_same_maps(step, fit(epochs))
    assert len(step.plot(show=False).axes) > 12


def test_close_clusters_are_levelled():
    _, forward, clusters, sources, _ = small_scene()
    assert (fit().normalize_, fit(reg=0.01).normalize_) == ("level", "paper")
    beside = np.setdiff1d(around(forward, HANDS[:1], 0.03)[0][0], clusters[0])
    step = fit(clusters=[*clusters, beside], reg=0.01)
    assert step.normalize_ == "level"
    assert step.table_["erd_peak"][1] == sources[1]


def test_reference_order_scale_and_bads_do_not_matter():
    epochs, expected = small_scene()[0], fit()
    other = epochs.copy().set_eeg_reference(["TP9", "TP10"])
    other.reorder_channels(other.ch_names[::-1])
    assert_same_maps(fit(other), expected)
    assert_allclose(
        expected.transform(other)[0].data,
        expected.transform(epochs)[0].data,
        atol=1e-16,
    )
    scaled = fit(epochs.copy().apply_function(lambda x: 1e3 * x))
    assert_allclose(scaled.erd_.data, 1e6 * expected.erd_.data, rtol=1e-6)

    expected = fit(epochs.copy().drop_channels(["Cz"]))
    flat = epochs.copy().apply_function(lambda x: 0 * x, ["Cz"])
    with pytest.warns(RuntimeWarning, match="Flat channels.*Cz"):
        assert_same_maps(fit(flat), expected)
    assert_same_maps(fit(flat.copy().rename_channels({"Cz": "ECG"})), expected)
    with pytest.warns(RuntimeWarning, match="forward model lacks.*Iz"):
        assert_same_maps(fit(flat.copy().rename_channels({"Cz": "Iz"})), expected)
    flat.apply_function(lambda x: np.nan * x, ["Cz"]).info["bads"] = ["Cz"]
    assert_same_maps(fit(flat), expected)


def test_projectors_and_lost_rank():
    epochs, *_, sources, _ = small_scene()
    projs = mne.compute_proj_epochs(background(), n_eeg=2)
    pending = epochs.copy().add_proj(projs)
    applied = pending.copy().apply_proj()
    assert_same_maps(fit(applied), fit(pending))
    assert_same_maps(fit(applied, picks=slice(25)), fit(pending, picks=slice(25)))
    assert fit(applied).rank_ == 28
    assert_array_equal(fit(applied).table_["erd_peak"], sources)
    assert len(fit(pending).transform(applied)) == len(epochs)
    with pytest.raises(ValueError, match="Projectors were applied"):
        fit().transform(applied)

    mended = epochs.copy()
    mended.info["bads"] = ["O1", "F7"]
    step = fit(mended.interpolate_bads())
    assert step.rank_ == 28
    assert_array_equal(step.table_["erd_peak"], sources)


def test_trials_in_bad_spans_are_left_out():
    epochs = small_scene()[0]
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp=640)
    raw[:, 400:420] = 1e-2
    raw.set_annotations(mne.Annotations(400 / 64, 0.5, "BAD_move"))
    events = mne.make_fixed_length_events(raw, start=3, duration=6)
    events = np.vstack([events, events[-1] + [384, 0, 0]])
    marked = mne.Epochs(
        raw, events, None, -3, epochs.tmax, None, reject_by_annotation=False
    )
    assert_same_maps(fit(marked), fit(epochs[np.arange(len(epochs)) != 1]))
    assert not marked.preload


@pytest.mark.parametrize("picks", ["mag", "grad", "meg", None])
def test_meg_and_mixed_sensors(picks):
    forward = sphere_forward(meg_info())
    clusters, sources = around(forward)
    epochs, _ = add_rhythms(
        sensor_noise(meg_info(), forward),
        forward,
        sources,
        correlation=0.9,
        orientations=[0, 1, 0],
        random_state=0,
    )
    step = fit(epochs, forward=forward, clusters=clusters, picks=picks)
    assert_array_equal(step.table_["erd_peak"], sources)
    kind = "grad" if picks == "grad" else "mag"
    noise = sensor_noise(meg_info(), forward).get_data(kind)
    left = epochs.copy().apply(step).get_data(kind) - (epochs.get_data(kind) - noise)
    assert left.var() < 0.6 * noise.var()
    filters, orientations = step.get_filters()
    assert np.isfinite(filters).all()
    assert (np.abs(orientations[sources, 1]) > 0.98).all()

    # The grid has sources on the axes, where a whole lead-field column is silent.
    epochs, _ = add_rhythms(
        sensor_noise(meg_info(), forward), forward, sources[:1], random_state=0
    )
    whole = fit(epochs, forward=forward, clusters=None, picks=picks)
    assert whole.erd_.data.argmax() == sources[0]


@pytest.mark.parametrize("form", ["free", "turned", "fixed", "mixed"])
def test_surfaces_labels_and_saving(form, tmp_path):
    forward = cortex(form == "mixed")
    if form in ("turned", "fixed"):
        forward = mne.convert_forward_solution(forward, True, form == "fixed")
    high = np.flatnonzero(forward["src"][0]["nn"][:, 2] > 0.6)
    labels = [mne.Label(high, hemi=hemi, name=hemi) for hemi in ("lh", "rh")]
    used = high[high % 2 == 0] // 2
    sources = [used[2], 75 + used[5]]
    epochs, _ = add_rhythms(
        background(),
        forward,
        sources,
        amplitude=1e-7,
        orientations=[0, 0, 1],
        random_state=0,
    )
    step = fit(epochs, forward=forward, clusters=labels)
    kind = mne.MixedSourceEstimate if form == "mixed" else mne.SourceEstimate
    assert type(step.erd_) is type(step.transform(epochs)[0]) is kind
    assert step.erd_.subject == "balls"
    assert_array_equal(step.table_["erd_peak"], sources)
    assert_array_equal(step.clusters_[1].sources, 75 + used)
    assert mb.fmri_clusters(labels, forward)[1].name == "rh"
    if form == "turned":
        free = fit(epochs, forward=cortex(False), clusters=labels)
        assert_same_maps(step, free, rtol=1e-4)

    step.save(tmp_path / "lcpw.h5")
    read = mb.read_transformer(tmp_path / "lcpw.h5")
    assert read.table_.equals(step.table_)
    assert read._summary() == step._summary()
    assert_same_maps(read, step)
    assert_allclose(read.transform(epochs)[0].data, step.transform(epochs)[0].data)
    assert_same_maps(read.fit(epochs), step)


def test_auto_picks_leave_out_far_channels_that_mislead():
    epochs, *_, sources, _ = small_scene()
    assert len(fit(picks="auto").ch_names_) == 31
    # Loose electrodes, far from the clusters, that are loud in a few control windows.
    loose = ["Fp1", "Fp2", "O1", "O2", "Oz", "TP9", "TP10"]
    rng = np.random.default_rng(0)
    bursts = 1e-3 * rng.standard_normal((20, 7, 384)) * (epochs.times < 0)
    bursts *= rng.random((20, 7, 1)) < 0.1
    epochs = epochs.copy().apply_function(
        lambda x: x + bursts, loose, channel_wise=False
    )
    step = fit(epochs, picks="auto")
    assert not set(loose) & set(step.ch_names_)
    assert_array_equal(step.table_["erd_peak"], sources)
    assert (fit(epochs).table_["erd_peak"] != sources).any()


def test_null_control_with_unequal_windows():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(60):
        noise = rng.standard_normal((15, 31, 384)) * rng.lognormal(size=(15, 1, 1))
        epochs = mne.EpochsArray(noise, background().info, tmin=-3)
        table = fit(epochs, reg=0.01, control=(-0.5, 0), n_permutations=199).table_
        p_values.append(table[["erd_p", "ers_p"]])
    assert 0.01 < np.mean(np.array(p_values) <= 0.05) < 0.1


def test_noise_is_called_noise():
    same = background().get_data()
    same[..., 192:] = same[..., :192]
    with pytest.warns(RuntimeWarning, match="may be noise"):
        step = fit(mne.EpochsArray(same, background().info, tmin=-3))
    assert "may be noise" in step._summary()["Strongest ERD"]


def test_unfiltered_and_short_data_are_flagged():
    epochs = small_scene()[0]
    with pytest.warns(RuntimeWarning, match="Band-pass"):
        fit(epochs.copy().apply_function(lambda x: x + 1e-4))
    with pytest.warns(RuntimeWarning, match="samples are few"):
        fit(epochs[:1], reg=0.01)
    with pytest.raises(ValueError, match="trials to hold out"):
        fit(epochs[:1], picks="auto")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"clusters": [[1, 2], [2, 3]]}, "overlap in 1 source.*Merge"),
        ({"clusters": [[1, 10**6]]}, "indices outside"),
        ({"clusters": [[1], []]}, "holds no source"),
        ({"clusters": []}, "Pass None"),
        ({"clusters": "map.nii"}, "fmri_clusters"),
        ({"clusters": [1, 2]}, "1-D array"),
        ({"clusters": mne.Label([1], hemi="lh")}, "carries no positions"),
        ({"clusters": mb.Cluster(np.arange(3), n_total=9)}, "with this forward model"),
        ({"picks": slice(6)}, "nulls.*rank is only 5.*lower alpha"),
        ({"picks": ["Cz"]}, "Nothing is left"),
        ({"task": (0, 4)}, "task window.*outside the epochs.*longer"),
        ({"control": (-4, 0)}, "control window.*outside the epochs"),
        ({"control": (-1, 1)}, "overlap"),
        ({"task": (2, 1)}, "after the start"),
        ({"task": 3}, r"\(start, stop\)"),
        ({"reg": 0}, "reg must"),
        ({"reg": "best"}, "reg must"),
        ({"alpha": 99}, "alpha must"),
        ({"normalize": None}, "normalize must"),
        ({"n_permutations": 0}, "n_permutations must"),
        ({"clusters": None, "outside": True}, "needs clusters"),
        ({"forward": "x-fwd.fif"}, "read_forward_solution"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**settings)


def test_raw_and_evoked_give_the_trials_time_courses():
    epochs, step = small_scene()[0], fit()
    trials = np.array([trial.data for trial in step.transform(epochs)])
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    assert_allclose(step.transform(raw).data, np.hstack(trials), atol=1e-16)
    average = step.transform(epochs.average())
    assert_allclose(average.data, trials.mean(axis=0), atol=1e-16)
    assert average.tmin == epochs.tmin
    peaks = np.sort(step.table_["erd_peak"])
    found = step.transform(raw, sources=peaks[::-1])
    assert_allclose(found.data, np.hstack(trials)[peaks], atol=1e-16)
    with pytest.raises(TypeError, match="Call fit on the trials first"):
        raw.apply(mb.LCPW(*small_scene()[1:3]))


def test_works_in_scikit_learns_cross_validation():
    """Its splitters pass a list of Epochs."""
    epochs, forward, clusters, *_ = small_scene()
    step = mb.LCPW(forward, clusters, n_permutations=99)
    first, second = train_test_split(epochs, test_size=5, shuffle=False)
    found = step.fit(first).transform(second)
    expected = step.fit(epochs[:15]).transform(epochs[15:])
    assert_allclose([x.data for x in found], [x.data for x in expected], atol=1e-16)


def test_apply_keeps_the_clusters_and_drops_the_rest():
    epochs, forward, *_ = small_scene()
    truth = epochs.get_data() - cut(simulate_eeg(120, 64, random_state=0)).get_data()
    truth -= truth.mean(axis=1, keepdims=True)
    (far,) = around(forward, CENTRE + np.array([[0, -0.06, 0.012]]))[1]
    epochs, _ = add_rhythms(epochs, forward, [far], amplitude=2e-7, random_state=1)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    before = epochs.copy().set_eeg_reference().get_data()
    step, report = fit(epochs), mne.Report()
    assert raw.apply(step, report=report) is raw
    assert any("Wiener" in html for html in report.html)
    after = epochs.apply(step).get_data()
    assert_allclose(raw.get_data(), np.hstack(after), atol=1e-16)
    snr = [10 * np.log10(truth.var() / np.var(x - truth)) for x in (before, after)]
    assert snr[1] > 2.5  # 3.2, from -5.5


def test_add_rhythms_follows_an_envelope_through_raw():
    raw, forward = simulate_eeg(200, 64, random_state=0), small_scene()[1]
    on = raw.times % 20 < 10
    added, moments = add_rhythms(
        raw, forward, [7], envelope=on, orientations=[1, 0, 0], random_state=0
    )
    assert_allclose(moments[0, on].var() / moments[0, ~on].var(), 0.25, rtol=0.15)
    expected = forward["sol"]["data"][:, [21]] @ moments
    assert_allclose(added.get_data() - raw.get_data(), expected, atol=1e-12)
    with pytest.raises(ValueError, match="envelope needs"):
        add_rhythms(raw, forward, [7], envelope=2.0 * on)


def test_add_rhythms_gives_what_was_asked():
    epochs, forward, _, sources, _ = small_scene()
    settings = {"change": [-0.5, 1], "correlation": 0.8, "amplitude": 1e-8}
    added, moments = add_rhythms(
        epochs, forward, sources, orientations=[0, 0, 2], random_state=0, **settings
    )
    before, during = moments[..., :180], moments[..., 204:]
    assert_allclose(before.std(axis=(0, 2)), 1e-8, rtol=0.1)
    assert_allclose(during.var(axis=(0, 2)), [0.5e-16, 2e-16], rtol=0.15)
    assert_allclose(np.corrcoef(np.hstack(before))[0, 1], 0.8, atol=0.05)
    expected = forward["sol"]["data"][:, 3 * sources + 2] @ moments
    assert_allclose(added.get_data() - epochs.get_data(), expected, atol=1e-12)
