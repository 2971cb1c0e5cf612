"""Each network's arguments, with their types and ranges. Their values are in `conf/model/`."""

from mi_lightning.config.section import Section

NETWORKS: dict[str, type[Section]] = {}
