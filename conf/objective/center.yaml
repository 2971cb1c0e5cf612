# Center loss: pull each trial's features towards its class's centre
weight: 0.003
rate: 0.5  # how far a centre moves towards its trials in a step
