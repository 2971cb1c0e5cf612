"""Estimates how well trained decoders would work live, by replaying held-out recordings to them.

This package serves the `online` command. Start reading at `report.py`.
"""
