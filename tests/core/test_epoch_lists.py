"""Steps take the lists of Epochs that scikit-learn's splitters pass."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from tests.compat.released import Demean
from tests.test_contract import CASES, values


def trials(case):
    inst = case.inst(0)
    if isinstance(inst, mne.io.BaseRaw):
        inst = mne.make_fixed_length_epochs(inst, 4.0, preload=True)
    inst.metadata = pd.DataFrame({"number": np.arange(len(inst))})
    return inst


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "case",
    [c for c in CASES if "Epochs" in c.step()._kinds and "on Raw" not in c.name],
    ids=lambda case: case.name,
)
def test_a_list_gives_what_the_epochs_give(case):
    epochs = trials(case)
    pieces = [epochs[i] for i in range(len(epochs))]
    step = case.step().fit(pieces)
    expected = values(step.transform(epochs))
    assert_allclose(values(step.transform(pieces)), expected, 0, 1e-9 * expected.std())


def test_events_and_metadata_stay_even_if_trials_repeat():
    epochs, order = trials(CASES[0]), [4, 1, 1]
    out = Demean().fit_transform([epochs[i] for i in order])
    assert_array_equal(out.events, epochs.events[order])
    assert list(out.metadata["number"]) == order


def test_unlike_epochs_and_changes_in_place_are_refused():
    epochs = trials(CASES[0])
    with pytest.raises(ValueError, match="same channels"):
        mb.BayesDenoiser().fit([epochs[:5], epochs[5:].crop(-0.2)])
    with pytest.raises(TypeError, match="but got list"):
        mb.BayesDenoiser().apply([epochs[:5], epochs[5:]])
