"""The stored ladder, against the designer and against simulation."""

from importlib import resources

import numpy as np
import pytest
import yaml

from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS
from gr_pnc.link.format.mcs_table import mcs_table
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.rate_design.mcs_table import FER, design_mcs, stored_form


@pytest.mark.parametrize(("robot_snr_db", "lead_db"), [(5, 6), (12, 0), (22, 6)])
def test_the_table_is_what_the_designer_makes(robot_snr_db, lead_db):
    stored = yaml.safe_load(
        resources.files("gr_pnc.link.format").joinpath("mcs_table.yaml").read_bytes()
    )
    fresh = stored_form(design_mcs(robot_snr_db, lead_db))
    (row,) = (r for r in stored if all(r[key] == fresh[key] for key in ("robot_order", "bits")))
    for demapper in ("joint", "modulo"):
        assert row[demapper] == pytest.approx(fresh[demapper], abs=0.11)


@pytest.mark.parametrize("length", BLOCK_LENGTHS)
def test_rungs_rise_and_leave_no_gap(length):
    rungs = mcs_table(Coding(block_length=length))
    assert len(rungs) <= 60
    assert {rung.coding.block_length for rung in rungs} == {length}
    assert (np.diff([rung.coding.throughput() for rung in rungs]) >= 0).all()
    for asymmetric in (False, True):
        snrs = sorted(robot for _, robot, other in rungs if (other > robot) == asymmetric)
        assert snrs[0] < 4
        assert snrs[-1] > 28
        assert np.diff(snrs).max() <= 2.1


@pytest.mark.parametrize(
    ("base", "index"),
    [(Coding(), 1), (Coding(), 13), (Coding(block_length=64, demapper="modulo"), 20)],
)
def test_a_rung_works_at_its_snrs(base, index):
    coding, *snrs_db = mcs_table(base)[index]
    experiment = Experiment(coding=coding)
    power = exchange(experiment).power
    noise_vars = (
        np.array([power["robot"], power["controller"]]) / 2 / 10 ** (np.array(snrs_db) / 10)
    )
    assert noise_vars[0] == pytest.approx(noise_vars[1])
    point = Point(experiment, noise_vars[0], 8000)
    errors = sum(point.run_batch(batch).first_slot_errors for batch in range(point.batches))
    assert FER / 2 < errors / point.frames < FER * 2


def test_other_codes_are_refused():
    with pytest.raises(BadInput, match="designed for polar"):
        mcs_table(Coding(code="ldpc"))
