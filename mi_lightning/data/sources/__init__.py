"""Each source has `files(config)`, which the cache watches, and `read(config)`."""
