"""The files of one CGMES, XIIDM or UCTE model, checked here because pypowsybl's errors name no line."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any
from xml.parsers import expat

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.powsybl.cim import Cim
from gridmargin.grid.formats.text import MEGABYTE, ZIP_MARK, decode, quoted, read_bytes

# Unpacked, over all files. A merged model of continental Europe is about half of this.
MODEL_LIMIT_BYTES = 4000 * MEGABYTE
# Sixty operators with five profiles each stay far below this.
MOST_FILES = 2000

THE_EXTRA = "the cgmes extra: pip install 'gridmargin[cgmes]'"
DETAILED_DC = "converters of a detailed DC model are not modelled"
LOAD_MODELS = "voltage-dependent load characteristics are not used: loads are constant power"

_HEAD_BYTES = 65_536  # holds a CGMES file's header
_UCTE = re.compile(r"\s*##[CN]")
_RDF = re.compile(rb"<(?:\w+:)?RDF\b")
_PROFILE = re.compile(rb"<\w+:Model\.profile>([^<]*)")
_SCENARIO = re.compile(rb"<\w+:Model\.scenarioTime>\s*([^<]*)")
_IIDM = re.compile(rb"<(?:\w+:)?network\b[^>]*/schema/iidm/")
_ENDINGS = (".xml", ".zip", ".uct", ".ucte", ".xiidm", ".iidm", ".gz", ".bz2", ".xz", ".zst")
_CHUNK_BYTES = 4 * MEGABYTE

# What an XIIDM file may hold and pypowsybl has no table for, by its tag.
_IIDM_NOT_MODELLED = {
    "zipModel": LOAD_MODELS,
    "exponentialModel": LOAD_MODELS,
    "lineCommutatedConverter": DETAILED_DC,
    "overloadManagementSystem": "automatic tripping on overload is not modelled",
}

# The columns of the numbers in each UCTE block: (name, first column, last column), counted from 1.
_UCTE_NUMBERS = {
    "N": (("node type", 25, 25), ("voltage", 27, 32), ("active load", 34, 40), ("reactive load", 42, 48)),
    "L": (("status", 21, 21), ("resistance", 23, 28), ("reactance", 30, 35), ("susceptance", 37, 44)),
    "T": (("status", 21, 21), ("rated voltage 1", 23, 27), ("resistance", 41, 46), ("reactance", 48, 53)),
}


class FileFormat(Enum):
    """Each with the ending by which pypowsybl knows it."""

    CGMES = "xml"
    XIIDM = "xiidm"
    UCTE = "uct"


@dataclass(frozen=True)
class Bundle:
    """What pypowsybl is given, and what was learnt of it on the way."""

    format: FileFormat
    zipped: bytes
    order: dict[str, int]  # the place of each id in the files
    remarks: list[tuple[str, str]] = field(default_factory=list)  # the file or id, and cause, of each warning
    cim: Cim = field(default_factory=Cim)


def _zstandard(packed: io.BytesIO) -> Any:
    import zstandard

    return zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)


# By the first bytes of a compressed file.
_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
}
PACKED_MARKS = (ZIP_MARK, *_DECOMPRESSORS)


def gather(path: Path) -> Bundle:
    """Collect a folder, a packed file, an XIIDM or UCTE file, or one CGMES file with those beside it."""
    if path.is_dir():
        sources = _listed(path, _ENDINGS)
    elif (own := read_bytes(path, MODEL_LIMIT_BYTES)).startswith(PACKED_MARKS) or not _RDF.search(_head(own)):
        sources = [path]
    else:
        sources = sorted({path, *_listed(path.parent, (".xml",))})
    files = dict(_Unpacker(path).unpack(sources))
    if cgmes := {place: data for place, data in files.items() if _RDF.search(_head(data))}:
        return _cgmes_bundle(path, cgmes, [Path(place).name for place in files if place not in cgmes])
    whole = [place for place, data in files.items() if _is_ucte(data) or _IIDM.search(_head(data))]
    if len(whole) != 1:
        cause = f"holds {len(whole)} XIIDM or UCTE files: name one"
        raise InputError.at(path, None, cause if whole else "holds no CGMES or UCTE files, and no XIIDM file")
    place, data = whole[0], files[whole[0]]
    if not _is_ucte(data):
        return _iidm_bundle(data, place)
    text = _checked_ucte(data, place)
    ids = [line[:width] for line in text for width in (8, 19)]  # of a node, and of a link
    return Bundle(
        FileFormat.UCTE, _zipped(["\n".join([*text, ""]).encode("ascii")], FileFormat.UCTE), _places(ids)
    )


def _listed(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    try:
        found = [path for path in folder.iterdir() if path.suffix.lower() in endings and path.is_file()]
    except OSError as error:
        raise InputError.at(folder, None, f"cannot be read: {error.strerror}") from None
    return sorted(path for path in found if not path.name.startswith("."))


def _head(data: bytes) -> bytes:
    """The start of a file as ASCII, even if it is UTF-16."""
    return data[:_HEAD_BYTES].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")


def _is_ucte(data: bytes) -> bool:
    return bool(_UCTE.match(_head(data).decode("latin-1")))


class _Unpacker:
    """Reads files, unpacks those that are zipped or compressed, and stops before they pass the limits."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._bytes = self._files = 0

    def unpack(self, sources: list[Path]) -> Iterator[tuple[str, bytes]]:
        for source in sources:
            data = read_bytes(source, MODEL_LIMIT_BYTES)
            self._count(len(data))
            # Operators zip each profile, and then zip those.
            yield from self._members(str(source), data, depth=2)

    def _count(self, size: int, files: int = 1) -> None:
        self._bytes, self._files = self._bytes + size, self._files + files
        if self._bytes > MODEL_LIMIT_BYTES or self._files > MOST_FILES:
            limit = f"{MODEL_LIMIT_BYTES // MEGABYTE} MB unpacked, or {MOST_FILES} files"
            raise InputError.at(self._path, None, f"the model is larger than the limit of {limit}")

    def _members(self, place: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        for mark, decompressor in _DECOMPRESSORS.items():
            if data.startswith(mark):
                data = self._decompressed(place, decompressor, data)
                break
        if not depth or not data.startswith(ZIP_MARK):
            yield place, data
            return
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
                for member in members:
                    self._count(member.file_size)
                unpacked = [(f"{place}/{member.filename}", archive.read(member)) for member in members]
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise InputError.at(place, None, f"the zip cannot be unpacked: {error}") from None
        for name, content in unpacked:
            yield from self._members(name, content, depth - 1)

    def _decompressed(self, place: str, decompressor: Callable[[io.BytesIO], Any], data: bytes) -> bytes:
        chunks = []
        try:
            with decompressor(io.BytesIO(data)) as stream:
                while chunk := stream.read(_CHUNK_BYTES):
                    self._count(len(chunk), files=0)
                    chunks.append(chunk)
        except InputError:
            raise
        except ImportError:
            raise InputError.at(place, None, f"a .zst file needs {THE_EXTRA}") from None
        except Exception as error:  # each library has errors of its own
            raise InputError.at(place, None, f"the file cannot be unpacked: {error}") from None
        return b"".join(chunks)


def _cgmes_bundle(path: Path, files: dict[str, bytes], ignored: list[str]) -> Bundle:
    # A folder often holds a model both zipped and unpacked.
    contents, cim = {data: place for place, data in files.items()}, Cim()
    for data, place in contents.items():
        _parse_xml(data, place, cim.listen)
    _check_profiles(path, [_head(data) for data in contents])
    remarks = [(name, "a file that is not CGMES is not read") for name in ignored]
    texts = map(cim.aim_past_busbars, contents)
    return Bundle(FileFormat.CGMES, _zipped(texts, FileFormat.CGMES), _places(cim.objects), remarks, cim)


def _iidm_bundle(data: bytes, place: str) -> Bundle:
    ids, remarks = [""], []

    def note(tag: str, attributes: dict[str, str]) -> None:
        if "id" in attributes:
            ids.append(attributes["id"])
        if cause := _IIDM_NOT_MODELLED.get(tag.rpartition(":")[2]):
            remarks.append((ids[-1], cause))

    _parse_xml(data, place, lambda parser: setattr(parser, "StartElementHandler", note))
    return Bundle(FileFormat.XIIDM, _zipped([data], FileFormat.XIIDM), _places(ids), remarks)


def _places(ids: Iterable[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(dict.fromkeys(ids))}


def _zipped(contents: Iterable[bytes], form: FileFormat) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number, data in enumerate(contents):
            archive.writestr(f"model_{number}.{form.value}", data)
    return packed.getvalue()


def _parse_xml(data: bytes, place: str, listen: Callable[[expat.XMLParserType], None]) -> None:
    parser = expat.ParserCreate()
    listen(parser)

    def refuse_doctype(*_: object) -> None:
        raise InputError.at(place, parser.CurrentLineNumber, "a DOCTYPE is not allowed in a grid file")

    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        cause = f"the XML is damaged or cut short: {expat.ErrorString(error.code)}"
        raise InputError.at(place, error.lineno, cause) from None
    except InputError:
        raise
    except (LookupError, ValueError) as error:
        raise InputError.at(place, 1, f"the XML's encoding cannot be read: {error}") from None


def _check_profiles(path: Path, heads: list[bytes]) -> None:
    profiles = [b" ".join(_PROFILE.findall(head)) for head in heads]
    if not any(profiles):
        return  # CIM 14 has no headers
    if not any(b"EquipmentCore" in profile or b"CoreEquipment" in profile for profile in profiles):
        raise InputError.at(path, None, "the model's equipment (EQ) file is missing")
    hypotheses = [head for head, profile in zip(heads, profiles, strict=True) if b"SteadyState" in profile]
    if not hypotheses:
        raise InputError.at(path, None, "the model's steady state hypothesis (SSH) file is missing")
    times = sorted({time.decode(errors="replace") for head in hypotheses for time in _SCENARIO.findall(head)})
    if len({time[:16] for time in times}) > 1:  # to the minute: writers differ in what follows
        cause = f"there are SSH files for {times[0]} and for {times[-1]}: give each its own folder or zip"
        raise InputError.at(path, None, cause)


def _checked_ucte(data: bytes, place: str) -> list[str]:
    """The lines in the form that pypowsybl reads, with one byte to a column."""
    lines = decode(data, place).split("\n")
    block = ""
    nodes: set[str] = set()
    for number, line in enumerate(lines, 1):
        if line.startswith("##"):
            block = block if line.startswith("##Z") else line[2:4].strip()
        elif line.strip() and block in _UCTE_NUMBERS:
            if cause := _ucte_fault(line, block, nodes):
                raise InputError.at(place, number, cause)
            if block == "N":
                nodes.add(line[:8])
    if not nodes:
        raise InputError.at(place, None, "the file has no nodes (##N)")
    kept = [line for line in lines if line.strip()]
    if not kept[0].startswith("##C"):
        kept.insert(0, "##C 2007.05.01")
    return [line.encode("ascii", "replace").decode() for line in kept]


def _ucte_fault(line: str, block: str, nodes: set[str]) -> str | None:
    for name, first, last in _UCTE_NUMBERS[block]:
        text = line[first - 1 : last].strip()
        if not text and block != "N" and name != "susceptance":
            return f"the {name} (columns {first} to {last}) is missing: is the line cut short?"
        try:
            float(text or 0)
        except ValueError:
            return f"the {name} (columns {first} to {last}) is {quoted(text)}, not a number"
    unknown = [node for node in (line[:8], line[9:17]) if block != "N" and node not in nodes]
    return f"node {quoted(unknown[0])} is not among the nodes" if unknown else None
