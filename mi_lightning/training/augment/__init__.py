"""This package holds the data augmentations (random changes to training trials), one per file.

Each one changes a whole training batch, on the CPU or GPU that trains the network. Their `order`
attributes decide which runs first.
"""
