# Your own recordings in data.path: EDF, BDF, GDF, FIF, BrainVision, EEGLAB, XDF, BIDS, MAT, NPZ, CSV
defaults: {protocol: within_session}
source: files
