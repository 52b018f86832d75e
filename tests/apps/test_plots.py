"""Tests of saving a plot."""

import pytest

from gr_pnc.apps.plots import new_plot, save_plot


@pytest.mark.parametrize(
    ("name", "signature"),
    [("plot", b"\x89PNG"), ("plot.JPG", b"\xff\xd8"), ("plot.pdf", b"%PDF"), ("plot.eps", b"%!PS")],
)
def test_the_suffix_selects_the_format_and_no_suffix_gives_png(name, signature, tmp_path):
    figure, _ = new_plot("Title")
    save_plot(figure, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(signature)
