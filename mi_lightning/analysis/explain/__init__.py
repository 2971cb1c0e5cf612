"""Shows what a run's decoders respond to, using their own test trials.

This package serves the `explain` command. Start reading at `report.py`.
"""
