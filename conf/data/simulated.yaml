# Simulated motor imagery: offline, seeded, for trying things out
source: simulated
n_subjects: 4
n_sessions: 2
n_trials: 54   # per class and session
n_channels: 8
sfreq: 128
erd: 0.7       # how far the imagined limb's rhythm falls, as a share of its amplitude
seed: 0
events: {left_hand: 1, right_hand: 2}  # also feet: 3 and tongue: 4
tmax: 4
