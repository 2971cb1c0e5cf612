"""This package holds the preprocessing steps, each in a file that is named after it.

`step.py` defines their base class, and `pipeline.py` builds, fits and applies a list of them.
"""
