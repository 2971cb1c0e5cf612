"""This package divides the table of trials into folds, as the `protocol` config says.

A protocol only chooses each fold's test trials, and yields an `OuterSplit`. Then `folds.py` divides
the other trials into those for training, validation and pre-training.
"""
