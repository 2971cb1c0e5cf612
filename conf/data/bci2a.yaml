# BCI Competition IV 2a through MOABB: 9 subjects, 2 sessions, 22 channels, 4 classes
source: moabb
name: BNCI2014_001
events: {left_hand: 1, right_hand: 2, feet: 3, tongue: 4}
tmax: 4
