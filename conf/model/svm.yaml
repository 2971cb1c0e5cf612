# A support vector machine on any mix of classical features
name: svm
features: [csp] # also band_power, hilbert, erd, wavelet_packets, best_basis, entropy, tangent, plv, wpli
bands: [[8, 13], [13, 20], [20, 30]]
pairs: null     # of csp filters; null is 2
shrinkage: null # of csp and tangent covariances; null is 0.05
baseline: null  # seconds at the start of a trial that erd compares the rest with; null is 0.5
select: null    # keep this many features, by mutual information with the class
pca: null       # then keep the principal components with this share of the variance
kernel: linear  # or rbf
c: 1.0          # lower is more regularised
gamma: null     # of the rbf kernel; null is 1 / (the features' number times their variance)
