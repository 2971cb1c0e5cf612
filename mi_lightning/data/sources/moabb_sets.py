"""What MOABB's loaders get wrong or leave unsaid, set by set. Read from the source of 1.7.2."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Quirks:
    defaults: dict[str, Any] = field(default_factory=dict)  # ours, for its constructor
    refused: dict[str, str] = field(default_factory=dict)  # constructor arguments, and why
    attributes: dict[str, Any] = field(default_factory=dict)  # in place of MOABB's description
    notes: tuple[str, ...] = ()
    marker_notes: dict[str, str] = field(default_factory=dict)  # said only if that marker is used
    # Said only if that argument of the constructor has that value.
    argument_notes: dict[tuple[str, str], str] = field(default_factory=dict)
    # MOABB's number for the first session, in a set where one can be absent. Elsewhere the
    # sessions are counted, since MOABB's numbers may step over another task's.
    first_session: int | None = None
    by_position: bool = False  # MOABB itself numbers the files or folders that it finds
    takes_sessions: bool = False  # its `sessions` argument counts as we do, or takes names
    caps: tuple[range, ...] = ()  # groups of subjects with different channels
    integer_microvolts: float = 1.0  # the step of integer samples that MOABB takes for microvolts
    windows_per_trial: int = 1  # overlapping ones, which MOABB gives as trials
    merged_in_test: tuple[str, str] | None = None  # MOABB's name for a test label, and the true one
    path_queries: tuple[dict[str, str], ...] = ({},)  # arguments with which `data_path` lists all
    unpacked: bool = False  # its files come in archives, and it loads those that it finds
    # The ends of the paths of a subject's files that the loader passes over in silence if missing.
    expected_files: tuple[str, ...] = ()
    if_missing: str = "Its trials are left out."
    joined: bool = False  # its files hold cut trials, which MOABB joins into one recording
    package: str | None = None  # one that its loader imports, and MOABB does not install
    from_rar: tuple[str, ...] = ()  # patterns that match once a subject's RAR archive is unpacked


EXECUTED = "these movements were executed, not imagined."
_ATTEMPTED = "these movements were attempted, not imagined."
_SPEECH = "its task is speech, not motor imagery."
_BY_CLASS = "its trials come sorted by class, so their order in time is lost."
_STIMULATED = "electrical stimulation accompanied the imagery, and a decoder may read that instead."
_NO_LABELS = {"phase": "the leaderboard phase has no test labels, and MOABB gives it the final's"}
_UNPACKED = Quirks(unpacked=True)
_UNPACKED_SESSIONS = Quirks(unpacked=True, first_session=0)
_NGUYEN = Quirks(notes=(_SPEECH, _BY_CLASS), windows_per_trial=3)

QUIRKS = {
    "AguileraRodriguez2025": Quirks(notes=(_SPEECH,)),
    "BCIComp2020UpperLimb": Quirks(
        path_queries=tuple({"split": split} for split in ("training", "validation", "test")),
        joined=True,
    ),
    "BNCI2003_004": Quirks(integer_microvolts=0.1),
    "BNCI2014_001": Quirks(
        refused={"artifact_handling": "it only marks trials, and the marks are not read"}
    ),
    "BNCI2014_002": Quirks(
        notes=(
            "its files name no electrodes. The names are MOABB's guess, so do not rely on them "
            "for scalp maps, data.channels or augment=mirror.",
        )
    ),
    # MOABB names another study's tasks, and starts its trials at the fixation cross.
    "BNCI2015_004": Quirks(
        attributes={
            "event_id": {
                "word_ass": 1,
                "subtraction": 2,
                "navigation": 3,
                "right_hand": 4,
                "feet": 5,
            },
            "interval": [3, 10],
        }
    ),
    "BNCI2019_001": Quirks(
        notes=(_ATTEMPTED,),
        unpacked=True,
        expected_files=tuple(
            f"P{{subject:02d}} Run {run}.gdf" for run in (3, 4, 5, 6, 7, 10, 11, 12, 13)
        ),
    ),
    "BNCI2020_001": Quirks(notes=(EXECUTED,), caps=(range(1, 16), range(16, 31), range(31, 46))),
    "BNCI2022_001": Quirks(
        notes=("its task is flying a simulated drone with a joystick, not motor imagery.",)
    ),
    "BNCI2024_001": Quirks(notes=(EXECUTED,)),
    "BNCI2025_001": Quirks(notes=(EXECUTED,)),
    "BNCI2025_002": Quirks(
        notes=(_ATTEMPTED, "its classes are kinds of run, and MOABB may find only snakerun.")
    ),
    "Beetl2021_A": Quirks(
        unpacked=True,
        joined=True,
        refused=_NO_LABELS,
        merged_in_test=("right_hand", "right_hand_or_feet"),
        expected_files=tuple(
            f"S{{subject}}/testing/race{race}_padsData.npy" for race in range(6, 16)
        ),
        if_missing="MOABB matches test labels by position, so this subject's may be wrong.",
    ),
    "Beetl2021_B": Quirks(
        unpacked=True, joined=True, refused=_NO_LABELS, merged_in_test=("feet", "feet_or_rest")
    ),
    "Chang2025": Quirks(
        unpacked=True,
        first_session=0,
        by_position=True,
        argument_notes={
            ("paradigm_type", "ME"): EXECUTED,
            ("paradigm_type", "MT"): "this task is mirror therapy, not motor imagery.",
            ("paradigm_type", "SRG"): "this task uses a rehabilitation glove, not imagery alone.",
            ("paradigm_type", "MG"): "this task uses a mirror glove, not imagery alone.",
        },
    ),
    "Cho2017": Quirks(notes=(_BY_CLASS,)),
    "Forenzo2023": Quirks(
        unpacked=True,
        first_session=0,
        refused={"axis": "MOABB would call up and down left_hand and right_hand"},
    ),
    "Gao2026": Quirks(
        unpacked=True, first_session=0, notes=("its task is visual imagery, not motor imagery.",)
    ),
    "GuttmannFlury2025_ME": Quirks(unpacked=True, first_session=0, notes=(EXECUTED,)),
    "GuttmannFlury2025_MI": _UNPACKED_SESSIONS,
    "HefmiIch2025": Quirks(first_session=0),
    "Jeong2020": Quirks(
        unpacked=True, first_session=0, argument_notes={("condition", "realMove"): EXECUTED}
    ),
    "Kaneshiro2015": Quirks(notes=("its task is looking at pictures, not motor imagery.",)),
    "Kumar2024": _UNPACKED_SESSIONS,
    "Lee2019_MI": Quirks(
        defaults={"test_run": False},
        refused={"resting_state": "those runs hold no trials"},
        first_session=1,
        takes_sessions=True,
    ),
    "Liu2025": Quirks(
        refused={"selected_sessions": "MOABB ignores it. Use data.sessions"},
        argument_notes={("sessions", "mises"): _STIMULATED, ("sessions", "miies"): _STIMULATED},
        unpacked=True,
        first_session=0,
        takes_sessions=True,
    ),
    "Ma2020": Quirks(first_session=0),
    "Nguyen2017_L": _NGUYEN,
    "Nguyen2017_S": _NGUYEN,
    "Nguyen2017_SL": _NGUYEN,
    "Nguyen2017_V": _NGUYEN,
    "Nieto2022": Quirks(notes=(_SPEECH,), path_queries=()),
    "Ofner2017": Quirks(defaults={"executed": False}),
    "PhysionetMI": Quirks(
        marker_notes={
            "rest": "MOABB leaves out each run's first rest, which starts with the file."
        },
        path_queries=(),  # asking would download the two baseline runs
    ),
    "Pressel2016": Quirks(notes=(_SPEECH,)),
    "Rozado2015": Quirks(
        unpacked=True,
        from_rar=("**/{subject}/exp*/experiment.xdf", "**/{subject:02d}/exp*/experiment.xdf"),
    ),
    "Schirrmeister2017": Quirks(notes=(EXECUTED,)),
    "Shin2017B": Quirks(notes=("its own task is mental arithmetic, not motor imagery.",)),
    "Stieger2021": Quirks(
        notes=("MOABB leaves out trials marked as artefacts, or shorter than data.interval.",),
        first_session=1,
        takes_sessions=True,
    ),
    "Tavakolan2017": Quirks(unpacked=True, first_session=0, package="BCI2kReader"),
    "Wairagkar2018": Quirks(notes=(EXECUTED, _BY_CLASS)),
    "Wang2026": Quirks(
        notes=(
            "MOABB leaves out trials shorter than 5 s.",
            "a cursor gave feedback, and some groups also had tactile guidance. A decoder may "
            "read the response to those.",
        ),
        first_session=0,
        unpacked=True,
        joined=True,
    ),
    "Wu2020": Quirks(unpacked=True, notes=(EXECUTED,), package="curryreader"),
    "Yang2025": _UNPACKED_SESSIONS,
    "Yi2025": _UNPACKED,
    "Zhang2017": Quirks(unpacked=True, package="BCI2kReader", from_rar=("extracted/**/*.dat",)),
    "Zhou2016": _UNPACKED_SESSIONS,
    "Zhou2020": Quirks(
        unpacked=True, first_session=0, by_position=True, caps=(range(1, 13), range(13, 21))
    ),
    "Zuo2025": Quirks(
        notes=(
            "left and right may be swapped. The set's README and its events.json disagree, and "
            "MOABB follows events.json.",
        ),
        first_session=1,
    ),
}
