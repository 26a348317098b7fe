"""The writers of RINEX files."""

from slipmend.formats.rinex.write_navigation import navigation_text
from slipmend.formats.rinex.write_observations import observations_text

__all__ = ["navigation_text", "observations_text"]
