# BCI Competition IV 2a as epoched A01T.mat files in data.path
source: competition_mat
competition: 2a
sfreq: 250
unit: uV
events: {left_hand: 1, right_hand: 2, feet: 3, tongue: 4}
