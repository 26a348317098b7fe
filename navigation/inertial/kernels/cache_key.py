"""Invalidates numba's cache when any file of this folder changes."""

import zlib
from pathlib import Path

# numba notices an edit only in a kernel's own file, but it also keys its cache by the values that a kernel closes
# over. So each kernel here closes over this one, and may call the others' subkernels and use their constants.
SOURCE_HASH = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
