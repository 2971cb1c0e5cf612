"""Each classical model's arguments. Their values are in `conf/model/`."""

from mi_lightning.config.section import Section

CLASSICAL: dict[str, type[Section]] = {}
