"""One type of fit, known by a key of all that went into it, and a store of finished ones."""
