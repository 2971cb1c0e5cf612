# Start from random weights
