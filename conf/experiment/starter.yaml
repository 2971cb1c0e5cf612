# Trains the starter decoder again, on PhysioNet's EDF files of left and right hand in data.path
# docs/transfer.md has the commands.
defaults: {experiment: imagery, data: files, protocol: final}
name: starter
data:
  path: eegmmidb
  events: {left_hand: T1, right_hand: T2}
  runs: [3, 4, 7, 8, 11, 12]  # in turn moved and imagined; in the others, T1 and T2 mean otherwise
  channels: [C3, Cz, C4]
  tmax: 4
  resample: 160  # a few subjects were recorded at 128 Hz
preprocess: {bandpass: {causal: true}}
