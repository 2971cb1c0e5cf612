"""This package holds the `Decoder`, and the code that stores it, exports it and runs it live.

Start at `decoder.py`. Nothing here imports Lightning.
"""
