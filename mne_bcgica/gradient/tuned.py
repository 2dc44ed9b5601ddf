"""The tuned constants, by the steps of docs/methods/gradient.md.

They were tuned on ``mb.simulation``, scenes/scan.vhdr and the real one-channel ECG
recording, unless a group says otherwise.
"""

# Step 1: slice likeness
SLICE_LIKE = 0.8  # the artifact then has four times the power of other fast activity
UNCORRECTED = 0.93  # a residual can match other activity, but not dwarf it
UNCORRECTED_SHARE = 0.4  # of the channels must be that alike
DIGITAL_LEVELS = 4  # a channel with no more values in a second has no vote
LEAKAGE = 0.02  # what is a smaller share than this of the mains may be its leakage
FAST_SHARE = 0.05  # least share of a scan's power that is too fast for the heart
OTHER_LINES = 0.01  # least share of power outside the tallest line
OTHERS_ALLOWANCE = 0.15  # how much less alike the weaker lines may be
SHARED = 0.5  # likeness at which a channel bears out a repeat that another shows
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

# Step 11: steady responses. Tuned on sines added to ``mb.simulation``, scenes/scan.vhdr
# and scanner/eeg-during-epi_raw.fif, and on the same without them.
RESPONSE_BAND = (1.5, 48.0)  # Hz; above lie the mains, and the bore's vibration
ABOVE_PULSE = 5.5  # Hz; a line below may be a steady heart's, so it is not reported
LARGEST_RESPONSE = 3e-5  # V, as the RMS over channels of its amplitude
SHRINKAGE = 0.1  # of the background's correlation, towards the identity
SPARED_EVIDENCE = 3.0  # log-likelihood ratio at which a response is spared
CLEAR_EVIDENCE = 12.0  # and at which it is reported
EXCESS_COST = 3.0  # the artifact is x times what is expected with a chance of 1 / x³
MOST_LOSS = 0.2  # of its amplitude, or else the step warns
ARTIFACT_MARGIN = 3.0  # how far a line's power may exceed that of its neighbours
ECHO = 1.5  # power over the neighbours at which a line is seen to recur
WHOLE_SLICES = 0.02  # error of the number of slice periods in a volume
COIL_MAPS = 4  # three gradients, and one for what else follows the slices
OWN_MAP = 30.0  # times the higher slice harmonics' share of power outside those maps
OWN_MAP_EVIDENCE = 8.0  # log-likelihood ratio of that power against noise
FLANKS = 1.5  # Hz to each side of a line in unscanned data
LONE_LINE = 4.0  # power of such a line over the tallest peak on its flanks
LISTED_LINE = 5e-7  # V, as the RMS over channels; a small response is about that

# Steps 12 and 13: sidebands and ringing
SIDEBAND = 3.0  # Hz on each side of a line
LINE_HEIGHT = 300.0  # of a line of the artifact over the floor, in power
DEPTH_MARGIN = 30.0  # how far a line's modulation may exceed that of the tallest lines
DEEPEST = 0.05  # modulation, in power; anything more is not a sideband
WORTHWHILE = 0.01  # share of the power from the first line upwards
RINGING = 2.0  # times the steepest slopes of the corrected data nearby

# Step 14: what is left
DOUBTFUL_RESIDUAL = 0.5
LAPSE = 0.15  # of the fast activity before correction
STANDS_OUT = 5.0  # times the usual fast activity after it

# Step 15: what a channel of trigger codes looks like. Reasoned, not tuned.
MOST_CHANGING = 0.25  # share of its samples; a pulse in every eighth sample has that
MOST_LEVELS = 256  # the codes of a parallel port
IDLE_VISITS = 0.24  # share of steps that end on one level: a half, less if bits lag
LEAST_DWELL = 0.01  # s; how long codes usually last, if there is no idle level
