"""Trains and tests the model that a config describes, on every fold and with every random seed.

This package plans, launches and resumes that work, and searches for good settings. Start reading at
`run.py`. These terms are used throughout the package:

- A *fit* is one training of one model, with one seed, on the training trials of one fold.
  A *spec* (the class `FitSpec`) says what such a training is to do.
- The *store* is the cache of finished fits. A fit's *key* identifies it there.
- A *task* is a function call that a *launcher* runs, in this process, in a worker or on Slurm.
- A *rank* is one of the processes that share a fit in distributed (DDP) training.
- A *search trial* is one choice of settings in an Optuna search. Other "trials" are EEG trials.
"""
