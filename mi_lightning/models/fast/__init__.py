"""This package holds faster ways to compute the neural network layers in `models/layers/`.

A layer as its paper defines it is called "literal". A "fast path" is another way to compute that
layer from the same weights. The outputs, gradients and running statistics agree to rounding error.
Only dropout differs: it has the same rate, but draws other random masks.

Read `switch.py` first: it decides when a fast path is taken. These modules each explain one idea:

    stem.py         Mix the channels before filtering, so that fewer signals are filtered.
    moments.py      Find the stem's batch norm statistics without filtering anything.
    convolution.py  Choose the fastest method for a convolution along time.
    block_dft.py    Turn a convolution with a long kernel into three matrix products.
    pooling.py      Run batch norm, an activation and pooling together.
    attention.py    Compute self-attention in chunks that fit in the CPU's cache.
    dropout.py      Make a dropout mask from fewer random bits.

A "map" is a feature map: one learned signal over time. A "tap" is one weight of a kernel. As in
torch, a convolution does not reverse its kernel: `y[t] = sum over i of w[i] * x[t + i]`.

Several modules subclass `torch.autograd.Function` to write out a backward pass. `backward` receives
the gradient of the loss with respect to the output of `forward`. It returns one gradient for each
argument of `forward`, or None for an argument that is not a tensor. `grad_x` is the gradient of the
loss with respect to `x`, and has the shape of `x`.
"""
