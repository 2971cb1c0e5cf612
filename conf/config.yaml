# These are the defaults. A recipe, your own files and overrides are laid over them, in that order.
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
layers: auto   # Or fast, or literal. All compute the same; literal uses torch's own layers.
compile: false # True passes the network through torch.compile, with CUDA graphs on a GPU.
reuse: true    # True takes finished fits from the store. False trains every fit again.
earliest_tmin: null  # If set, trials start no earlier than this many seconds, unless you give data.tmin.
name: null     # The run's name. Null is "<model> <data> <protocol>".
run_dir: null  # The run's folder. Null is a new folder under runs/.
tracking:
  uri: null    # The MLflow store. Null is MLFLOW_TRACKING_URI, or else runs/mlflow.db.
  experiment: mi-lightning
