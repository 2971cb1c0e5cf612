"""This package holds the layers that the networks are built from, as their papers define them.

The shapes use these words. A "channel" is an electrode, and a "map" is a learned feature map.
"Time" counts the input's samples, and "step" counts the positions that are left after pooling.
Convolutional layers work on (batch, map, step). Attention layers and LSTMs work on sequences
(batch, step, width), where "width" is the number of features at each step.

Several layers pass their work to a faster equivalent in `mi_lightning.models.fast`.
"""
