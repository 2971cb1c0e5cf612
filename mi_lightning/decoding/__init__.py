"""This package holds `Decoder`, a trained EEG classifier, and code to save, export and run it.

Start at `decoder.py`. Nothing here imports Lightning.
"""
