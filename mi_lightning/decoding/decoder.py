"""This module defines the `Decoder`, which holds fitted preprocessing and a fitted model.

A run's test scores come from this same object, so the deployed decoder is the one that was scored.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mi_lightning.config.adapt import Adapt
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.presets import STARTER
from mi_lightning.config.registry import require_trust
from mi_lightning.config.user_code import current_source_digests, edited_modules
from mi_lightning.data.preprocessing import pipeline
from mi_lightning.data.preprocessing.align_causal import AlignCausal
from mi_lightning.data.preprocessing.step import SpatialMap, Step
from mi_lightning.decoding import migration, predictors, storage
from mi_lightning.decoding.adaptation import SessionAdapter
from mi_lightning.decoding.predictors import Predictor
from mi_lightning.errors import UserError, format_list

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Decoder:
    """A trained model with its fitted preprocessing, which turns EEG into class probabilities.

    Open one with `Decoder.load`, and use `predict`, `predict_proba` or `predict_table`. The methods
    with `cut` in their names take trials that were cut from an already preprocessed recording. That
    preprocessing, such as filtering, is listed in `continuous`.

    Attributes:
        channels: The names of the channels that the decoder reads.
        classes: The class names, in the order of the probabilities.
        sfreq: The sampling rate of a trial, in Hz.
        tmin: The start of a trial, in seconds after the cue.
        n_times: The samples in a trial.
        continuous: The settings of the preprocessing steps that run before trials are cut.
        steps: The fitted preprocessing steps that run on the cut trials.
        model: The fitted model.
        about: The `data` config, and other facts about the training.
        adapt: The settings of `adapt=causal`, which corrects each prediction by using the session's
            earlier trials. It is None if predictions are not corrected.

    Example:
        >>> import numpy as np
        >>> import mi_lightning as mi
        >>> decoder = mi.Decoder.load("starter")
        >>> shape = (5, len(decoder.channels), decoder.n_times)
        >>> x = np.random.default_rng(0).normal(0, 10, shape)  # microvolts
        >>> decoder.predict(x).shape
        (5,)
    """

    channels: tuple[str, ...]
    classes: tuple[str, ...]
    sfreq: float
    tmin: float
    n_times: int
    continuous: list[StepSettings]
    steps: list[Step] = field(repr=False)
    model: Predictor = field(repr=False)
    about: dict[str, Any] = field(repr=False)
    adapt: Adapt | None = None

    @property
    def seconds(self) -> float:
        """The length of a trial, in seconds."""
        return self.n_times / self.sfreq

    @property
    def rest(self) -> str | None:
        """The name of the class that means "no imagery" (`data.rest` in training), or None.

        This class is never sent as a command.
        """
        return self.about["data"].get("rest")

    @property
    def aligns_to_whole_session(self) -> bool:
        """Whether preprocessing a trial uses all trials of its session, including later ones."""
        return any(step.transductive for step in self.steps)

    @property
    def aligns_to_earlier_trials(self) -> bool:
        """Whether a step whitens each trial with the covariance of the session up to that trial."""
        return any(isinstance(step, AlignCausal) for step in self.steps)

    @property
    def depends_on_other_trials(self) -> bool:
        """Whether a trial's result depends on the other trials of its session."""
        preprocessing_uses_others = self.aligns_to_whole_session or self.aligns_to_earlier_trials
        removes_drift_seen_in_earlier_trials = bool(self.adapt)
        return preprocessing_uses_others or removes_drift_seen_in_earlier_trials

    def require_single_trials(self, use: str) -> None:
        """Raise an error if the decoder cannot decode one trial at a time.

        Live decoding and ONNX export both need this ability.

        Args:
            use: The words that complete "it cannot be ..." in the message, such as "exported".

        Raises:
            UserError: A preprocessing step needs all trials of a session at once.
        """
        if self.aligns_to_whole_session:
            raise UserError(
                f"This decoder adapts to a whole session's trials, so it cannot be {use}. Its "
                "preprocessing needs all those trials at once, and not one trial at a time. Use "
                "`predict` on complete recordings, or train again with preprocessing that works on "
                "single trials, such as preprocess=align."
            )

    def preprocess_cut_trials(
        self, x: np.ndarray, sessions: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply the fitted preprocessing steps, and return the model's input.

        Args:
            x: Trials (trial, channel, time). They must already have the preprocessing that runs
                before trials are cut, such as filters.
            sessions: A session number for each trial. By default all are from one session.
        """
        return pipeline.apply_fitted(x, self.steps, sessions)

    def decode_cut_trials(self, x: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
        """Return the class probabilities (trial, class) of trials that are filtered and cut.

        Args:
            x: Trials (trial, channel, time). They must already have the preprocessing that runs
                before trials are cut, such as filters. If the decoder learns from a session's
                earlier trials, the trials must be in order of time.
            sessions: A session number for each trial. By default all are from one session.
        """
        x = self.preprocess_cut_trials(x, sessions)
        probabilities = self.model.predict_proba(x)
        settings = self.adapt
        if settings:
            adapters: dict[int, SessionAdapter] = defaultdict(lambda: SessionAdapter(settings))
            for row, session in enumerate([0] * len(x) if sessions is None else sessions):
                probabilities[row] = adapters[session].correct(x[row], probabilities[row])
        return probabilities

    def continuous_steps(self, sfreq: float | None = None) -> list[Step]:
        """Build the preprocessing steps that run before trials are cut.

        Args:
            sfreq: The rate of the signal to filter, in Hz. By default it is the decoder's rate.
        """
        return pipeline.build_steps(self.continuous, sfreq or self.sfreq, self.channels)

    def predict_table(self, source: Any, **data: Any) -> "pd.DataFrame":
        """Decode a recording or some trials, and return a table with one row for each trial.

        Args:
            source: A file or folder, MNE Epochs or Raw, or an array in microvolts. An array is
                (trial, channel, time), or (channel, time) to decode in consecutive windows.
            **data: Keys of the `data` config, such as `channels`, `sfreq`, `unit` and `events`.
                Pass only the keys whose values differ from the training data's.

        Returns:
            The columns `file`, `subject`, `session`, `trial`, `start` (in seconds), `label` (empty
            if unknown), `predicted`, and `p_<class>` for each class.

        Raises:
            UserError: The source cannot be read, lacks a channel, or has trials of another length.

        Example:
            >>> decoder = Decoder.load("starter")
            >>> shape = (5, len(decoder.channels), decoder.n_times)
            >>> table = decoder.predict_table(np.random.default_rng(0).normal(0, 10, shape))
            >>> table["trial"].tolist()
            [0, 1, 2, 3, 4]
        """
        from mi_lightning.decoding.offline import decode

        return decode(self, source, data)

    def predict_proba(self, source: Any, **data: Any) -> np.ndarray:
        """Return the class probabilities of each trial.

        Args:
            source: A path, MNE Epochs or Raw, or an array in microvolts, as for `predict_table`.
            **data: Keys of the `data` config, as for `predict_table`.

        Returns:
            An array (trial, class), with the columns in the order of `classes`.

        Example:
            >>> decoder = Decoder.load("starter")
            >>> shape = (5, len(decoder.channels), decoder.n_times)
            >>> decoder.predict_proba(np.random.default_rng(0).normal(0, 10, shape)).shape
            (5, 2)
        """
        table = self.predict_table(source, **data)
        return table[[f"p_{name}" for name in self.classes]].to_numpy(copy=True)

    def predict(self, source: Any, **data: Any) -> np.ndarray:
        """Return the name of each trial's most probable class.

        Args:
            source: A path, MNE Epochs or Raw, or an array in microvolts, as for `predict_table`.
            **data: Keys of the `data` config, as for `predict_table`.

        Example:
            >>> decoder = Decoder.load("starter")
            >>> events = {"left_hand": "T1", "right_hand": "T2"}
            >>> names = decoder.predict("session.edf", events=events)  # doctest: +SKIP
        """
        return np.array(self.classes)[self.predict_proba(source, **data).argmax(1)]

    def save(self, path: str | Path) -> None:
        """Write the decoder to one file, which `Decoder.load` reads.

        Args:
            path: The file to write. An existing file is replaced.

        Example:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     Decoder.load("starter").save(f"{folder}/decoder.pt")
        """
        state = vars(self) | {
            "steps": [pipeline.to_state(step) for step in self.steps],
            "model": predictors.to_state(self.model),
            "adapt": self.adapt.model_dump() if self.adapt else None,
        }
        storage.save_arrays("decoder", state, Path(path))

    @classmethod
    def load(cls, path: str | Path, *, trust_code: bool | Sequence[str] = False) -> "Decoder":
        """Read a decoder from a file, without running any code from that file.

        Args:
            path: A decoder file, a folder that holds exactly one, or "starter" for the decoder
                that comes with mi-lightning.
            trust_code: Whether to import the user's own Python classes that the file refers to.
                True allows any class, and a list of import paths allows only those.

        Raises:
            UserError: The file is missing, damaged, from a newer release, or refers to a Python
                class that is not trusted.

        Example:
            >>> Decoder.load("starter").classes
            ('left_hand', 'right_hand')
            >>> decoder = Decoder.load("runs/final")  # doctest: +SKIP
        """
        path = find_decoder_file(path)
        try:
            state = storage.load_arrays("decoder", path)
            migration.upgrade(state, trust_code)
            for step in state["continuous"]:
                require_trust(step["name"], trust_code, "This decoder's preprocessing has")
            decoder = cls(
                channels=tuple(state["channels"]),
                classes=tuple(state["classes"]),
                sfreq=state["sfreq"],
                tmin=state["tmin"],
                n_times=state["n_times"],
                continuous=state["continuous"],
                steps=[pipeline.from_state(step, trust_code) for step in state["steps"]],
                model=predictors.from_state(state["model"], trust_code),
                about=state["about"],
                adapt=Adapt(**state["adapt"]) if state.get("adapt") else None,
            )
            decoder._check_sizes()
        except UserError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise UserError(
                f"{path} is damaged: its parts do not fit together. Restore the file from a copy, "
                "or train the decoder again."
            ) from error
        decoder._warn_if_code_changed()
        return decoder

    def _warn_if_code_changed(self) -> None:
        """Warn if the code of a user's own Python class was edited after the training.

        The decoder file stores the weights, but no code. The Python classes are imported from the
        current version of the user's modules.
        """
        names = [step["name"] for step in self.continuous]
        names += [step.recipe["step"]["name"] for step in self.steps if pipeline.is_user_step(step)]
        names += predictors.model_names(self.model)
        edited = edited_modules(self.about.get("code", {}), current_source_digests(set(names)))
        if edited:
            log.warning(
                f"The module {format_list(edited)} has been edited since this decoder was "
                "trained, so the decoder's predictions may differ from those that were scored. "
                "If the edit changes the results, restore the old code or train again."
            )

    def _check_sizes(self) -> None:
        """Raise a ValueError if the networks do not match the channels, classes or trial length."""
        sizes = {"n_times": self.n_times, "n_outputs": len(self.classes)}
        # A user's own preprocessing step may return any number of channels.
        if not any(map(pipeline.is_user_step, self.steps)):
            # Only the steps that mix channels can change their number. A dummy signal reveals it.
            mixing_steps = [step for step in self.steps if isinstance(step, SpatialMap)]
            dummy_signal = np.zeros((len(self.channels), 1))
            sizes["n_chans"] = len(pipeline.apply_fitted(dummy_signal, mixing_steps))
        for network in predictors.networks(self.model):
            if any(network.arguments.get(key) != size for key, size in sizes.items()):
                raise ValueError(
                    "The decoder file is damaged: its network does not match its number of "
                    "channels, classes or samples."
                )
        if not (self.sfreq > 0 and self.n_times > 0 and self.about["data"]["source"]):
            raise ValueError(
                "The decoder file is damaged: it lacks the sampling rate, the trial length or the "
                "kind of training data (data.source)."
            )


def find_decoder_file(path: str | Path) -> Path:
    """Return the decoder file for a path, which may also be a folder or the word "starter".

    Args:
        path: A file, a folder that holds exactly one `decoder.pt`, or "starter" for the decoder
            that comes with mi-lightning.

    Raises:
        UserError: The folder holds no decoder, or several.
    """
    path = Path(path).expanduser()
    if path == Path("starter"):
        if not (path.is_file() or any(path.rglob("decoder.pt"))):
            return STARTER
        log.warning(
            "The working folder has your own decoder named `starter`, so your decoder is used. "
            "To use the starter decoder that comes with mi-lightning, rename your file or folder."
        )
    if not path.is_dir():
        return path
    # Skip each run's `fits` folder. Its decoders are from pre-training or from a search for
    # settings, and are not the run's results.
    fits_folders = {file.with_name("fits") for file in path.rglob("run.json")}
    found = sorted(
        file for file in path.rglob("decoder.pt") if fits_folders.isdisjoint(file.parents)
    )
    if not found:
        raise UserError(
            f"{path} holds no decoder.pt. Give a decoder file, or the folder of a finished "
            "training run."
        )
    if len(found) > 1:
        raise UserError(
            f"{path} holds {len(found)} decoders. Give the path of one of them, or train a single "
            f"decoder with protocol=final. The decoders are: {format_list(found, 10)}"
        )
    return found[0]
