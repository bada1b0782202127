"""A pytest plugin, for `make test-sanitized`: the kernel comes from the build that has the sanitizers."""

import sys
from importlib.machinery import ExtensionFileLoader
from importlib.util import spec_from_loader
from pathlib import Path

BUILD = Path(__file__).parents[2] / "build" / "sanitized"
PREFIX = "gridmargin.kernel."


class SanitizedKernel:
    def find_spec(self, name, path=None, target=None):
        if not name.startswith(PREFIX + "_"):
            return None
        (library,) = BUILD.glob(name.removeprefix(PREFIX) + ".*.so")
        return spec_from_loader(name, ExtensionFileLoader(name, str(library)))


sys.meta_path.insert(0, SanitizedKernel())


def pytest_sessionstart():
    from gridmargin.kernel import native

    assert Path(native.__file__).parent == BUILD
