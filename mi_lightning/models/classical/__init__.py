"""This package holds the classical models, which classify hand-designed features.

Each model computes features (`features.py`), may select and scale them, and applies a classifier.
A subclass of `Method` (`method.py`), such as `CspLda`, holds the settings and does the fitting. The
result is a `Classical` (`pipeline.py`), which consists of plain arrays and predicts without
scikit-learn.
"""
