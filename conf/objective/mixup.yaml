# Train on blends of two trials and their labels
alpha: 0.2  # the blend is drawn from Beta(alpha, alpha)
