"""Tests of the feed that carries a node's measurements to the monitor."""

import numpy as np
import pytest

from gr_pnc.errors import RunFailed
from gr_pnc.observe.feed import News, Publisher, Subscriber, Update


def update(seconds):
    """Return an update of the relay with 2,048 symbols, for the time `seconds`."""
    news = News(role="relay", seconds=seconds, troubles=[], readings={"robot_fer": 0.5})
    return Update(news, np.arange(2048, dtype=np.complex64))


@pytest.fixture
def address(tmp_path_factory):
    return f"ipc://{tmp_path_factory.mktemp('f')}/feed"


def test_a_monitor_that_does_not_read_loses_updates_and_does_not_block_the_node(address):
    node, monitor = Publisher(address), Subscriber(address)
    while not monitor.receive(0.01):
        node.send(update(0))
    for seconds in range(5000):
        node.send(update(seconds))
    kept = list(iter(lambda: monitor.receive(0.2), None))
    node.close()
    monitor.close()
    assert 0 < len(kept) < 100
    assert np.array_equal(kept[0].symbols, update(0).symbols)


def test_two_nodes_cannot_share_an_address(address):
    first = Publisher(address)
    with pytest.raises(RunFailed, match=r"in use.*--monitor"):
        Publisher(address)
    first.close()


@pytest.mark.parametrize(
    ("good", "bad"),
    [(b"PNCM\x01", b"PNCM\x02"), (b"0.5", b"1e999"), (b"robot_fer", b"data"), (b"}\n", b"}\nx")],
)
def test_a_malformed_update_or_one_of_another_version_is_dropped(good, bad):
    message = update(1).pack()
    assert Update.parse(message).news == update(1).news
    assert Update.parse(message.replace(good, bad, 1)) is None
