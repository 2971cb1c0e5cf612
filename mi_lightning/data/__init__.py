"""Trials, their sources, preprocessing and protocols."""
