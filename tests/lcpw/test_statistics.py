"""P-values as a source grows, and the comparison of two conditions."""

import functools

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.simulation import add_rhythms, simulate_eeg
from tests.lcpw.heads import cut, helmet, helmet_scene, small_scene

FLOOR = 1 / 1001


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shift", [0.0, 0.005], ids=["on the grid", "off the grid"])
@pytest.mark.parametrize("strength", [0.3, 1, 4, 30])
def test_p_values_stay_at_their_floor_as_a_source_grows(strength, shift):
    epochs, source = helmet_scene(strength, shift=shift)
    forward = helmet()[1]
    (row,) = (
        mb.LCPW(forward, None, (0, None), (None, 0)).fit(epochs).table_.itertuples()
    )
    miss = forward["source_rr"][row.erd_peak] - forward["source_rr"][source] - shift
    assert np.linalg.norm(miss) < (0.015 if shift else 1e-6)
    assert row.erd_p == row.erd_peak_p == FLOOR


@functools.cache
def step():
    epochs, forward, clusters, *_ = small_scene()
    return mb.LCPW(forward, clusters).fit(epochs)


@functools.cache
def rest():
    return cut(simulate_eeg(240, 64, random_state=3))


def conditions(change_a, change_b, amplitude=1e-7):
    """Give two sets of 20 trials, with these changes in the two clusters."""
    _, forward, _, sources, _ = small_scene()
    settings = {"amplitude": amplitude, "orientations": [0, 0, 1]}
    return [
        add_rhythms(part, forward, sources, change=change, random_state=i, **settings)[
            0
        ]
        for i, (part, change) in enumerate(
            [(rest()[::2], change_a), (rest()[1::2], change_b)]
        )
    ]


@pytest.mark.parametrize("amplitude", [1e-7, 1e-5])
def test_compare_finds_the_cluster_that_differs(amplitude):
    table = step().compare(*conditions([-0.75, -0.5], [0, -0.5], amplitude))
    assert list(table["versus"].fillna("")) == ["", "", "cluster 2"]
    assert_array_equal(table["p_corrected"] < 0.05, [True, False, True])
    assert (table["p"] <= table["p_corrected"]).all()
    # In dB. The background that the filters pass makes the first less than 6.
    expected = [[-5, 0], [-3, -3], [-2, 3]]
    assert_allclose(table[["change_a", "change_b"]], expected, atol=1)


def test_compare_tells_a_stronger_change_from_another_balance():
    table = step().compare(*conditions(-0.75, -0.25))
    assert_array_equal(table["p"] < 0.05, [True, True, False])


def test_compare_sees_an_erd_that_an_ers_offsets():
    a, b = conditions([-0.6, 0], [0.6, 0])
    table, swapped = step().compare(a, b), step().compare(b, a)
    assert table["p"][0] == FLOOR
    assert_allclose(swapped["t"], -table["t"], rtol=1e-3)


def test_null_control_of_compare():
    """Both sets have the same strong ERD, and one is three times the other's size."""
    epochs = mne.concatenate_epochs(conditions(-0.75, -0.75))
    tester = mb.LCPW(*small_scene()[1:3], n_permutations=99).fit(epochs)
    rng, tables = np.random.default_rng(0), []
    for seed in range(100):
        first = rng.permutation(40) < 10
        table = tester.set_params(random_state=seed).compare(
            epochs[first], epochs[~first]
        )
        tables.append(table[["p", "p_corrected"]] <= 0.05)
    assert 0.02 < np.mean(tables, axis=(0, 1))[0] < 0.08
    assert np.any(tables, axis=1)[:, 1].mean() < 0.1


@pytest.mark.filterwarnings("ignore:No ERD or ERS reaches")
def test_correction_holds_the_error_over_many_clusters():
    forward, rng = small_scene()[1], np.random.default_rng(0)
    clusters = np.array_split(rng.choice(forward["nsource"], 8, replace=False), 8)
    tester = mb.LCPW(forward, clusters, (0, None), (None, 0), n_permutations=99)
    lowest = []
    for _ in range(60):
        noise = mne.EpochsArray(
            rng.standard_normal((15, 31, 64)), rest().info, tmin=-0.5
        )
        lowest.append(tester.fit(noise).table_[["erd_p", "erd_p_corrected"]].min())
    plain, corrected = np.mean(np.array(lowest) <= 0.05, axis=0)
    assert corrected < 0.12 and plain > 0.2


def test_compare_refuses_what_it_cannot_test():
    epochs = small_scene()[0]
    with pytest.raises(TypeError, match="two sets of Epochs"):
        step().compare(epochs, epochs.average())
    with pytest.raises(ValueError, match="two or more trials"):
        step().compare(epochs[1:], epochs[:1])
