# Two thirds of the people train, with their executed runs too. The others' imagined runs test.
defaults: {data: files, protocol: subject_kfold}
data:
  path: data/physionet
  events: {left_hand: T1, right_hand: T2}
  channels: [FC5, FC3, FC1, FCz, FC2, FC4, FC6, C5, C3, C1, Cz, C2, C4, C6, CP5, CP3, CP1, CPz, CP2, CP4, CP6]
  tmax: 4
protocol: {n_splits: 3, test_sessions: [imagined]}
