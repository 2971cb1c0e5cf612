"""Writes and checks bundles. A bundle is a zip file with what others need to repeat a study.

This package serves the `bundle` command. Start reading at `write.py`.
"""
