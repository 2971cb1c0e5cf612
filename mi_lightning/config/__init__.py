"""This package builds a config from files and overrides, and checks it against a typed schema.

Start reading at `compose.py`, which builds a config, and `schema.py`, which defines one. Nothing
here imports torch or numpy, so a mistake in a config is reported at once.
"""
