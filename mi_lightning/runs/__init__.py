"""Writes and reads the folders of training runs, computes their scores, and logs them to MLflow.

Start at `folder.py` for the run folder, and at `tracking.py` for MLflow.
"""
