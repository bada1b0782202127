"""A utility's kind of CGMES model, from `init` to a daemon that watches its simulation."""

from pathlib import Path

import pytest

from tests.cli.processes import started
from tests.cli.test_live_commands import QUICK, get
from tests.support.brokers import free_port
from tests.support.cases import outside_path
from tests.support.mrids import mrids_shown


@pytest.mark.slow
def test_svedala_runs_through_init_run_and_simulate(cli):
    assert cli("init", outside_path("cgmes/relicap_svedala")).code == 0
    config, http = Path("gridmargin.toml"), free_port()
    text = config.read_text().replace("= 1883", f"= {free_port()}").replace("= 9464", f"= {http}")
    config.write_text(text + QUICK)
    with started("simulate", config), started("run", config, stderr=None):
        get(http, "/readyz")
        state, boundaries = (get(http, f"/api/v1/{path}").json() for path in ("state", "boundaries"))
    assert (state["status"], state["unobservable_count"], state["rejected"]) == ("converged", 0, [])
    # The SV file has 822.9 MW through this transformer, which is rated 582.7 MVA.
    (transformer,) = (each for each in state["branches"] if each["name"] == "CT31_T401")
    assert transformer["p_to_mw"] == pytest.approx(822.9, rel=0.03)
    assert "CT31_T401" in {each["name"] for each in boundaries["violations"]}
    assert not mrids_shown([state, boundaries])
