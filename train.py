"""The same as `mi-lightning train`. Try `python train.py --help`."""

import sys

from mi_lightning.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
