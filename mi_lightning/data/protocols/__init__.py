"""This package splits EEG trials into training, validation and test sets, for each fold.

A protocol is the rule for this split, such as leaving one subject out. The `protocol` config
chooses it.

A protocol only chooses each fold's test trials, and yields an `OuterSplit`. Then `folds.py` divides
the other trials into those for training, validation and pre-training.
"""
