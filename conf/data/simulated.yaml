# Simulated motor imagery, for trying things out with no download
source: simulated
n_subjects: 4
n_sessions: 2
n_trials: 54   # For each class and session.
n_channels: 8
sfreq: 128
erd: 0.7       # How far the imagined limb's rhythm weakens, as a share of its amplitude.
seed: 0
events: {left_hand: 1, right_hand: 2}  # You can also add feet: 3 and tongue: 4.
tmax: 4
