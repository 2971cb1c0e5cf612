# Covariances in the tangent space at their Riemannian mean, and logistic regression
name: tangent_space
band: [8, 30]   # Hz
shrinkage: 0.01 # of each trial's covariance
c: 1.0          # lower is more regularised
