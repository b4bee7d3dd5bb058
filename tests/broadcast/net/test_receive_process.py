"""The process that empties a small socket buffer, on loopback."""

import json
import os
import select
import signal
import socket
import sys
from contextlib import closing

import pytest
from simulator.network import singly
from support.broadcast_processes import random_files, wait_until, write_tree

from bidcast.broadcast.net import udp

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the siphon")


@pytest.fixture
def link():
    udp_sender = udp.UdpSender(udp.LOOPBACK, 0)
    with (
        udp_sender.socket,
        closing(udp.UdpReceiver(*udp_sender.destination, "lo", 4096)) as udp_receiver,
    ):
        udp_receiver.widen()
        yield udp_sender, udp_receiver


def is_empty(source):
    return not select.select([source], [], [], 0)[0]


def hear(udp_receiver, count):
    heard = []
    while len(heard) < count:
        assert select.select([udp_receiver], [], [], 30)[0]
        for run, size, _ in udp_receiver.drain():
            heard += [bytes(run[at : at + size]) for at in range(0, len(run), size)]
    return heard


def test_it_keeps_in_order_far_more_than_the_socket_and_the_pipe_can_hold(link):
    udp_sender, udp_receiver = link
    datagrams = [number.to_bytes(4) * (360 - number // 7 % 2) for number in range(1200)]
    for datagram in datagrams:
        udp_sender.send([(datagram, len(datagram))], 1)
        while not is_empty(udp_receiver.socket):
            assert udp_receiver._receive_process._process.poll() is None
    assert hear(udp_receiver, len(datagrams)) == datagrams
    assert udp_receiver.overflows == 0


def test_the_socket_hears_for_itself_once_the_process_is_killed(link):
    udp_sender, udp_receiver = link
    os.kill(udp_receiver._receive_process._process.pid, signal.SIGKILL)
    udp_receiver._receive_process._process.wait()
    udp_sender.send([(b"still here", 10)], 1)
    assert hear(udp_receiver, 1) == [b"still here"]
    assert udp_receiver.fileno() == udp_receiver.socket.fileno()


@pytest.mark.parametrize("batch", [1, 5])
def test_a_socket_gives_runs_of_one_size_however_they_were_batched(batch):
    sizes = (12 * 900, 900), (40, 40), (900, 900), (14, 7), (69, 30), (1400, 1400)
    runs = [(os.urandom(length), size) for length, size in sizes]
    udp_sender = udp.UdpSender(udp.LOOPBACK, 0)
    with (
        udp_sender.socket,
        closing(udp.UdpReceiver(*udp_sender.destination, "lo", 1 << 20)) as udp_receiver,
    ):
        udp_sender.socket.sendto(b"", udp_sender.destination)
        # A batch that ends with a shorter one is what a network card may make of them.
        udp_sender.send(runs, batch)
        expected = singly(runs)
        assert hear(udp_receiver, len(expected)) == expected


def test_what_a_full_socket_does_not_take_is_given_back(link):
    udp_sender, udp_receiver = link
    runs, send, calls = [(os.urandom(70), 10), (b"last", 4)], udp_sender._send, iter([1, 0])

    def send_once(data, size):
        if not next(calls, 1):
            raise BlockingIOError
        return send(data, size)

    udp_sender._send = send_once
    unsent = udp_sender.send(runs, 3)
    assert singly(unsent) == singly(runs)[3:]
    assert udp_sender.send(unsent, 3) == []
    assert hear(udp_receiver, 8) == singly(runs)


def test_a_socket_says_how_full_it_is():
    udp_sender = udp.UdpSender(udp.LOOPBACK, 0)
    with (
        udp_sender.socket,
        closing(udp.UdpReceiver(*udp_sender.destination, "lo", 50_000)) as udp_receiver,
    ):
        assert udp_receiver.fill == 0
        udp_sender.send([(bytes(1400) * 20, 1400)], 1)
        wait_until(lambda: udp_receiver.fill > 20 * 1400 / 100_000)
        assert (udp_receiver.fill < 1, udp_receiver.overflows) == (True, 0)


def test_a_client_whose_socket_fills_up_slows_the_server_down(run):
    write_tree(run.served, random_files(1, 1_000_000))
    server = run.serve("--code", "erasure", "--rate", 8)
    full = """
from bidcast.broadcast.client import connection
connection._ROOMY, connection.udp.UdpReceiver.fill = 0, 0.3
"""
    run.fetch(server, "c", prelude=full)

    def rate():
        return json.loads(run.bidcast("status", server.address, "--json").ends().output)["rate"]

    wait_until(lambda: rate() < 2)


def test_the_process_ends_when_its_reader_has_gone():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as source:
        receive_process = udp.ReceiveProcess(source)
        receive_process._pipe.close()
        wait_until(lambda: receive_process._process.poll() is not None)
        assert receive_process._process.returncode == 0
