"""Block-sparse factorisations and the network's functions, compiled from `src/`.

Internal. It knows arrays, not files or names, and imports no other folder. The best instruction set
that the processor has is chosen at import; GRIDMARGIN_ISA (baseline, avx2 or avx512) overrides that.
"""

from typing import TYPE_CHECKING

from gridmargin.kernel.instruction_set import choose, load

INSTRUCTION_SET = choose()

if TYPE_CHECKING:
    from gridmargin.kernel import _baseline as native
else:
    native = load(INSTRUCTION_SET)

__all__ = ["INSTRUCTION_SET", "native"]
