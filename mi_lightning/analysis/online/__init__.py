"""Estimates how a run's decoders would do in live use, by replaying held-out recordings.

This package serves the `online` command. Start reading at `report.py`.
"""
