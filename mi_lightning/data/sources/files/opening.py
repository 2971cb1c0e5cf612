"""Opens each chosen file with its format's reader, and adds what the files beside it say."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mi_lightning.config.data import Files
from mi_lightning.data.formats import READERS, reader, suffix
from mi_lightning.data.formats.arrays.layout import arrange
from mi_lightning.data.formats.content import Content, NotARecording
from mi_lightning.data.names import select
from mi_lightning.data.sources.files import sidecars
from mi_lightning.data.sources.files.finding import Found, find
from mi_lightning.errors import UserError


def companions(found: list[Found], config: Files) -> list[Path]:
    """Every file that has a say in these recordings."""
    paths = []
    for path in (each.path for each in found):
        paths += [path, *sidecars.tables(path).values()]
        if suffix(path) == ".gdf":
            paths += sidecars.label_files(path, Path(config.path))
        if hasattr(module := reader(path), "companions"):
            paths += module.companions(path)
    return paths


def contents(
    config: Files, labelled: bool, notes: list[str]
) -> Iterator[tuple[Found, Content, float]]:
    """What the chosen files hold, and the share of their bytes read so far. Adds to `notes`."""
    found = _chosen(find(config), config)
    sizes = [max(each.path.stat().st_size, 1) if each.path.exists() else 1 for each in found]
    skipped: list[str] = []
    present: dict[str, set[str]] = {"subject": set(), "run": set()}
    done, total = 0, sum(sizes)
    for each, size in zip(found, sizes, strict=True):
        done += size
        try:
            parts = _open(each, config, labelled)
        except NotARecording as error:
            skipped.append(str(error))
            notes.append(f"Not used: {error}")
            continue
        for content in parts:
            names = each.names | content.names
            for kind, seen in present.items():
                seen.add(names[kind])
            if _is_asked(names["subject"], config.subjects) and _is_asked(
                names["run"], config.runs
            ):
                yield each, content, done / total
    if len(skipped) == len(found):
        raise UserError("\n".join(skipped[:5]))
    select(config.subjects, present["subject"], "subject")
    select(config.runs, present["run"], "run")


def _chosen(found: list[Found], config: Files) -> list[Found]:
    for kind, wanted in (("subject", config.subjects), ("run", config.runs)):
        names = {each.names[kind] for each in found}
        inside = all(READERS[suffix(each.path) or ""] in ("mat", "npy", "text") for each in found)
        if not (inside and names == {"1"}):  # a column may yet name several
            kept = select(wanted, names, kind)
            found = [each for each in found if each.names[kind] in kept]
    return found


def _is_asked(name: str, wanted: list[str] | None) -> bool:
    for candidate in wanted or ():
        with suppress(UserError):
            return bool(select([candidate], [name], "name"))
    return wanted is None


def _open(found: Found, config: Files, labelled: bool) -> list[Content]:
    module = reader(found.path)
    try:
        if not found.path.stat().st_size:
            raise UserError(f"{found.path} is empty. Remove it, or restore it from a copy.")
        tables = sidecars.tables(found.path)
        # With a table of events, data.label_column names one of its columns.
        own = config.model_copy(update={"label_column": None}) if "events" in tables else config
        if hasattr(module, "variables"):
            parts = arrange(module.variables(found.path), found.path, own)
        else:
            parts = module.read(found.path, own)
        for content in parts:
            sidecars.apply(content, tables, config)
            if suffix(found.path) == ".gdf":
                sidecars.reveal_cues(content, found.path, Path(config.path), labelled)
    except (UserError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to say that a file is damaged
        raise UserError(
            f"Cannot read {found.path}: it is damaged, truncated, incomplete or in another format "
            f"({type(error).__name__}: {str(error)[:200]}). Restore it, or leave it out with "
            "data.pattern."
        ) from error
    return parts
