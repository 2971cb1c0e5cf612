"""This package turns the named arrays of a MAT, NumPy or HDF5 file into recordings.

Start at `layout`. It asks `parts` which arrays are signals, and passes each one to `continuous` or
to `cut`. Those use `roles` to find the labels, the sampling rate and so on by the variables' names.
"""
