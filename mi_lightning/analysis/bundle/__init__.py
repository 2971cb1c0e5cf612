"""A bundle: one zip file with what someone else needs to run a study again."""
