"""One step to a file. `pipeline.py` runs them in order."""
