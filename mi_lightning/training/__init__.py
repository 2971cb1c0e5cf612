"""This package fits a decoder to one fold. Fitting is never given the labels of test trials.

Start at `fold.py`, which fits any kind of model. `trainer.py` runs Lightning on the classes in
`module.py` and `datamodule.py` to train a network.
"""
