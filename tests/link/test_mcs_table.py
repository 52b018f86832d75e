"""The stored MCS table, compared with its designer, with simulation and with its use."""

import math
from importlib import resources

import numpy as np
import pytest
import yaml

from gr_pnc.config import load
from gr_pnc.errors import BadInput
from gr_pnc.lattice import Coding
from gr_pnc.lattice.coding import BLOCK_LENGTHS
from gr_pnc.lattice.constellation import Constellation
from gr_pnc.link.adaptation.power_control import Alignment, UplinkPowerControl
from gr_pnc.link.format.headers import Arrival, EndHeader
from gr_pnc.link.format.mcs_table import GAIN_RATIOS_DB, PHASE_OFFSETS_DEG, mcs_from_row, mcs_table
from gr_pnc.link.format.schedule import schedule_for
from gr_pnc.link.mac.end_node_context import EndNodeContext
from gr_pnc.phy.estimation.feedback import Feedback
from gr_pnc.roles import ENDS
from gr_pnc.sim.exchange import Experiment, exchange
from gr_pnc.sim.point import Point
from gr_pnc.sim.rate_design import mcs_table as designer
from gr_pnc.sim.rate_design.mcs_table import FER, design_mcs, row_without_penalties
from gr_pnc.sim.rate_design.misalignment import has_penalties, needed_snr_db

STORED_TEXT = resources.files("gr_pnc.link.format").joinpath("mcs_table.yaml").read_text()
STORED_ROWS = yaml.safe_load(STORED_TEXT)


def stored_row(coding):
    """Return the row of the file that has the rates of a coding, without the link's loader."""
    key = coding.robot_order, [round(256 * rate) for rate in coding.rates]
    (row,) = (row for row in STORED_ROWS if (row["robot_order"], row["bits"]) == key)
    return row


@pytest.mark.parametrize(("robot_snr_db", "controller_extra_db"), [(5, 6), (12, 0), (22, 6)])
def test_the_table_is_what_the_designer_makes(robot_snr_db, controller_extra_db):
    fresh = row_without_penalties(design_mcs(robot_snr_db, controller_extra_db))
    (row,) = (r for r in STORED_ROWS if all(r[k] == fresh[k] for k in ("robot_order", "bits")))
    for demapper in ("joint", "modulo"):
        assert row[demapper] == pytest.approx(fresh[demapper], abs=0.11)


@pytest.mark.parametrize("length", BLOCK_LENGTHS)
def test_the_rows_rise_in_throughput_and_leave_no_gap_in_snr(length):
    table = mcs_table(Coding(block_length=length))
    assert len(table) <= 60
    assert {mcs.coding.block_length for mcs in table} == {length}
    assert (np.diff([mcs.coding.throughput() for mcs in table]) >= 0).all()
    for asymmetric in (False, True):
        snrs = sorted(robot for _, robot, other in table if (other > robot) == asymmetric)
        assert snrs[0] < 4
        assert snrs[-1] > 28
        assert np.diff(snrs).max() <= 2.1


@pytest.mark.parametrize(
    ("base", "index"),
    [(Coding(), 1), (Coding(), 13), (Coding(block_length=64, demapper="modulo"), 20)],
)
def test_an_mcs_has_its_design_error_rate_at_its_snrs(base, index):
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


def test_codes_other_than_polar_are_refused():
    with pytest.raises(BadInput, match="designed for polar"):
        mcs_table(Coding(code="ldpc"))


def test_the_command_prints_the_whole_file_with_each_penalty_in_its_own_row(monkeypatch, capsys):
    """The slow steps are replaced by the stored results, so this checks how they are joined."""
    codings = iter(mcs_from_row(row, Coding()).coding for row in 2 * STORED_ROWS)

    def without_penalties(coding):
        """Return the stored row of a coding, less its penalties."""
        return {key: value for key, value in stored_row(coding).items() if key != "misalignment"}

    monkeypatch.setattr(designer, "design_mcs", lambda *_: next(codings))
    monkeypatch.setattr(designer, "row_without_penalties", without_penalties)
    monkeypatch.setattr(
        designer, "measure_penalties", lambda mcs: stored_row(mcs.coding)["misalignment"]
    )
    designer.main()
    assert capsys.readouterr().out == STORED_TEXT


def test_exactly_the_rows_with_small_constellations_have_penalties():
    for mcs in mcs_table(Coding()):
        assert ("misalignment" in stored_row(mcs.coding)) == has_penalties(mcs.coding)


@pytest.mark.parametrize("index", [1, 6, 14])
def test_the_stored_penalties_are_what_the_simulation_measures(index):
    """One step of 0.5 dB is allowed, since another CPU may round a marginal block differently."""
    mcs = mcs_from_row(STORED_ROWS[index], Coding())
    aligned_db = needed_snr_db(mcs, 0, 0)
    for ratio_db, phase_deg in [(-9, 0), (-9, 14), (-4.5, 8), (0, 33), (3, 22), (9, 4)]:
        measured = round((needed_snr_db(mcs, ratio_db, phase_deg) - aligned_db) / 0.5)
        by_phase = STORED_ROWS[index]["misalignment"][list(GAIN_RATIOS_DB).index(ratio_db)]
        assert abs(measured - by_phase[list(PHASE_OFFSETS_DEG).index(phase_deg)]) <= 1


def effective_snrs_db(schedule, table, row, weaker_snr_db):
    """Return power control's effective SNR for one MCS, of shape (gain ratios, phase offsets).

    Each point of that grid is one segment of a full-power uplink with no ripple. The weaker
    lattice step would give the robot `weaker_snr_db`.
    """
    coding = table[row].coding
    robot_power = Constellation.hypercube(coding.robot_order).power
    controller_power = Constellation.hypercube(len(coding.rates)).power
    ratios_db, phases_deg = np.meshgrid(GAIN_RATIOS_DB, PHASE_OFFSETS_DEG, indexing="ij")
    robot_db = weaker_snr_db - np.minimum(ratios_db, 0)
    controller_db = robot_db + ratios_db + 10 * math.log10(controller_power / robot_power)
    gains = 10 ** (np.array([robot_db.ravel(), controller_db.ravel()]) / 20)
    alignment = Alignment(gains, np.ones(ratios_db.size), np.radians(phases_deg).ravel(), 0.0, 0.0)
    contexts = {end: EndNodeContext(schedule) for end in ENDS}
    for context in contexts.values():
        context.record_uplink(Arrival(EndHeader(headroom=1.0), Feedback(1, 0, 0, 0j), 1.0), None)
    snr_db = UplinkPowerControl(schedule, table, contexts).evaluate(alignment, 1)
    return snr_db[row].reshape(ratios_db.shape)


@pytest.mark.parametrize("length", [64, 256, 4096])
def test_power_control_applies_to_each_mcs_the_penalties_of_its_own_row(length):
    """The modulo demapper has no penalties, so it gives the closed form, which is a lower bound."""
    schedule = schedule_for(load(None, ["link.precoding=false"]))
    joint = mcs_table(Coding(block_length=length))
    modulo = mcs_table(Coding(block_length=length, demapper="modulo"))
    snr_db = 40.0
    for row, mcs in enumerate(joint):
        effective_db = effective_snrs_db(schedule, joint, row, snr_db)
        closed_form_db = effective_snrs_db(schedule, modulo, row, snr_db)
        if "misalignment" not in stored_row(mcs.coding):
            assert effective_db == pytest.approx(closed_form_db)
            continue
        penalties_db = 0.5 * np.array(stored_row(mcs.coding)["misalignment"])
        decodes = penalties_db < 24
        never_decodes = penalties_db > 24
        expected_db = np.maximum(closed_form_db, snr_db - penalties_db)
        assert effective_db[decodes] == pytest.approx(expected_db[decodes], abs=1e-3)
        assert effective_db[never_decodes] == pytest.approx(closed_form_db[never_decodes])
        assert (effective_db > closed_form_db + 1).mean() > 0.5
