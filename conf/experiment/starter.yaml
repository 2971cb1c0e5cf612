# Train the starter decoder again, on PhysioNet's EDF files of left and right hand in data.path
# docs/transfer.md has the commands.
defaults: {experiment: imagery, data: files, protocol: final}
name: starter
data:
  path: eegmmidb
  events: {left_hand: T1, right_hand: T2}
  runs: [3, 4, 7, 8, 11, 12]  # Executed and imagined in turn. In other runs, T1 and T2 are other classes.
  channels: [C3, Cz, C4]
  tmax: 4
  resample: 160  # A few subjects were recorded at 128 Hz.
preprocess: {bandpass: {causal: true}}
