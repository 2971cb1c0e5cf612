"""Shows which parts of the EEG trained decoders respond to, using each decoder's test trials.

This package serves the `explain` command. Start reading at `report.py`.
"""
