"""Makes the decoder of a run of `experiment=starter` the one that the package ships.

python tools/pack_starter.py RUN_DIR
"""

import sys
from dataclasses import replace

from mi_lightning.config.presets import STARTER
from mi_lightning.decoding.decoder import Decoder

CREDIT = (
    "Trained on the EEG Motor Movement/Imagery Dataset of Schalk et al. (2004), from PhysioNet, "
    "which is available under the Open Data Commons Attribution License 1.0."
)
# What `predict` takes for cues in a new file. PhysioNet's T1 and T2 are not among them, since they
# mean the two hands only in some runs. The numbers are the GDF standard's.
MARKERS = {
    "left_hand": ["left_hand", "left", "OVTK_GDF_Left", "769"],
    "right_hand": ["right_hand", "right", "OVTK_GDF_Right", "770"],
}


def pack(run_dir: str) -> None:
    decoder = Decoder.load(run_dir)
    # The training files' path and layout say nothing of anyone else's recordings.
    data = {"source": "starter", "events": MARKERS, "tmax": decoder.tmin + decoder.seconds}
    about = decoder.about | {"data": data, "credit": CREDIT}
    replace(decoder, channels=("C3", "Cz", "C4"), about=about).save(STARTER)
    print(f"{STARTER}: {STARTER.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    pack(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__)
