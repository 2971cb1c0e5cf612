"""Layers as the papers write them. Convolutional maps are (batch, map, step) throughout."""
