"""This package reads EEG recordings, cuts them into trials, and prepares those for training.

Start at `load.py`, which returns the `Trials` of a data config. `sources/` chooses the recordings,
and `formats/` reads their files. `protocols/` divides the trials into folds, and `preprocessing/`
holds the steps that filter and normalise the signal.
"""
