# Learn from the session's earlier trials, without their labels, as a live decoder can
name: causal
limit: 0.4   # of the centring, in the logits' standard deviations; null trusts classes to be balanced
blend: 0.5   # the share of each logit that the trial's covariance predicts
prior: 10    # after n trials, both are applied by n / (n + prior)
memory: 200  # trials; older ones are forgotten
