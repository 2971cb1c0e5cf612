# L1 and L2 penalties on the weights, and L2 on the attention's
weight: 1
l2: 1.0e-4
l1: 5.0e-8
attention: 0
