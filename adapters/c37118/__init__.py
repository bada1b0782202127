"""IEEE C37.118 synchrophasors, in the 2005 and 2011 versions.

`frames`, `configuration` and `data` are the codec, and `session` is the client's side of the dialogue;
none of them does I/O. `client` runs a session over a `transport`, and `channels` finds the points in it.
"""

from gridmargin.adapters.c37118.client import open_source, probe
from gridmargin.adapters.c37118.settings import C37118Settings

__all__ = ["C37118Settings", "open_source", "probe"]
