# Scale each channel by a random gain around 1
std: 0.1
