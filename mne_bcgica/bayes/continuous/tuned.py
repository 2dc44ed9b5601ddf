"""The constants tuned on simulate_meg, under the Neuromag, KIT and CTF helmets.

Those of drift and mains were tuned on the three-channel MEG and the motor EEG.
"""

# Inside and outside
LOST_BRAIN = 1e-3  # share of the dipoles' power that the inner moments leave out
LEVEL_RANKS = slice(10, 25)  # principal components that tell the brain's level
LEAST_POWER = 100.0  # of the brain, in one sensor's noise variances
OUTER_EXCESS = 10.0  # over what brain and sensors would put in an outer moment
ECHO_SHARE = 0.1  # of a room field's whitened power, that may lie beyond those moments
SHARED_EXCESS = 3.0  # the same for any other direction, over what chance gives
LEAK_EXCESS = 3.0  # whitened power that goes with an outer moment; chance gives under 1
TIER = 5.0  # a step in power across which fields do not mix
RESIDUAL_SHARE = 0.03  # of a source's power; dipoles 3 cm from a sensor reach 0.02
LEAST_STRENGTH = 0.01  # of the whole brain's power: weaker sources are left alone
SUSPECT_STRENGTH = 0.3  # and stronger ones are examined, whatever their share
FOCAL_TERMS = 12  # fitted to its field: six dipoles in the brain, or four in the body
FOCAL_MISFIT = 0.03  # the most that they leave of a source in the brain
BODY_ADVANTAGE = 1.5  # by which dipoles in the body must fit better
SAMPLES_PER_CHANNEL = 2  # with fewer, time courses would be shared by chance
N_MOMENTS = 80  # that are always kept: as many as in maxwell_filter

# Jumps
JUMP_SIZE = 7.0  # standard deviations of a channel's steps from sample to sample
JUMP_ABRUPTNESS = 3.0  # over the steps three and four samples away
JUMP_SHARE = 0.8  # of the surprise in all channels that one must explain

# Spectra
FAST_ORDER, SLOW_ORDER, BACKGROUND_ORDER = 12, 6, 4
DRIFT_CORNERS = (0.25, 0.9)  # Hz; the paper's drift lies under 1 Hz
LINE_WIDTHS = (0.6, 2.0)  # Hz to each side, at half the amplitude
# Of every series. A beamformer whitens the weak ones, and is misled if they have been
# shrunk further; this costs 0.1 dB.
LEAST_GAIN = 0.2

# Particles
PARTICLE_RATE = 250.0  # Hz, at the least
SPREAD = 2.0  # of the log variance
MEMORY = 0.05  # seconds
