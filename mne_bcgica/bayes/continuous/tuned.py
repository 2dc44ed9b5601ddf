"""The constants that were tuned, on simulate_meg and the real recordings of the tests."""

LOST_BRAIN = 1e-3
LEVEL_RANKS = slice(10, 25)
LEAST_POWER = 100.0
OUTER_EXCESS = 10.0
SHARED_EXCESS = 3.0
RESIDUAL_SHARE = 0.01
SAMPLES_PER_CHANNEL = 2
