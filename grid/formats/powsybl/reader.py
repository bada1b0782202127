"""From CGMES or UCTE files to a grid."""

import io
import logging
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from gridmargin.grid.errors import InputError
from gridmargin.grid.formats.draft import Draft, plain
from gridmargin.grid.formats.powsybl.branches import add_branches
from gridmargin.grid.formats.powsybl.files import Bundle, gather
from gridmargin.grid.formats.powsybl.injections import add_injections
from gridmargin.grid.formats.powsybl.network import Network
from gridmargin.grid.model import Grid

# Neither format has a base of its own.
_BASE_MVA = 100.0
_CGMES_OPTIONS = {"iidm.import.cgmes.create-busbar-section-for-every-connectivity-node": "true"}

_TABLES_NOT_MODELLED = {
    "areas": "control areas are not used, and their interchange is not controlled",
    "grounds": "earthing points are not modelled",
    "voltage_angle_limits": "limits on voltage angles are not monitored",
    "voltage_source_converters": "converters of a detailed DC model are not modelled",
}
# Each with the column that says whether it has any effect.
_EXTENSIONS_NOT_MODELLED = {
    ("hvdcAngleDroopActivePowerControl", "enabled"): "a DC line's AC emulation is not modelled",
    ("voltagePerReactivePowerControl", "slope"): "the slope of a static var compensator is not modelled",
}


def read_powsybl(path: Path) -> Grid:
    """Read a CGMES model (a folder, a zip, or one of its XML files) or a UCTE file."""
    bundle = gather(path)
    if find_spec("pypowsybl") is None:
        cause = "CGMES and UCTE files need the cgmes extra: pip install 'gridmargin[cgmes]'"
        raise InputError.at(path, None, cause)
    pypowsybl = _import_quietly()
    draft = Draft(_BASE_MVA)
    try:
        options = {} if bundle.is_ucte or bundle.is_iidm else _CGMES_OPTIONS
        imported = pypowsybl.network.load_from_binary_buffers([io.BytesIO(bundle.zipped)], options)
        network = Network(imported, path, bundle, draft)
        add_injections(network)
        add_branches(network)
        _name_what_is_left_out(network, bundle)
    except pypowsybl.PyPowsyblError as error:
        raise InputError.at(
            path, None, f"pypowsybl cannot import it: {' '.join(str(error).split())}"
        ) from None
    if not draft.buses:
        raise InputError.at(path, None, "the model has no buses: is its topology (TP) file missing?")
    return draft.finish(path.resolve().stem)


def _import_quietly() -> ModuleType:
    """On import, pypowsybl warns that its optimal power flow, which we do not use, is not installed."""
    log = logging.getLogger("powsybl")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        return import_module("pypowsybl")
    finally:
        log.setLevel(level)


def _name_what_is_left_out(network: Network, bundle: Bundle) -> None:
    draft, imported = network.draft, network.imported
    for table, cause in _TABLES_NOT_MODELLED.items():
        for row in network.rows(table):
            draft.warn(network.place(row), cause)
    for (extension, column), cause in _EXTENSIONS_NOT_MODELLED.items():
        for element, value in imported.get_extensions(extension)[column].items():
            if value:
                draft.warn(plain(element), cause)
    # pypowsybl drops equipment that it cannot connect, and says so only in its log.
    kept = {*imported.get_identifiables().index, *imported.get_aliases()["alias"]}
    for mrid, kind in bundle.equipment.items():
        if mrid not in kept:
            cause = "equipment that could not be connected is left out: is a boundary file missing?"
            draft.warn(f"{kind} {plain(mrid)}", cause)
    for place, cause in bundle.remarks:
        draft.warn(plain(place), cause)
