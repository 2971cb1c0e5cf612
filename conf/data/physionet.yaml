# PhysioNet's imagery runs through MOABB: 109 subjects, 1 session, 64 channels, 4 classes
defaults: {protocol: within_session}
source: moabb
name: PhysionetMI
events: {left_hand: 2, right_hand: 3, hands: 4, feet: 5}
tmax: 4
resample: 160  # A few subjects were recorded at 128 Hz.
