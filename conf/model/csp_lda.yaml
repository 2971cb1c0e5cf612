# Common spatial patterns, log-variance and shrinkage LDA: the classical baseline
name: csp_lda
band: [8, 30]   # Hz
pairs: 3        # filters from each end of each class's spectrum
shrinkage: 0.05 # of the class covariances
