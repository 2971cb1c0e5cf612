"""Checks whether a decoder's test score comes from motor imagery, or from a confound.

Five checks look for confounds: the order of the trials, the signal before the cue, the eyes, the
muscles, and duplicate trials. Most of them train a probe, which is a small linear decoder that sees
only the suspected confound. `checks.py` runs the checks, and `report.py` writes the report.
"""
