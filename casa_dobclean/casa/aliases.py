"""Plain names for paths that CASA must not see.

To copy a subtable, casacore hands `cp -r '<from>' '<to>'` to the shell, so a quote in a path would end the text and
start a command. CASA's FITS library, too, reads brackets and colons in a path as commands.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def plain_name(folder: Path | str) -> Iterator[Path]:
    """A name for an existing file or folder that holds none of the user's text."""
    with tempfile.TemporaryDirectory(prefix="dobclean") as links:
        link = Path(links, "link")
        link.symlink_to(Path(folder).absolute(), target_is_directory=True)
        yield link
