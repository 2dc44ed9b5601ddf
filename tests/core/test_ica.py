"""An ICA built from given matrices behaves as one that MNE fitted; sensor maps."""

import mne
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from mne_bcgica.core.ica import ica_matrices, make_ica
from mne_bcgica.numerics.whitening import fit_sphering
from mne_bcgica.simulation import simulate_eeg
from mne_bcgica.viz.maps import draw_maps


def mixed_raw():
    raw = simulate_eeg(10, 100, random_state=0)
    raw.set_eeg_reference(projection=True).apply_proj()
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, np.flatnonzero(np.arange(306) % 30 < 3))
    noise = np.random.default_rng(0).standard_normal((len(info.ch_names), raw.n_times))
    meg = mne.io.RawArray(1e-12 * noise, info)
    return raw.add_channels([meg], force_update_info=True)


def decompose(raw, count):
    sphering = fit_sphering(raw.get_data(), raw.get_channel_types()).first(count)
    turn = np.random.default_rng(0).standard_normal((count, count))
    unmixing = turn @ sphering.matrix
    ica = make_ica(
        raw.info, sphering.mean, unmixing, sphering.scale, method="sobi", n_samples=1000
    )
    return ica, sphering, unmixing, sphering.inverse @ np.linalg.inv(turn)


@pytest.mark.parametrize("count", [1, 5, 63])
def test_agrees_with_the_matrices(count, tmp_path):
    raw = mixed_raw()
    ica, sphering, unmixing, mixing = decompose(raw, count)
    ica.save(tmp_path / "x-ica.fif")
    scale = sphering.scale[:, None]
    sources = unmixing @ (raw.get_data() - sphering.mean[:, None])
    expected = raw.get_data() - mixing[:, :1] @ sources[:1]
    for each in (ica, mne.preprocessing.read_ica(tmp_path / "x-ica.fif")):
        assert_allclose(each.get_sources(raw).get_data(), sources, atol=1e-8)
        assert_allclose(each.get_components(), mixing / scale, atol=1e-8)
        cleaned = each.apply(raw.copy(), exclude=[0]).get_data()
        assert_allclose(cleaned / scale, expected / scale, atol=1e-8)
        mean, filters, patterns = ica_matrices(each)
        assert_allclose(mean, sphering.mean)
        assert_allclose(filters @ mixing, np.eye(count), atol=1e-8)
        assert_allclose(patterns / scale, mixing / scale, atol=1e-8)


def test_works_with_the_tools_of_mne():
    raw = simulate_eeg(20, 100, random_state=0)
    ica = decompose(raw, 3)[0]
    assert len(ica.plot_components(show=False).axes) == 3
    assert len(ica.find_bads_eog(raw, "Fp1")[1]) == 3
    assert len(ica.find_bads_muscle(raw)[1]) == 3
    report = mne.Report()
    report.add_ica(ica, "ICA", inst=None)
    assert "sobi" in "".join(report.html)


def overlapping():
    info = simulate_eeg(1).info
    info["chs"][1]["loc"][:] = info["chs"][0]["loc"]
    return info


@pytest.mark.parametrize(
    ("make_info", "mapped"),
    [
        (overlapping, True),
        (lambda: mixed_raw().info, True),
        (lambda: mne.pick_info(mixed_raw().info, np.r_[32:64:3, 34:64:3]), True),
        (lambda: mne.create_info(["Fz", "Cz", "C3", "C4", "Oz"], 100, "eeg"), True),
        (lambda: mne.create_info(6, 100, "eeg"), False),
    ],
)
def test_maps_cope_with_any_sensors(make_info, mapped):
    info, figure = make_info(), Figure()
    patterns = np.random.default_rng(0).standard_normal((info["nchan"], 3))
    draw_maps(figure, info, patterns, ["a", "b", "c"], columns=2)
    assert [ax.get_title() for ax in figure.axes] == ["a", "b", "c", ""]
    assert bool(figure.axes[0].images) == mapped
