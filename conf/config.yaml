# What `train` does when given nothing.
defaults:
  - data: simulated
  - preprocess: standard
  - protocol: cross_session
  - model: eegnet
  - objective: []
  - augment: [sr]
  - optim: adam
  - pretrain: none
  - adapt: none
  - trainer: default
  - launcher: local

seeds: [0]
layers: auto   # or fast, or literal: the same mathematics, as the papers write it
compile: false # true passes the network through torch.compile, with CUDA graphs on a GPU
reuse: true    # take finished fits from the store; false trains every fit anew
earliest_tmin: null  # set, no data's trials start before this second, unless you give data.tmin
name: null     # the run's name; null is "<model> <data> <protocol>"
run_dir: null  # null is a new folder under runs/
tracking:
  uri: null    # null is MLFLOW_TRACKING_URI, or else runs/mlflow.db
  experiment: mi-lightning
