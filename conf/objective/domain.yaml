# Make the features hide which subject or session they came from (gradient reversal)
weight: 0.1
by: auto             # subject or session; auto is subject if the fold trains on several
ramp: 10             # how steeply the reversal rises from 0; 0 is full strength throughout
transductive: false  # also use the test trials, unlabelled, as a domain
