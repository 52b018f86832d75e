"""Our polar decoders, compared with GNU Radio's."""

import numpy as np
import pytest

from gr_pnc.apps.measure.decoders import GnuRadioDecoder, measure, noisy_blocks
from gr_pnc.codes.polar import PolarCode


@pytest.mark.parametrize(("length", "dimension"), [(64, 20), (256, 115), (256, 241), (1024, 700)])
def test_sc_makes_the_same_decisions_as_gnu_radio(length, dimension):
    code = PolarCode(length, dimension)
    bits, llr = noisy_blocks(code, 203, 4.5 if dimension == 241 else 2)
    theirs = GnuRadioDecoder(code, llr)
    theirs.run()
    assert 0.03 < (theirs.bits != bits).any(axis=1).mean() < 0.8  # Failures are compared too.
    assert np.array_equal(code.decode(llr), theirs.bits)


def test_the_benchmark_compares_decoders_that_work():
    report = measure(0, blocks=128)
    sc = report["sc"]
    listed = report["list_8"]
    assert sc["ours_fer"] == sc["gnuradio_fer"]
    assert listed["ours_fer"] <= listed["gnuradio_fer"] <= sc["ours_fer"] < 0.3
