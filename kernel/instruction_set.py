"""The choice among the kernel's builds, one for each instruction set."""

import os
from importlib import import_module
from types import ModuleType


def load(name: str) -> ModuleType:
    """The build for one instruction set."""
    return import_module(f"gridmargin.kernel._{name}")


def available() -> list[str]:
    """The instruction sets that this processor runs, best last."""
    return list(load("baseline").instruction_sets())


def choose() -> str:
    """The best one, or the one that the environment names."""
    names = available()
    name = os.environ.get("GRIDMARGIN_ISA") or names[-1]
    if name not in names:
        raise RuntimeError(f"GRIDMARGIN_ISA is {name!r}, but this processor runs only {', '.join(names)}")
    return name
