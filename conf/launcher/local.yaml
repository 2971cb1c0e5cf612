# Folds side by side on this machine
name: local
workers: null  # null is up to four for each GPU, or else as many as the cores and memory allow
threads: 1     # for each fit; fixed, so that results do not depend on the number of workers
gpus: null     # how many to use, or a list of their indices; null is all
