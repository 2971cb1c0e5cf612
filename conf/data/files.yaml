# Your own recordings in data.path: EDF, GDF, FIF, EEGLAB, XDF, BIDS, MAT, NumPy, CSV and more
defaults: {protocol: within_session}
source: files
