# Also train on trials nudged against the network (FGSM)
weight: 0.5    # the nudged trials' share of the loss
epsilon: 0.01  # in units of the preprocessed signal
