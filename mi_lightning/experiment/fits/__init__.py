"""Describes fits, gives each a key, and keeps finished fits in a store for later runs."""
