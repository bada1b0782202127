"""The demo, with one more meter: it has a hostile name, and it reads wrong from a SIGUSR1 on.

One of the story's units has a hostile name too.
"""

import signal
import sys
import tempfile

import orjson

from gridmargin.cli.demo import stage as demo_stage
from gridmargin.cli.entry import invoke
from gridmargin.simulator import feed, story

NAME = "<img src=x onerror=window.hacked=1>"
UNIT = "<img src=y onload=1>"


def main():
    rows, payloads, wrong = story.point_rows, feed.Feed._payloads, []
    meter = {"point": NAME, "kind": "p", "element": "branch:1001-1064-1", "end": "to"}
    story.point_rows = lambda *arguments: [*rows(*arguments), meter]

    def with_fault(self):
        sent = [orjson.loads(each) for each in payloads(self)]
        sent[-1]["values"][NAME] += 500 * bool(wrong)
        return [orjson.dumps(each) for each in sent]

    feed.Feed._payloads = with_fault
    demo_stage._DEFAULT_PORTS = dict.fromkeys(demo_stage._DEFAULT_PORTS, 0)
    signal.signal(signal.SIGUSR1, lambda *_: wrong.append(True))
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as names:
        print(f"element,name\n{story.PLANT[1]},{UNIT}", file=names, flush=True)
        demo_stage._CONFIG = f'names = "{names.name}"\n{demo_stage._CONFIG}'
        return invoke(["demo", "--keep-running"])


if __name__ == "__main__":
    sys.exit(main())
