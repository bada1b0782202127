import json
from dataclasses import dataclass

import pytest

from gridmargin.cli.entry import invoke


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda text: pytest.fail(f"{text} is not JSON"))

    def refuses(self, *words):
        """Exit 2, with one line that holds all these words."""
        assert (self.code, self.out, self.err.count("\n")) == (2, "", 1), self
        assert all(str(word) in self.err for word in words), self.err
        return True


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = invoke([str(each) for each in arguments])
        return Outcome(code, *capfd.readouterr())

    return run
