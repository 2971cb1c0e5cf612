# Segmentation and reconstruction: splice new trials from pieces of one class
segments: 8
ratio: 1  # new trials for each real one in a batch
