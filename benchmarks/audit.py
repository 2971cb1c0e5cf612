"""How often each of audit's checks flags clean simulated data, which has imagery and nothing else.

python benchmarks/audit.py [N_SEEDS]
"""

import os
import sys
import tempfile
from collections import Counter

from mi_lightning.analysis.audit.checks import load_trials_and_folds, run_checks
from mi_lightning.config.compose import compose

SMALL = "data.n_subjects=2 data.n_sessions=1 data.n_trials=24 data.n_channels=18 data.erd=0.9"
DESIGNS = {
    "Across sessions": "protocol=cross_session data.n_sessions=2",
    "Windows in five folds": "protocol=within_session data.window=2 data.stride=0.5",
    "Classes of 3 to 1, repeated splits": "protocol=within_session_40_20_40 data.n_trials=15 "
    "data.events={left_hand:[1,3,4],right_hand:2}",
    "Four subjects, one left out": "protocol=loso data.n_subjects=4 data.n_trials=15",
    "Runs held out": "protocol=within_session protocol.split=by_block data.n_trials=36",
    "Three classes, one subject": "protocol=within_session data.n_subjects=1 "
    "data.events={left_hand:1,right_hand:2,feet:3}",
}


def main(n_seeds: int) -> None:
    for name, overrides in DESIGNS.items():
        flagged, doubted, answered = Counter(), Counter(), Counter()
        n_alarms = 0
        for seed in range(n_seeds):
            config = compose(f"{SMALL} {overrides} data.seed={seed} protocol.seed={seed}".split())
            with tempfile.TemporaryDirectory() as os.environ["MI_LIGHTNING_CACHE"]:
                findings = run_checks(load_trials_and_folds(config)).findings
            for check, finding in findings.items():
                flagged[check] += bool(finding.flagged)
                doubted[check] += finding.caution
                answered[check] += finding.flagged is not None
            n_alarms += any(finding.flagged or finding.caution for finding in findings.values())
        counts = ", ".join(f"{check} {flagged[check]} of {answered[check]}" for check in answered)
        print(f"{name}: {counts}; doubts {dict(+doubted)}; any {n_alarms}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
