"""The Decoder and what is done with it. Nothing here imports Lightning."""
