"""Fits one fold. Nothing here is given a test label."""
