"""From the table of trials to folds."""
