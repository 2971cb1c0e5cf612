"""Runs a config over its folds: planning, launching, resuming and searching."""
