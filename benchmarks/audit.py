"""How often each of audit's checks flags clean simulated data, which has imagery and nothing else.

python benchmarks/audit.py [N_SEEDS]
"""

import os
import sys
import tempfile
from collections import Counter

from mi_lightning.analysis.audit.checks import make_checks, unfiltered
from mi_lightning.config.compose import compose

SMALL = "data.n_subjects=2 data.n_sessions=1 data.n_trials=24 data.n_channels=18 data.erd=0.9"
DESIGNS = {
    "Across sessions": "protocol=cross_session data.n_sessions=2",
    "Windows in five folds": "protocol=within_session data.window=2 data.stride=0.5",
    "Classes of 3 to 1, repeated splits": "protocol=within_session_40_20_40 data.n_trials=15 "
    "data.events={left_hand:[1,3,4],right_hand:2}",
    "Four subjects, one left out": "protocol=loso data.n_subjects=4 data.n_trials=15",
}


def main(n_seeds: int) -> None:
    for name, overrides in DESIGNS.items():
        flagged, answered = Counter(), Counter()
        for seed in range(n_seeds):
            config = compose(f"{SMALL} {overrides} data.seed={seed} protocol.seed={seed}".split())
            with tempfile.TemporaryDirectory() as os.environ["MI_LIGHTNING_CACHE"]:
                findings = make_checks(unfiltered(config)).findings
            for check, finding in findings.items():
                flagged[check] += bool(finding.flagged)
                answered[check] += finding.flagged is not None
        counts = ", ".join(f"{check} {flagged[check]} of {answered[check]}" for check in answered)
        print(f"{name}: {counts}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
