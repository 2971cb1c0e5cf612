"""Writes a bundle: a zip file with what other people need to repeat some training runs."""

import csv
import io
import json
import tokenize
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mi_lightning.analysis.bundle import settings
from mi_lightning.analysis.bundle.code import find_code, installed_versions
from mi_lightning.analysis.bundle.layout import FORMAT, FORMAT_VERSION, MANIFEST, ORIGINAL, RERUN
from mi_lightning.analysis.bundle.privacy import REMOVED, Cleaner
from mi_lightning.analysis.bundle.readme import readme, requirements
from mi_lightning.atomic import write_atomically
from mi_lightning.config.compose import assemble
from mi_lightning.config.layering import make_settings_source
from mi_lightning.config.model import members, registry_of
from mi_lightning.config.registry import ESTIMATORS
from mi_lightning.config.schema import Config
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, format_list
from mi_lightning.runs.folder import Run, slug
from mi_lightning.runs.tables import read_json

# These parts of run.json name the data's channels, classes and subjects, and are kept as they are.
_KEYS_WITH_DATA_NAMES = ("data", "folds")


@dataclass
class Bundle:
    """The contents of a bundle (a zip file for sharing training runs), collected in memory.

    Attributes:
        files: The contents of each file, by its path in the zip file.
        runs: The entry of each run for bundle.json.
        packages: The installed packages that the user's code needs.
        cleaner: Removes the author's paths and secrets.
    """

    files: dict[str, bytes] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)
    packages: set[str] = field(default_factory=set)
    cleaner: Cleaner = field(default_factory=Cleaner)

    def add(self, run: Run) -> None:
        """Add a finished run's settings, code and results."""
        # Take the settings from run.json. The user may have edited config.yaml since the run.
        stored = run.about["config"]
        config = settings.make_shareable(stored, self.cleaner)
        # The run's folder is a private path too, and may occur in its name or its result files.
        self.cleaner.remember_path(str(run.run_dir))
        name = self.cleaner.clean_text(run.name)
        # `mi-lightning sweep` would mistake a path that contains `=` for a KEY=VALUE setting.
        folder = slug(f"{len(self.runs) + 1}_{name}").replace("=", "-")
        self._add_results(run, config, f"{ORIGINAL}/{folder}")
        notes = self._add_code(run)
        notes += self._add_starting_decoder(run, config)  # Only if training began from a saved one.
        notes += self._notes_on_pretrained_weights(stored)
        changed = settings.changed_keys(stored, config)
        if changed:
            notes.append(
                f"A path or a password was removed from these settings: {format_list(changed)}. "
                "The bundle's config.yaml has a placeholder instead: files/NAME for a path, or "
                f"{REMOVED} for a password. Whoever repeats the run must fill in any that it needs."
            )
        data_path = config["data"].get("path")
        command = ["mi-lightning", run.about["command"], f"{ORIGINAL}/{folder}/config.yaml"]
        if data_path:
            command.append(f"data.path={data_path}")
        self.runs.append(
            {
                "name": name,
                "folder": folder,
                "command": [*command, f"run_dir={RERUN}/{folder}"],
                "data": run.about["data"] | {"source": config["data"]["source"], "path": data_path},
                "versions": run.about["versions"],
                "notes": [self.cleaner.clean_text(note) for note in notes],
            }
        )

    def content(self) -> bytes:
        """Return the bytes of the zip file. The same runs always give the same bytes."""
        libraries = installed_versions(self.packages)
        files = self.files | {
            "README.md": readme(self.runs).encode(),
            "requirements.txt": requirements(libraries | self.runs[0]["versions"]).encode(),
        }
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "runs": self.runs}
        files[MANIFEST] = _json_bytes(manifest | {"files": sorted(files)})
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in sorted(files.items()):
                entry = zipfile.ZipInfo(name)  # Its date is fixed, so the bytes are repeatable.
                entry.external_attr = 0o644 << 16  # These are the permissions rw-r--r--.
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()

    def _add_results(self, run: Run, config: dict[str, Any], folder: str) -> None:
        """Add a run's config and results, without the author's private paths and passwords.

        The files are arranged as in a run folder, so that `compare` can read them.

        Args:
            run: The run to add.
            config: The run's config, from which paths and passwords were already removed.
            folder: The run's folder inside the zip file.
        """
        files = {
            "config.yaml": _yaml_bytes(config),
            "run.json": _json_bytes(self._shareable_run_json(run, config)),
            "summary.json": _json_bytes(self.cleaner.clean_settings(run.summary)),
        }
        if run.metrics:
            _ = run.predictions, run.scores  # Reading raises an error if a file is damaged.
            for name in ("predictions.csv", "subjects.csv"):
                files[name] = (run.run_dir / name).read_bytes()
        for fit in run.fits:
            if fit.is_done:
                name = fit.result_path.relative_to(run.run_dir).as_posix()
                files[name] = _json_bytes(self.cleaner.clean_settings(read_json(fit.result_path)))
        if (run.run_dir / "best.yaml").exists():
            best = read_yaml(run.run_dir / "best.yaml")
            files["best.yaml"] = _yaml_bytes(settings.make_shareable(best, self.cleaner))
        if (run.run_dir / "trials.csv").exists():
            files["trials.csv"] = self._cleaned_table(run.run_dir / "trials.csv")
        self.files |= {f"{folder}/{name}": content for name, content in files.items()}

    def _shareable_run_json(self, run: Run, shared_config: dict[str, Any]) -> dict[str, Any]:
        """Return the contents of the run's run.json, without private paths, passwords and tags.

        `shared_config` is the run's config, from which paths and passwords were already removed.
        """
        run_json = {}
        for key, value in run.about.items():
            if key == "config":
                run_json[key] = shared_config
            elif key in _KEYS_WITH_DATA_NAMES:
                run_json[key] = value  # The name of a class or a channel may only look like a path.
            else:
                run_json |= self.cleaner.clean_settings({key: value})
        run_json["tags"] = {}
        return run_json

    def _cleaned_table(self, path: Path) -> bytes:
        """Return the bytes of a CSV file with the paths and secrets removed from its cells."""
        with path.open(encoding="utf-8", newline="") as file:
            reader = csv.DictReader(file)
            rows, header = (
                [self.cleaner.clean_settings(row) for row in reader],
                reader.fieldnames or [],
            )
        text = io.StringIO()
        writer = csv.DictWriter(text, header, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue().encode()

    def _add_code(self, run: Run) -> list[str]:
        """Add the user's Python modules to the bundle, and return notes for its reader.

        A hyperparameter search may try the user's config files in conf/. Those are added too.
        """
        stored_config = run.about["config"]  # This is the dict of settings in the run's run.json.
        config: Config = assemble([make_settings_source(stored_config)])  # Parse that dict.
        # A search may try further classes and config files of the user's, which are needed too.
        search_space_strings, conf_files = settings.find_searched_choices(stored_config)
        code = find_code(run, config.all_classes, search_space_strings)
        notes = list(code.notes)
        self.packages |= code.packages
        models = members(config.model)  # These are an ensemble's members, or the single model.
        # `ESTIMATORS` is the list of known scikit-learn models, as opposed to neural networks.
        uses_scikit_learn = any(registry_of(model) is ESTIMATORS for model in models)
        if uses_scikit_learn:
            self.packages.add("skops")  # This library saves scikit-learn models.
        for name, values in conf_files.items():
            self.files[name] = _yaml_bytes(self.cleaner.clean_settings(values))
            notes.append(
                f"The run's hyperparameter search takes settings from {name}. The bundle contains "
                "the current file, which may have been edited since the run."
            )
        for name, file in code.files.items():
            with tokenize.open(file) as opened:  # in the encoding that the module declares
                source, encoding = opened.read(), opened.encoding
            cleaned = self.cleaner.clean_source_code(source)
            self.files[name] = cleaned.encode(encoding)
            if cleaned != source:
                notes.append(
                    f"A path or a password was removed from {name}. If the code needs that value, "
                    f"open the file, and replace the placeholder (files/... or {REMOVED}) with "
                    "your own value."
                )
        return notes

    def _notes_on_pretrained_weights(self, stored: dict[str, Any]) -> list[str]:
        """Return a note for each set of pretrained weights that the run's config `stored` names.

        Weights that only a hyperparameter search tries get a note too. Weights are never included
        in the bundle. They may be large, and the author may not have the right to share them.
        """
        search_space = (stored.get("sweep") or {}).get("space")
        _, conf_files = settings.find_searched_choices(stored)
        sources = settings.pretrained_sources([stored["model"], search_space, conf_files])
        notes = []
        for source in dict.fromkeys(sources):
            # A private path such as /home/ann/weights becomes files/weights. A hub's name stays.
            destination = self.cleaner.clean_settings(source)
            is_private_path = destination != source
            if is_private_path or Path(source).is_dir():
                notes.append(
                    "The pretrained weights are not in this bundle, so they must be shared "
                    "separately. Whoever repeats the run must put the folder of weights at "
                    f"{destination} before training."
                )
            else:
                notes.append(
                    f"The pretrained weights {source} are not in this bundle. Training downloads "
                    "the weights from a model hub, where they may have changed since the original "
                    "run."
                )
        return notes

    def _add_starting_decoder(self, run: Run, shared_config: dict[str, Any]) -> list[str]:
        """Add the saved decoder that training started from, and return notes on any problem.

        The setting `pretrain.path` names that decoder, if there is one. In the run's own config, it
        is the author's path. In `shared_config`, it was replaced by a path inside the bundle.
        """
        path_in_bundle = (shared_config.get("pretrain") or {}).get("path")
        if not path_in_bundle:
            return []
        from mi_lightning.decoding.decoder import find_decoder_file

        authors_path = run.about["config"]["pretrain"]["path"]
        try:
            decoder_file = find_decoder_file(authors_path)
            content = settings.cleaned_decoder_bytes(decoder_file, self.cleaner)
        except UserError as error:
            return [
                "The run starts from a saved decoder (pretrain.path), which is not in this "
                f"bundle. Put a copy of that decoder at {path_in_bundle} before you train. {error}"
            ]
        if Path(authors_path).is_dir():
            path_in_bundle += "/decoder.pt"
        self.files[path_in_bundle] = content
        if decoder_file.stat().st_mtime > (run.run_dir / "summary.json").stat().st_mtime:
            return [
                "The decoder that the run starts from (pretrain.path) was saved after the run "
                "finished. So the bundle may contain a different decoder than the run used."
            ]
        return []


def write_bundle(runs: Sequence[Run], out: Path) -> Bundle:
    """Write a bundle of finished runs, without importing any of the user's code.

    A bundle is a zip file with the settings, code and results that others need to repeat the runs.

    Args:
        runs: The runs to include.
        out: The zip file to write. It may replace an earlier bundle, but no other file.

    Returns:
        The bundle that was written.
    """
    _check_out_path(out)
    bundle = Bundle()
    for run in runs:
        bundle.add(run)
    write_atomically(out, bundle.content())
    return bundle


def _check_out_path(out: Path) -> None:
    """Raise a UserError unless `out` is a new .zip path, or a zip that `bundle` wrote earlier."""
    if out.suffix.lower() != ".zip" or out.is_dir():
        raise UserError(f"--out must be a file that ends in .zip, not {out}.")
    for parent in out.parents:
        if parent.is_file():
            raise UserError(f"--out: {parent} is a file, not a folder. Choose another path.")
    if out.exists() and not _is_unchanged_bundle(out):
        raise UserError(
            f"--out: {out} exists, and is not overwritten. Either it is not a bundle, or someone "
            "has added files to it or removed files from it. Choose another file name."
        )


def _is_unchanged_bundle(path: Path) -> bool:
    """Return whether `path` is a bundle that contains exactly the files that bundle.json lists.

    Files that someone added to a bundle would be lost if the bundle were overwritten.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            manifest, names = json.loads(archive.read(MANIFEST)), set(archive.namelist())
        return manifest["format"] == FORMAT and names == {MANIFEST, *manifest["files"]}
    except (zipfile.BadZipFile, OSError, LookupError, TypeError, ValueError):
        return False


def _json_bytes(values: dict[str, Any]) -> bytes:
    return (json.dumps(values, indent=2, ensure_ascii=False) + "\n").encode()


def _yaml_bytes(values: dict[str, Any]) -> bytes:
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True).encode()
