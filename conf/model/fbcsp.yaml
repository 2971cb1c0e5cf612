# Filter-bank CSP: CSP in each band, mutual-information selection and shrinkage LDA
name: fbcsp
bands: [[4, 8], [8, 12], [12, 16], [16, 20], [20, 24], [24, 28], [28, 32], [32, 36], [36, 40]]
pairs: 2        # filters from each end of each class's spectrum, in each band
shrinkage: 0.05 # of the class covariances
select: 16      # features kept; null is all
