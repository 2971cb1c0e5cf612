"""Describes each training of a model (a "fit"), and caches finished fits for later reuse.

The cache is called the store. A fit is found there by its key, a hash of all that it depends on.
"""
