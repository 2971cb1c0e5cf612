# BCI Competition IV 2b through MOABB: 9 subjects, 5 sessions, 3 channels, 2 classes
source: moabb
name: BNCI2014_004
events: {left_hand: 1, right_hand: 2}
tmax: 4
