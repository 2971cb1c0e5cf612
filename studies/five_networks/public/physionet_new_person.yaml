# Two thirds of the 109 people train, and the others test, in turn. Only imagined runs are read.
defaults: {data: physionet, protocol: subject_kfold}
data:
  events: {left_hand: 2, right_hand: 3}
  channels: [FC5, FC3, FC1, FCz, FC2, FC4, FC6, C5, C3, C1, Cz, C2, C4, C6, CP5, CP3, CP1, CPz, CP2, CP4, CP6]
protocol: {n_splits: 3}
