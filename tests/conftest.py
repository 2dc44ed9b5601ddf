import matplotlib
import mne
import pytest
from hypothesis import settings

matplotlib.use("agg")
mne.set_log_level("warning")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
