"""PSS/E RAW files, revisions 29 to 35.

`records` splits a line into fields and `sections` a file into records. `buses` says where equipment
connects, `equipment`, `transformers`, `shunts`, `dc` and `facts` convert it, and `reader` runs them in turn.
"""

from gridmargin.grid.formats.psse.reader import read_raw
from gridmargin.grid.formats.psse.sections import looks_like_raw

__all__ = ["looks_like_raw", "read_raw"]
