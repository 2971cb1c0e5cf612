# Several models, or one from several seeds, with their probabilities averaged
name: ensemble
members: [eegnet]  # choices of model, or mappings such as {name: cltnet, depth: 2}
repeats: 3         # fits of each member, from different seeds
sharpness: 0       # weights are softmax(sharpness x validation accuracy); 0 is equal weights
