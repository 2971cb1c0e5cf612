# Several models, or one from several seeds, with their probabilities averaged
name: ensemble
members: [eegnet]  # Choices of model, or mappings such as {name: cltnet, depth: 2}.
repeats: 3         # How many times each member is trained, each time from another seed.
sharpness: 0       # The weights are softmax(sharpness x validation accuracy). 0 gives equal weights.
