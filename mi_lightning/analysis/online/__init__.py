"""How a run's decoders would have done live."""
