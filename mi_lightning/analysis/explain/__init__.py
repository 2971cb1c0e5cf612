"""What a run's decoders respond to, on their own test trials."""
