"""Searches for good settings with Optuna.

A *search trial* scores one choice of settings, using only training and validation data. A *study*
is a set of search trials, and its *winner* is the best choice. A nested search has one study for
each fold. A shared search has one study for all folds.
"""
