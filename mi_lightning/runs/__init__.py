"""The run folder and MLflow: writing them, and reading them back."""
