"""This module writes files atomically, so that an interrupted write never leaves half a file."""

import os
from pathlib import Path
from uuid import uuid4


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that an interruption never leaves it half written.

    The content goes to a temporary file in the same folder, which is then renamed to `path`.

    Args:
        path: The file to create or replace. Missing parent folders are created.
        content: What to write. Text is encoded as UTF-8.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid4().hex[:8]}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
