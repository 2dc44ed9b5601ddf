"""The tuned constants, by the steps of docs/methods/gradient.md.

They were tuned on ``mb.simulation``, scenes/scan.vhdr and the real one-channel ECG
recording, and on no real multichannel recording.
"""

# Step 1: slice likeness
SLICE_LIKE = 0.8  # the artifact then has four times the power of other fast activity
UNCORRECTED = 0.93  # a residual can match other activity, but not dwarf it
LEAKAGE = 0.02  # what is a smaller share than this of the mains may be its leakage
FAST_SHARE = 0.05  # least share of a scan's power that is too fast for the heart
OTHER_LINES = 0.01  # least share of power outside the tallest line
OTHERS_ALLOWANCE = 0.15  # how much less alike the weaker lines may be
GUIDE_POWER = 8  # of the likeness, so that only windows with scanning count
GUIDE_MERIT = 0.7  # of the best channel's; a noisier one blurs the ends of a run

# Steps 2 and 3: stretches of scanning, and their period
LOUD = 0.02  # of the power of the loudest half second
LEAST_DUTY = 0.35  # share of the tenths of a second that scanning fills
CLEAR_COMB = 15.0  # standard deviations; a steady heart or rounding can reach ten
COMB_MARGIN = 1.3  # over the neighbouring lags, which slices alone favour as much
COMB_ECHO = 0.1  # share of its score with which a true period returns at twice the lag
COMB_DIVISOR = 0.6  # share of the best score at which a divisor of its lag wins
LINE_LEVELS = (-1, 3)  # log power over the floor; clipped, so no line outvotes others
LAG_MISMATCH = (3, 0.05)  # a repeat's 1 - correlation: times the best lag's, and more
FEWEST_UNSLICED = 5  # volumes that make a scan credible if it shows no slices

# Steps 4 and 5: tracking, and the ends of a run
SEED_LIKENESS = 0.7  # of the seed and a neighbour; heartbeats and mains stay below
LEAST_MATCH = 0.6  # correlation of a volume with the seed
MISMATCH = (3, 0.1)  # a volume's 1 - correlation: times the usual one, and more
VOLUME_GAINS = (0.6, 1.7)  # size of a volume against the seed, as the head turns
MOST_SPOILT = 8  # volumes in a row that something else may drown out
JITTER = 0.1  # samples; less scatter than this about a line is error of measurement
SILENT = 0.01  # of the artifact's mean power
SILENCE_COST = 0.2 * SILENT  # a sample, so that a run does not creep into silence
TAIL_HARM = 0.1  # energy, in mean samples, that correcting a silent tail may add
LONE_PAUSE = 1.5  # times the next longest, for a pause to be that between volumes

# Step 8: courses
N_FEATURES = 24  # bins of each channel that its changes are read from
FEATURE_SNR = 4.0  # least power of such a bin over its noise
MOST_COURSES = 12
ALIAS_ORDERS = 2  # multiples of the sampling rate around which lines fold back
ALIAS_SWING = 0.15  # less turning than this is left to the principal components
EDGE_MARGIN = 1.5  # over the Marchenko-Pastur edge, as the features are not white

# Steps 9 and 10: gains, and their bounds. An SNR is a ratio of powers.
SNR_ALONE = 8.0  # at which a harmonic counts with no other evidence
SNR_SHARED = 2.0  # the same where the other channels or harmonics have artifact too
SNR_STRONG = 10.0  # in a single volume, at which changes can be seen
NEIGHBOURS = 15  # harmonics that tell whether the artifact is broad here
SLOW_BAND = (1.5, 5.0)  # Hz; the artifact in this band bounds the artifact below it
SLOW_MARGIN = 4.0  # how far the power below it may exceed that of a step
CHANGE_MARGIN = 10.0  # how far a change may exceed what the strong harmonics imply

# Steps 11 and 12: sidebands and ringing
SIDEBAND = 3.0  # Hz on each side of a line
LINE_HEIGHT = 300.0  # of a line of the artifact over the floor, in power
DEPTH_MARGIN = 30.0  # how far a line's modulation may exceed that of the tallest lines
DEEPEST = 0.05  # modulation, in power; anything more is not a sideband
WORTHWHILE = 0.01  # share of the power from the first line upwards
RINGING = 2.0  # times the steepest slopes of the corrected data nearby

# Step 13: what is left
DOUBTFUL_RESIDUAL = 0.5
LAPSE = 0.15  # of the fast activity before correction
STANDS_OUT = 5.0  # times the usual fast activity after it
