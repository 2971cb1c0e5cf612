"""Writes and reads run folders, computes their scores, and copies them into MLflow.

Start at `folder.py` for the run folder, and at `tracking.py` for MLflow.
"""
