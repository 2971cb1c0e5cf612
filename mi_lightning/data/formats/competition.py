"""This module lists the imagery classes and channels of BCI Competition IV data sets 2a and 2b.

In every format, the competition's own files omit some of this information.
"""

import re

# The groups are the subject, the session (2b only), and T for training or E for evaluation.
FILE_NAME = re.compile(r"[AB](\d\d)(\d\d)?([TE])\.(gdf|mat)", re.IGNORECASE)
CLASSES = {"2a": ["left_hand", "right_hand", "feet", "tongue"], "2b": ["left_hand", "right_hand"]}
CHANNELS = {
    "2a": tuple(
        "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
    ),
    "2b": ("C3", "Cz", "C4"),
}
