# Learn from the session's earlier trials, without their labels, as a live decoder can
name: causal
limit: 0.4   # The largest shift by centring, in standard deviations of the logits. Null is no limit.
blend: 0.5   # The share of each logit that is predicted from the trial's covariance.
prior: 10    # After n trials, both corrections are multiplied by n / (n + prior).
memory: 200  # The number of recent trials to learn from.
