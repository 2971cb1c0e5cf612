"""Augmentations of whole batches on the device, one to a file, run by their `order`."""
