"""Finds every config section, for the tests that must cover them all."""


def sections_below(base):
    """Yield the config package's subclasses of `base`, at any depth."""
    for section in base.__subclasses__():
        if section.__module__.startswith("mi_lightning.config."):
            yield section
            yield from sections_below(section)
