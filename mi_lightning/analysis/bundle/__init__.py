"""Writes and checks bundles: zip files with all that other people need to repeat a study.

This package serves the `bundle` command. Start reading at `write.py`.
"""
