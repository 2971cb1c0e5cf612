# Add Gaussian noise
std: 0.01  # as a share of the trial's standard deviation
