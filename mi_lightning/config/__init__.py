"""Composition and the typed schema. Nothing here imports torch or numpy."""
