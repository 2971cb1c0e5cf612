"""List what MOABB's loaders get wrong or do not mention, for each data set.

The entries were taken from the source code of MOABB 1.7.2. `moabb.py` applies them.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class MergedMarker(NamedTuple):
    """A marker that a data set's test trials use for two classes at once.

    Attributes:
        moabb_name: MOABB's name for it, which mentions only one class, such as `feet`.
        merged_name: Our name for it, which joins both classes with `_or_`, as in `feet_or_rest`.
    """

    moabb_name: str
    merged_name: str


@dataclass(frozen=True, kw_only=True)
class DatasetInfo:
    """What we know about one MOABB data set: its corrections, warnings and special needs.

    A note starts in lower case, because the data set's name is put before it.

    Attributes:
        defaults: Our defaults for arguments of MOABB's constructor.
        refused: The constructor's arguments that the user may not set, each with the reason.
        attributes: Values that replace wrong attributes of MOABB's object, such as `interval`.
        notes: Warnings that are always shown.
        marker_notes: Warnings by a marker's name. Each is shown only if that marker is used.
        argument_notes: Warnings by (argument, value). Each is shown only if the user sets that
            argument of the constructor to that value.
        first_session_number: MOABB's number for the first session, for a data set in which a
            session can be absent. If it is None, the sessions are simply counted, because MOABB's
            numbers may skip the sessions of another task.
        numbers_by_position: Whether MOABB numbers the files or folders that it finds, so that a
            missing one shifts the numbers of the later ones.
        accepts_sessions: Whether the user may set the constructor's `sessions` argument. This is
            true if that argument numbers sessions as we do, or accepts the sessions' names.
        subjects_by_channel_set: Groups of subjects that were recorded with different channels.
        microvolts_per_integer: The true size of one step of the integer samples, for a data set
            whose samples MOABB mistakes for microvolts.
        windows_per_trial: How many overlapping windows of one trial MOABB returns as separate
            trials.
        merged_test_marker: The marker that the test trials use for two classes, if there is one.
        data_path_arguments: The arguments of each call of `dataset.data_path` that is needed to
            list all of a subject's files.
        is_downloaded_in_archives: Whether the files are downloaded in archives. The loader then
            reads only the unpacked files that it finds.
        expected_files: The ends of the paths of files that the loader silently skips if they are
            missing. `{subject}` stands for the subject's number.
        missing_file_effect: A sentence that tells the user the effect of such a missing file.
        joins_cut_trials: Whether the files hold cut trials, which MOABB joins into one recording.
        package: A package that the loader imports, but that MOABB does not install.
        rar_contents: Glob patterns, one of which matches once a subject's RAR archive is unpacked.
    """

    defaults: dict[str, Any] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    marker_notes: dict[str, str] = field(default_factory=dict)
    argument_notes: dict[tuple[str, str], str] = field(default_factory=dict)
    first_session_number: int | None = None
    numbers_by_position: bool = False
    accepts_sessions: bool = False
    subjects_by_channel_set: tuple[range, ...] = ()
    microvolts_per_integer: float = 1.0
    windows_per_trial: int = 1
    merged_test_marker: MergedMarker | None = None
    data_path_arguments: tuple[dict[str, str], ...] = ({},)
    is_downloaded_in_archives: bool = False
    expected_files: tuple[str, ...] = ()
    missing_file_effect: str = "The trials in that file are left out."
    joins_cut_trials: bool = False
    package: str | None = None
    rar_contents: tuple[str, ...] = ()


EXECUTED_MOVEMENT_NOTE = "these movements were executed, not imagined."
_ATTEMPTED = "these movements were attempted, not imagined."
_SPEECH = "the task is speech, not motor imagery."
_SORTED_BY_CLASS = (
    "the trials are stored sorted by class, so the order in which they were recorded is unknown."
)
_STIMULATED = (
    "electrical stimulation accompanied the imagery. A decoder may learn the response to the "
    "stimulation instead of the imagery."
)
_BEETL_REFUSED = {
    "phase": (
        "the data set comes from a competition with two phases, and only the 'final' phase can be "
        "used. The 'leaderboard' phase has no test labels, and the MOABB library would wrongly "
        "load those of the 'final' phase for it. Remove data.phase to use the 'final' phase"
    )
}
_ARCHIVED_SESSIONS = DatasetInfo(is_downloaded_in_archives=True, first_session_number=0)
_NGUYEN = DatasetInfo(notes=(_SPEECH, _SORTED_BY_CLASS), windows_per_trial=3)

DATASET_INFO = {
    "AguileraRodriguez2025": DatasetInfo(notes=(_SPEECH,)),
    "BCIComp2020UpperLimb": DatasetInfo(
        data_path_arguments=tuple({"split": split} for split in ("training", "validation", "test")),
        joins_cut_trials=True,
    ),
    "BNCI2003_004": DatasetInfo(microvolts_per_integer=0.1),
    "BNCI2014_001": DatasetInfo(
        refused={
            "artifact_handling": (
                "that argument only marks trials that have artefacts, and mi-lightning does not "
                "read the marks"
            )
        }
    ),
    "BNCI2014_002": DatasetInfo(
        notes=(
            "the files contain no electrode names. The names are MOABB's guess, so do not rely "
            "on them for scalp maps, data.channels or augment=mirror.",
        )
    ),
    # MOABB gives this data set another study's tasks, and starts its trials at the fixation cross.
    "BNCI2015_004": DatasetInfo(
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
    "BNCI2019_001": DatasetInfo(
        notes=(_ATTEMPTED,),
        is_downloaded_in_archives=True,
        expected_files=tuple(
            f"P{{subject:02d}} Run {run}.gdf" for run in (3, 4, 5, 6, 7, 10, 11, 12, 13)
        ),
    ),
    "BNCI2020_001": DatasetInfo(
        notes=(EXECUTED_MOVEMENT_NOTE,),
        subjects_by_channel_set=(range(1, 16), range(16, 31), range(31, 46)),
    ),
    "BNCI2022_001": DatasetInfo(
        notes=("the task is flying a simulated drone with a joystick, not motor imagery.",)
    ),
    "BNCI2024_001": DatasetInfo(notes=(EXECUTED_MOVEMENT_NOTE,)),
    "BNCI2025_001": DatasetInfo(notes=(EXECUTED_MOVEMENT_NOTE,)),
    "BNCI2025_002": DatasetInfo(
        notes=(
            _ATTEMPTED,
            "the classes of this data set are not different movements. They are three kinds of "
            "recording, named 'snakerun' (following a moving target), 'freerun' and 'eyerun'. "
            "MOABB may load only the first kind. If so, the data has only one class and no "
            "decoder can be trained, so choose another data set.",
        )
    ),
    "Beetl2021_A": DatasetInfo(
        is_downloaded_in_archives=True,
        joins_cut_trials=True,
        refused=_BEETL_REFUSED,
        merged_test_marker=MergedMarker("right_hand", "right_hand_or_feet"),
        expected_files=tuple(
            f"S{{subject}}/testing/race{race}_padsData.npy" for race in range(6, 16)
        ),
        missing_file_effect="MOABB matches the test labels to the trials by position, so this "
        "subject's labels may be wrong.",
    ),
    "Beetl2021_B": DatasetInfo(
        is_downloaded_in_archives=True,
        joins_cut_trials=True,
        refused=_BEETL_REFUSED,
        merged_test_marker=MergedMarker("feet", "feet_or_rest"),
    ),
    "Chang2025": DatasetInfo(
        is_downloaded_in_archives=True,
        first_session_number=0,
        numbers_by_position=True,
        argument_notes={
            ("paradigm_type", "ME"): EXECUTED_MOVEMENT_NOTE,
            ("paradigm_type", "MT"): "this task is mirror therapy, not motor imagery.",
            ("paradigm_type", "SRG"): "this task uses a rehabilitation glove, not imagery alone.",
            ("paradigm_type", "MG"): (
                "in this task, the subject wears a rehabilitation device (a 'mirror glove'), so "
                "the scores do not measure motor imagery alone."
            ),
        },
    ),
    "Cho2017": DatasetInfo(notes=(_SORTED_BY_CLASS,)),
    "Forenzo2023": DatasetInfo(
        is_downloaded_in_archives=True,
        first_session_number=0,
        refused={"axis": "MOABB would label the up and down trials as left_hand and right_hand"},
    ),
    "Gao2026": DatasetInfo(
        is_downloaded_in_archives=True,
        first_session_number=0,
        notes=("the task is visual imagery, not motor imagery.",),
    ),
    "GuttmannFlury2025_ME": DatasetInfo(
        is_downloaded_in_archives=True, first_session_number=0, notes=(EXECUTED_MOVEMENT_NOTE,)
    ),
    "GuttmannFlury2025_MI": _ARCHIVED_SESSIONS,
    "HefmiIch2025": DatasetInfo(first_session_number=0),
    "Jeong2020": DatasetInfo(
        is_downloaded_in_archives=True,
        first_session_number=0,
        argument_notes={("condition", "realMove"): EXECUTED_MOVEMENT_NOTE},
    ),
    "Kaneshiro2015": DatasetInfo(notes=("the task is looking at pictures, not motor imagery.",)),
    "Kumar2024": _ARCHIVED_SESSIONS,
    "Lee2019_MI": DatasetInfo(
        defaults={"test_run": False},
        refused={"resting_state": "the resting-state runs contain no trials"},
        first_session_number=1,
        accepts_sessions=True,
    ),
    "Liu2025": DatasetInfo(
        refused={"selected_sessions": "MOABB ignores selected_sessions. Use data.sessions instead"},
        argument_notes={("sessions", "mises"): _STIMULATED, ("sessions", "miies"): _STIMULATED},
        is_downloaded_in_archives=True,
        first_session_number=0,
        accepts_sessions=True,
    ),
    "Ma2020": DatasetInfo(first_session_number=0),
    "Nguyen2017_L": _NGUYEN,
    "Nguyen2017_S": _NGUYEN,
    "Nguyen2017_SL": _NGUYEN,
    "Nguyen2017_V": _NGUYEN,
    "Nieto2022": DatasetInfo(notes=(_SPEECH,), data_path_arguments=()),
    "Ofner2017": DatasetInfo(defaults={"executed": False}),
    "PhysionetMI": DatasetInfo(
        marker_notes={
            "rest": "MOABB leaves out the first rest trial of each run, which begins at the start "
            "of the file."
        },
        data_path_arguments=(),  # Calling `data_path` would download the two baseline runs.
    ),
    "Pressel2016": DatasetInfo(notes=(_SPEECH,)),
    "Rozado2015": DatasetInfo(
        is_downloaded_in_archives=True,
        rar_contents=("**/{subject}/exp*/experiment.xdf", "**/{subject:02d}/exp*/experiment.xdf"),
    ),
    "Schirrmeister2017": DatasetInfo(notes=(EXECUTED_MOVEMENT_NOTE,)),
    "Shin2017B": DatasetInfo(notes=("the task is mental arithmetic, not motor imagery.",)),
    "Stieger2021": DatasetInfo(
        notes=(
            "MOABB leaves out trials that are marked as artefacts, or are shorter than "
            "data.interval.",
        ),
        first_session_number=1,
        accepts_sessions=True,
    ),
    "Tavakolan2017": DatasetInfo(
        is_downloaded_in_archives=True, first_session_number=0, package="BCI2kReader"
    ),
    "Wairagkar2018": DatasetInfo(notes=(EXECUTED_MOVEMENT_NOTE, _SORTED_BY_CLASS)),
    "Wang2026": DatasetInfo(
        notes=(
            "MOABB leaves out trials shorter than 5 s.",
            "a cursor gave feedback, and some groups also had tactile guidance. A decoder may "
            "learn the response to that feedback instead of the imagery.",
        ),
        first_session_number=0,
        is_downloaded_in_archives=True,
        joins_cut_trials=True,
    ),
    "Wu2020": DatasetInfo(
        is_downloaded_in_archives=True, notes=(EXECUTED_MOVEMENT_NOTE,), package="curryreader"
    ),
    "Yang2025": _ARCHIVED_SESSIONS,
    "Yi2025": DatasetInfo(is_downloaded_in_archives=True),
    "Zhang2017": DatasetInfo(
        is_downloaded_in_archives=True, package="BCI2kReader", rar_contents=("extracted/**/*.dat",)
    ),
    "Zhou2016": _ARCHIVED_SESSIONS,
    "Zhou2020": DatasetInfo(
        is_downloaded_in_archives=True,
        first_session_number=0,
        numbers_by_position=True,
        subjects_by_channel_set=(range(1, 13), range(13, 21)),
    ),
    "Zuo2025": DatasetInfo(
        notes=(
            "left and right may be swapped. The data set's README and its events.json disagree, "
            "and MOABB follows events.json.",
        ),
        first_session_number=1,
    ),
}
