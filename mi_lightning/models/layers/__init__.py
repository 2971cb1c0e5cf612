"""Layers that the networks share. Convolutional maps are (batch, map, step) throughout."""
