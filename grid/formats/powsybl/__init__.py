"""CGMES and UCTE grids, which pypowsybl (the `cgmes` extra) imports and this package converts.

`files` gathers and checks what the user named. `network` reads pypowsybl's tables and places terminals,
`branches` and `injections` convert the equipment, and `reader` runs them in turn.
"""

from gridmargin.grid.formats.powsybl.reader import read_powsybl

__all__ = ["read_powsybl"]
