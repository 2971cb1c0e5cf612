"""Exact, faster equivalents of the layers. `switch.py` says when they are taken."""
