# A random forest on any mix of classical features
name: random_forest
features: [csp] # also band_power, hilbert, erd, wavelet_packets, best_basis, entropy, tangent, plv, wpli
bands: [[8, 13], [13, 20], [20, 30]]
pairs: null     # of csp filters; null is 2
shrinkage: null # of csp and tangent covariances; null is 0.05
baseline: null  # seconds at the start of a trial that erd compares the rest with; null is 0.5
select: null    # keep this many features, by mutual information with the class
pca: null       # then keep the principal components with this share of the variance
trees: 200
max_depth: null # null is no limit
min_leaf: 3     # the fewest training trials in a leaf
