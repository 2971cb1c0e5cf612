"""Collects a bundle's files and writes its zip file."""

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
from mi_lightning.config.layering import layer
from mi_lightning.config.model import members, registry_of
from mi_lightning.config.registry import ESTIMATORS
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError, listing
from mi_lightning.runs.folder import Run, slug
from mi_lightning.runs.tables import read_json

# These parts of run.json name the data's channels, classes and subjects, and are kept as they are.
_DATA_NAMES = ("data", "folds")


@dataclass
class Bundle:
    """A bundle while it is put together."""

    files: dict[str, bytes] = field(default_factory=dict)  # by their paths in the zip file
    runs: list[dict[str, Any]] = field(default_factory=list)  # as bundle.json lists them
    packages: set[str] = field(default_factory=set)  # installed ones that the user's code needs
    cleaner: Cleaner = field(default_factory=Cleaner)

    def add(self, run: Run) -> None:
        """Add a finished run's settings, code and results."""
        stored = run.about["config"]  # config.yaml may have been edited
        config = settings.portable(stored, self.cleaner)
        self.cleaner.path(str(run.run_dir))
        name = self.cleaner.text(run.name)
        # `sweep` would take a path with `=` in it for an override.
        folder = slug(f"{len(self.runs) + 1}_{name}").replace("=", "-")
        self._add_results(run, config, f"{ORIGINAL}/{folder}")
        notes = self._add_code(run) + self._add_starting_decoder(run, config)
        if changed := settings.changed_keys(stored, config):
            notes.append(
                f"A path or a password was taken out of {listing(changed)}. If the run needs it, "
                f"put your own in the config, in the place of files/... or {REMOVED}."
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
                "notes": [self.cleaner.text(note) for note in notes],
            }
        )

    def content(self) -> bytes:
        """The zip file. The same runs always give the same bytes."""
        libraries = installed_versions(self.packages)
        files = self.files | {
            "README.md": readme(self.runs).encode(),
            "requirements.txt": requirements(libraries | self.runs[0]["versions"]).encode(),
        }
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "runs": self.runs}
        files[MANIFEST] = _json(manifest | {"files": sorted(files)})
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in sorted(files.items()):
                entry = zipfile.ZipInfo(name)  # with no date
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()

    def _add_results(self, run: Run, config: dict[str, Any], folder: str) -> None:
        """They keep the layout of a run folder, so that `compare` reads them."""
        about = self.cleaner.value(run.about | dict.fromkeys(["config", *_DATA_NAMES]))
        about |= {key: run.about[key] for key in _DATA_NAMES} | {"config": config, "tags": {}}
        files = {
            "config.yaml": _yaml(config),
            "run.json": _json(about),
            "summary.json": _json(self.cleaner.value(run.summary)),
        }
        if run.metrics:
            _ = run.predictions, run.scores  # reading them refuses a damaged file
            for name in ("predictions.csv", "subjects.csv"):
                files[name] = (run.run_dir / name).read_bytes()
        for fit in (fit for fit in run.fits if fit.is_done):
            place = fit.result_path.relative_to(run.run_dir).as_posix()
            files[place] = _json(self.cleaner.value(read_json(fit.result_path)))
        if (run.run_dir / "best.yaml").exists():
            best = read_yaml(run.run_dir / "best.yaml")
            files["best.yaml"] = _yaml(settings.portable(best, self.cleaner))
        if (run.run_dir / "trials.csv").exists():
            files["trials.csv"] = self._cleaned_table(run.run_dir / "trials.csv")
        self.files |= {f"{folder}/{name}": content for name, content in files.items()}

    def _cleaned_table(self, path: Path) -> bytes:
        with path.open(encoding="utf-8", newline="") as file:
            reader = csv.DictReader(file)
            rows, header = [self.cleaner.value(row) for row in reader], reader.fieldnames or []
        text = io.StringIO()
        writer = csv.DictWriter(text, header, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue().encode()

    def _add_code(self, run: Run) -> list[str]:
        """Add the user's modules, and the files in conf/ that a search needs. Gives notes."""
        config = assemble([layer(run.about["config"])])
        searched, choices = settings.searched_names(run.about["config"])
        code = find_code(run, config.all_classes, searched)
        notes = list(code.notes)
        self.packages |= code.packages
        if any(registry_of(model) is ESTIMATORS for model in members(config.model)):
            self.packages.add("skops")
        for name, values in choices.items():
            self.files[name] = _yaml(self.cleaner.value(values))
            notes.append(f"The search reads {name}, which the bundle has as it is now.")
        for name, file in code.files.items():
            with tokenize.open(file) as opened:  # in the encoding that the module declares
                source, encoding = opened.read(), opened.encoding
            cleaned = self.cleaner.source(source)
            self.files[name] = cleaned.encode(encoding)
            if cleaned != source:
                notes.append(
                    f"A path or a password was taken out of {name}. If the code needs it, put "
                    f"your own in the place of files/... or {REMOVED}."
                )
        return notes

    def _add_starting_decoder(self, run: Run, config: dict[str, Any]) -> list[str]:
        """Add the decoder at `pretrain.path`, if there is one. Gives notes."""
        place = (config.get("pretrain") or {}).get("path")
        if not place:
            return []
        from mi_lightning.decoding.decoder import find_decoder_file

        try:
            path = find_decoder_file(run.about["config"]["pretrain"]["path"])
            content = settings.starting_decoder(path, self.cleaner)
        except UserError as error:
            return [f"Its starting decoder is not in this bundle, and belongs at {place}. {error}"]
        was_folder = Path(run.about["config"]["pretrain"]["path"]).is_dir()
        self.files[f"{place}/decoder.pt" if was_folder else place] = content
        if path.stat().st_mtime > (run.run_dir / "summary.json").stat().st_mtime:
            return ["Its starting decoder is newer than the run, and may have been replaced."]
        return []


def write_bundle(runs: Sequence[Run], out: Path) -> Bundle:
    """Write these finished runs to the zip file `out`. No code of theirs is imported."""
    _check_out(out)
    bundle = Bundle()
    for run in runs:
        bundle.add(run)
    write_atomically(out, bundle.content())
    return bundle


def _check_out(out: Path) -> None:
    if out.suffix.lower() != ".zip" or out.is_dir():
        raise UserError(f"--out must be a file that ends in .zip, not {out}.")
    if blocking := next((folder for folder in out.parents if folder.is_file()), None):
        raise UserError(f"--out: {blocking} is a file, not a folder.")
    if out.exists() and not _is_ours(out):
        raise UserError(f"--out: {out} exists, and is not a bundle as we wrote it. Choose another.")


def _is_ours(path: Path) -> bool:
    """A bundle to which someone has added files is theirs."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest, names = json.loads(archive.read(MANIFEST)), set(archive.namelist())
        return manifest["format"] == FORMAT and names == {MANIFEST, *manifest["files"]}
    except (zipfile.BadZipFile, OSError, LookupError, TypeError, ValueError):
        return False


def _json(values: dict[str, Any]) -> bytes:
    return (json.dumps(values, indent=2, ensure_ascii=False) + "\n").encode()


def _yaml(values: dict[str, Any]) -> bytes:
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True).encode()
