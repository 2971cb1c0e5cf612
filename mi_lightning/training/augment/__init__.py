"""This package holds the augmentations, one in each file.

Each one changes a whole training batch on the device. They run in the order of their `order`.
"""
