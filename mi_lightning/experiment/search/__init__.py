"""Optuna searches. A trial is given training and validation trials, and no others."""
