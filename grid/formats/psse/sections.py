"""The outline of a RAW file: its revision, and which lines make up each record of each section."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.psse.records import Record, split_fields

OLDEST_REVISION, NEWEST_REVISION = 29, 35

# The sections in file order: name, first and last revision that has it in this place, and the words
# by which the comment on the terminator before it ("0 / END OF ..., BEGIN ...") announces it.
_SECTIONS = (
    ("bus", 29, 35, "BUS DATA"),
    ("load", 29, 35, "LOAD"),
    ("fixed shunt", 31, 35, "FIXED"),
    ("generator", 29, 35, "GENERATOR"),
    ("branch", 29, 35, "BRANCH|NON.?TRANSFORMER"),
    ("system switching device", 34, 35, "SYSTEM SWITCHING"),
    ("transformer", 29, 35, "TRANSFORMER DATA"),
    ("area", 29, 35, "AREA (DATA|INTERCHANGE)"),
    ("two-terminal DC", 29, 35, "TWO.TERMINAL"),
    ("VSC DC", 29, 35, "VSC|VOLTAGE SOURCE"),
    ("switched shunt", 29, 30, "SWITCHED SHUNT"),
    ("impedance correction", 29, 35, "(TRANSFORMER )?IMPEDANCE"),
    ("multi-terminal DC", 29, 35, "MULTI.TERMINAL"),
    ("multi-section line", 29, 35, "MULTI.SECTION"),
    ("zone", 29, 35, "ZONE"),
    ("inter-area transfer", 29, 35, "INTER.AREA"),
    ("owner", 29, 35, "OWNER"),
    ("FACTS device", 29, 35, "FACTS"),
    ("switched shunt", 31, 35, "SWITCHED SHUNT"),
    ("GNE device", 32, 35, "GNE"),
    ("induction machine", 33, 35, "INDUCTION"),
    ("substation", 34, 35, "SUBSTATION DATA"),
)
_ANNOUNCEMENTS = {name: re.compile(rf"BEGIN ({words})", re.IGNORECASE) for name, _, _, words in _SECTIONS}

_NO_DATA = re.compile(r"\s*+(@!|/|$)")
# A row of commas is a winding or a heading of defaults. Where a record should start, it is an empty row.
_EMPTY_ROW = re.compile(r"[\s,]*+$")
_TERMINATOR = re.compile(r"""\s*+(0|'0'|"0")(?![^\s,/])""")
_QUIT = re.compile(r"[\s,]*+[Qq][\s,]*+(/|$)")
_SETTING = re.compile(r"\s*+[A-Za-z]{2}")
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([Ee][-+]?\d++)?")
_REVISION_IN_COMMENT = re.compile(r"PSS\S{0,5}E[- ]?(\d\d)\b", re.IGNORECASE)

# PSS/E allows 12 converters, 20 DC buses and 20 DC links in one multi-terminal line.
_MOST_DC_PARTS = 100
# The case identification comes within this many characters, comments before it included.
_HEAD_CHARACTERS = 65_536


def looks_like_raw(text: str) -> bool:
    """Whether the text starts as a RAW file does, or as a RAWX file, which `read_raw` refuses by name."""
    head = text[:_HEAD_CHARACTERS]
    if _is_rawx(head):
        return True
    first = next((line for line in _split_lines(head) if not _NO_DATA.match(line)), None)
    if first is None:
        return False
    fields = split_fields(first)
    if not all(_NUMBER.fullmatch(field) for field in fields[:3] if field):
        return False
    return not fields or fields[0] in ("", "0", "1")


def _is_rawx(text: str) -> bool:
    head = text[:_HEAD_CHARACTERS]
    return head.lstrip().startswith("{") and '"caseid"' in head


def _split_lines(text: str) -> list[str]:
    """Not `splitlines`: a name may hold a form feed or U+0085."""
    return text.rstrip().split("\n")


class RawFile:
    """A file cut into sections. Lines are split into fields only as they are read, to save memory."""

    def __init__(self, text: str, path: Path) -> None:
        if _is_rawx(text):
            raise InputError.at(path, None, "RAWX (JSON) is not supported: save the case as a RAW file")
        self.path = path
        self.remarks: list[tuple[str, str]] = []  # the place and cause of each warning
        self._lines = _split_lines(text)
        self._next = 0  # counts from 0, so it is also the number of the line last taken
        self._section = "case identification"
        self._records: dict[str, list[list[int]]] = {}
        header = self._record(self._take())
        if header.code(0, "IC", 0, 0, 1) == 1:
            raise header.error("IC is 1: the file holds changes to another case, not a whole case")
        self.base_mva = header.positive(1, "SBASE", 100)
        self._next += 2  # two lines of title, which may hold anything
        self.revision = self._detect_revision(header)
        # By section, the field that says that its ratings are apparent powers, not currents.
        self.rated_in_mva = {
            section: name
            for section, position, name in (("transformer", 3, "XFRRAT"), ("branch", 4, "NXFRAT"))
            if self.revision > 30 and header.number(position, name, 1) <= 0
        }
        self.settings = self._take_settings() if self.revision >= 34 else []
        self._take_sections()

    def groups(self, section: str) -> Iterator[list[Record]]:
        """The lines of each record of a section."""
        for lines in self._records.get(section, ()):
            yield [Record(self.path, section, line, self._lines[line - 1]) for line in lines]

    def records(self, section: str) -> Iterator[Record]:
        """The first line of each record of a section."""
        for lines in self._records.get(section, ()):
            yield Record(self.path, section, lines[0], self._lines[lines[0] - 1])

    def places(self, section: str) -> list[str]:
        """Where each record of a section starts."""
        return [f"line {lines[0]}" for lines in self._records.get(section, ())]

    def _record(self, line: int) -> Record:
        return Record(self.path, self._section, line, self._lines[line - 1])

    def _peek(self) -> str | None:
        """The next line that holds data."""
        while self._next < len(self._lines):
            if not _NO_DATA.match(text := self._lines[self._next]):
                return text
            self._next += 1
        return None

    def _take(self) -> int:
        if self._peek() is None:
            cause = f"the file ends in the middle of the {self._section} data: is it cut short?"
            raise InputError.at(self.path, len(self._lines), cause)
        self._next += 1
        return self._next

    def _detect_revision(self, header: Record) -> int:
        comment = _REVISION_IN_COMMENT.search(self._lines[header.line - 1])
        revision = header.integer(2, "REV", 0) or (int(comment[1]) if comment else self._guess(header))
        if not OLDEST_REVISION <= revision <= NEWEST_REVISION:
            raise header.error(
                f"revision {revision} is not supported: save the case as revision 30 to {NEWEST_REVISION}"
            )
        return revision

    def _guess(self, header: Record) -> int:
        """Up to revision 30 a bus record has 11 fields, with GL and BL where AREA and ZONE came to be."""
        first = self._peek() or ""
        if _SETTING.match(first) or _TERMINATOR.match(first):
            raise header.error("REV (field 3) is missing, and revisions 34 and 35 cannot be told apart")
        bus = split_fields(first)
        revision = 30 if 9 < len(bus) <= 11 and ("." in bus[4] or "." not in bus[7]) else 33
        self.remarks.append((header.place, f"the file states no revision, and is read as {revision}"))
        return revision

    def _take_settings(self) -> list[int]:
        """The system-wide data, which early writers of revision 34 leave out, terminator and all."""
        self._section = "system-wide"
        settings = []
        while _SETTING.match(self._peek() or ""):
            settings.append(self._take())
        if _TERMINATOR.match(self._peek() or ""):
            self._take()
        return settings

    def _take_sections(self) -> None:
        terminator = 0
        for self._section in (name for name, first, last, _ in _SECTIONS if first <= self.revision <= last):
            if self._peek() is None and "transformer" in self._records:
                self._note_early_end()
                return
            records = self._records[self._section] = []
            while not self._at_terminator():
                if _QUIT.match(self._peek() or ""):
                    return
                if not records and terminator:
                    self._check_announcement(terminator)
                records.append(self._take_record())
            terminator = self._take()
        while self._at_terminator():
            self._take()
        if not _QUIT.match(self._peek() or "Q"):
            cause = f"data after the last section of revision {self.revision} is not read"
            self.remarks.append((f"line {self._next + 1}", cause))

    def _note_early_end(self) -> None:
        if "switched shunt" not in self._records:
            cause = f"the file ends before the {self._section} data without a Q record, and may be cut short"
            self.remarks.append((f"line {len(self._lines)}", cause))

    def _at_terminator(self) -> bool:
        while (text := self._peek() or "") and _EMPTY_ROW.match(text):
            self._take()
        if not _TERMINATOR.match(text):
            return False
        if any(_NUMBER.fullmatch(field) and float(field) for field in split_fields(text)[1:3]):
            raise self._record(self._take()).error("a record starts with 0, which only ends a section")
        return True

    def _check_announcement(self, terminator: int) -> None:
        """A lost terminator or a wrong revision would have one section's numbers read as another's."""
        comment = self._lines[terminator - 1]
        announced = [name for name, words in _ANNOUNCEMENTS.items() if words.search(comment)]
        if announced and self._section not in announced:
            cause = (
                f"the {announced[0]} data begins where revision {self.revision} has the {self._section} "
                "data: a section's closing 0 is missing or repeated above, or the revision is wrong"
            )
            raise InputError.at(self.path, terminator, cause)

    def _take_record(self) -> list[int]:
        first = self._take()
        match self._section:
            case "transformer":
                return [first, *self._take_transformer(self._record(first))]
            case "two-terminal DC" | "VSC DC":
                return [first, self._take(), self._take()]
            case "multi-terminal DC":
                head, names = self._record(first), enumerate(("NCONV", "NDCBS", "NDCLN"), 1)
                count = sum(head.code(position, name, None, 0, _MOST_DC_PARTS) for position, name in names)
                return [first, *(self._take() for _ in range(count))]
            case "impedance correction" if self.revision >= 34:
                return [first, *self._take_more_points()]
            case "GNE device":
                return [first, *self._take_device_values(self._record(first))]
            case "substation":
                return [first, *self._take_substation()]
        return [first]

    def _take_transformer(self, head: Record) -> list[int]:
        head.integer(0, "I")
        head.integer(1, "J")
        lines = [self._take() for _ in range(3 if head.integer(2, "K", 0) else 2)]
        # A blank line is a winding with all its defaults only if no other last line follows it.
        following = self._next
        fields = split_fields(self._peek() or "")
        starts_next = fields[:1] == ["0"] or (len(fields) > 2 and all(map(str.isdigit, fields[:2])))
        if starts_next and self._next > following and not self._lines[following].strip():
            return [*lines, following + 1]
        return [*lines, self._take()]

    def _take_more_points(self) -> list[int]:
        """Further lines of a table hold whole (T, real, imaginary) points; a first line has one more."""
        lines = []
        while (fields := split_fields(self._peek() or "")) and len(fields) % 3 == 0:
            lines.append(self._take())
        return lines

    def _take_device_values(self, head: Record) -> list[int]:
        """A GNE device's status, if not on its first line, and its three kinds of values, ten to a line."""
        counts_at = 3 + head.code(2, "NTERM", 1, 0, len(head.fields))
        counts_at = max(counts_at, len(head.fields) - 6)  # some writers pad the list of buses
        names = enumerate(("NREAL", "NINTG", "NCHAR"), counts_at)
        count = sum(math.ceil(head.integer(position, name, 0) / 10) for position, name in names)
        return [self._take() for _ in range(count + (len(head.fields) <= counts_at + 3))]

    def _take_substation(self) -> list[int]:
        """Nodes, switching devices and terminals, each list with its terminator."""
        lines: list[int] = []
        for _ in range(3):
            while not self._at_terminator():
                if _QUIT.match(self._peek() or ""):
                    return lines
                lines.append(self._take())
            lines.append(self._take())
        return lines
