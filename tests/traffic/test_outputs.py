"""Tests of output files, and of IPv4 and IPv6 addresses."""

import os
import select
import socket

import pytest
import zmq

from gr_pnc.errors import BadInput, RunFailed
from gr_pnc.host import files, sockets
from gr_pnc.traffic.files import FileWriter, Reader
from gr_pnc.traffic.network import Udp


def test_a_partial_file_is_private_and_has_an_unpredictable_name(tmp_path):
    target, names = tmp_path / ("é" * 120), set()
    for _ in range(2):
        with files.replacing(target) as partial:
            names.add(partial.name)
            assert partial.stat().st_mode & 0o077 == 0
        writer = FileWriter(str(target))
        writer.write(b"secret")
        (partial,) = set(tmp_path.iterdir()) - {target}
        names.add(partial.name)
        assert partial.stat().st_mode & 0o077 == 0
        writer.write(b"", last=True)
    (tmp_path / "plain").touch()
    assert len(names) == 4 and target.read_bytes() == b"secret"
    assert target.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_only_a_complete_file_is_appended_to_a_descriptor(tmp_path):
    (tmp_path / "log").write_text("old ")
    with open(tmp_path / "log", "a") as log:
        (link := tmp_path / "link.csv").symlink_to(f"/dev/fd/{log.fileno()}")
        with pytest.raises(KeyError), files.replacing(link) as partial:
            partial.write_text("half")
            raise KeyError
        with files.replacing(link) as partial:
            partial.write_text("new")
    assert (tmp_path / "log").read_text() == "old new"


def test_a_pipe_and_a_socket_are_read_to_the_end_after_the_writer_closes():
    for read_descriptor, write_descriptor in (
        os.pipe(),
        [each.detach() for each in socket.socketpair()],
    ):
        os.write(write_descriptor, b"data")
        os.close(write_descriptor)
        reader = Reader(f"/dev/fd/{read_descriptor}")
        assert (reader.read(9), reader.read(9)) == (b"data", b"")
        reader.close()
        os.close(read_descriptor)


def test_an_ipc_address_never_deletes_a_file(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(RunFailed, match="file exists"):
        sockets.bind(sockets.open_socket(zmq.PUB, 1, 1), f"ipc://{tmp_path}/a", "--monitor")
    assert (tmp_path / "a").read_text() == "mine"


def free_port(host, kind):
    """Return a free port on `host`, or skip the test if that address cannot be bound."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind) as probe:
            probe.bind((host.strip("[]"), 0))
            return probe.getsockname()[1]
    except OSError:
        pytest.skip("this host has no IPv6")


def test_udp_works_over_ipv6():
    port = free_port("::1", socket.SOCK_DGRAM)
    server, client = Udp(f"[::1]:{port}", ""), Udp("", f"[::1]:{port}")
    for sender, receiver in ((client, server), (server, client)):
        sender.deliver(b"word")
        select.select([receiver._socket], [], [], 60)
        assert receiver.take() == [b"word"]
    with pytest.raises(BadInput, match="one kind"):
        Udp("127.0.0.1:5000", "[::1]:5001")
    server.close()
    client.close()
