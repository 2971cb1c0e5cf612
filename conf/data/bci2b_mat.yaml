# BCI Competition IV 2b as epoched B0101T.mat or B01T.mat files in data.path
source: competition_mat
competition: 2b
sfreq: 250
unit: uV
events: {left_hand: 1, right_hand: 2}
