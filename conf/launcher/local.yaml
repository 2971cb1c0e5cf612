# Train several fits side by side on this machine
name: local
workers: null  # Fits at once. Null is up to four for each GPU, or else what the cores and memory allow.
threads: 1     # Threads for each fit. This is fixed, so results do not depend on the number of workers.
gpus: null     # How many GPUs to use, or a list of their indices. Null is all of them.
