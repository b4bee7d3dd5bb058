"""The roster and a rollout in the server's protocol, with scripted clients and a made-up clock."""

import math
import os
import shutil

import pytest
from simulator.scripted import ScriptedWorld

from bidcast import InputError
from bidcast.broadcast import forget, promote
from bidcast.broadcast.fleet import orders, relay
from bidcast.broadcast.fleet.rollout import Policy
from bidcast.broadcast.fleet.roster_file import FILE_NAME
from bidcast.broadcast.server.status import Metrics, server_status
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.protocol2 import Protocol2
from bidcast.cli.status import describe
from bidcast.mechanisms import find

OLD, STAGED, PROVEN = m.Installed("r0", "v0"), m.Installed("r0", staged="r1"), m.Installed("r1")
DAY = 86_400


class Released(Adapter):
    """What the last release's client knows."""

    capabilities = tuple(set(m.Capability) - {m.Capability.TURNS, m.Capability.STAYING})


class Site(ScriptedWorld):
    def __init__(self, state, rollout=None):
        super().__init__(state, 2, mechanism=find("erasure"), rollout=rollout, release="r1")
        self.peers = {}

    def come(self, id, *messages, following=True, stages=True, **options):
        self.peers[id] = self.admit(id, following=following, stages=stages, **options)
        self.say(id, *messages)

    def say(self, id, *messages):
        for message in messages:
            self.server.dispatch(self.peers[id], message, self.now)
        self.run(0.3)

    def lose(self, id):
        self.server.disconnect(self.peers[id], self.now)
        self.run(0.3)

    def heard(self, id, kind):
        frames = self.peers[id].channel.frames
        return [one for frame in frames for one in m.parse_from_server(frame) if type(one) is kind]

    def turns(self):
        return [id for id in self.peers if any(t.granted for t in self.heard(id, m.Turn)[-1:])]

    def failure(self):
        return m.Installed("r0", "", "r1", "it crashed", self.server.fleet.signature)

    def restart(self, down=0.0):
        """As after a kill: nothing more is saved."""
        self.clock.now += down
        self.peers = {}
        self.restart_server()

    @property
    def status(self):
        return server_status(self.server, ())

    def metric(self, name):
        lines = Metrics(self.server).render().decode().splitlines()
        return next(float(line.split()[-1]) for line in lines if line.startswith(f"bidcast_{name}"))


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(orders, "_PATIENCE", 0)  # this server runs only when it is told to
    made = []
    yield lambda *args: made.append(Site(tmp_path / "state", *args)) or made[-1]
    made[-1].close()


# The roster.


def test_a_machine_that_does_not_come_back_after_a_restart_is_absent(site):
    net = site()
    net.come("ada", OLD, m.Follow())
    net.come("bo", PROVEN, m.Follow())
    net.run(100)
    net.restart(down=3600)
    net.come("bo", PROVEN, m.Follow())
    assert (net.metric("clients_absent"), net.metric("followers_missing")) == (1, 0)
    net.run(10)
    last = {"last_seen": "1970-01-01T00:01:00Z", "release": "r0", "release_name": "v0"}
    assert net.status["absent"] == [{"id": "ada", **last}]
    assert (net.metric("followers_missing"), net.metric("clients_behind")) == (1, 0)
    assert net.metric('absent_last_seen_timestamp_seconds{client="ada"') == pytest.approx(60, abs=1)
    assert "1 of 1 clients finished; 1 absent" in describe(net.status)
    assert describe(net.status).endswith("ada     1970-01-01 00:01  v0")


@pytest.mark.parametrize("restart", [False, True])
def test_a_machine_leaves_the_roster_after_thirty_days_away(site, restart):
    net = site()
    net.come("ada", OLD, m.Follow())
    net.come("bo", OLD, m.Follow())
    net.lose("ada")
    net.run(30)
    for days, expected in (29, 2), (2, 1):
        net.clock.now += days * DAY
        net.run(1)
        if restart:
            net.restart()
            net.come("bo", OLD, m.Follow())
        assert net.metric("roster_machines") == expected
    assert ([row["id"] for row in net.status["clients"]], net.status["absent"]) == (["bo"], [])


@pytest.mark.parametrize("restart", [False, True])
def test_forget_takes_off_those_that_are_not_connected(site, restart):
    net = site()
    for id in "ada", "bo", "cy":
        net.come(id, OLD, m.Follow())
    net.lose("ada")
    with pytest.raises(InputError, match="the roster has no machine 'di'"):
        forget(net.state, "cy", "di")
    forget(net.state, "ada", "bo")
    if restart:
        net.restart()
    net.run(2)
    assert list(net.server.fleet.roll_call.entries) == (["cy"] if restart else ["bo", "cy"])
    assert "ada" not in describe(net.status)


@pytest.mark.parametrize("spoil", [os.remove, lambda path: path.write_bytes(b"noise" * 999)])
def test_a_lost_roster_is_written_again_and_a_damaged_one_stops_no_server(site, spoil):
    net = site()
    net.come("ada", OLD, m.Follow())
    spoil(net.state / FILE_NAME)
    net.run(3)
    assert net.status["problems"] == []
    net.restart()
    assert net.metric("roster_machines") == 1
    spoil(net.state / FILE_NAME)
    net.restart()
    assert net.metric("roster_machines") == 0


def test_after_a_restart_the_followers_share_a_stream_though_they_return_one_by_one(site):
    net = site()
    for id in "abcd":
        net.come(id, OLD, m.Follow())
    net.restart(down=30)
    for id in "abc":
        net.client(id)
        net.run(2.5)
    assert not net.rounds
    assert {charge.round for charge in net.finish(seconds=3).charges} == {1}  # without ``d``
    net.restart()
    assert net.server.membership.may_sell


def test_a_large_roster_is_summed_up(site):
    net = site()
    for number in range(150):
        peer = net.admit(f"m{number}", following=True)
        net.server.dispatch(peer, OLD if number % 3 else PROVEN, net.now)
    net.run(0.3)
    assert "      100  checking, with v0 (behind)" in describe(net.status).splitlines()
    net.restart()
    assert describe(net.status).splitlines()[-3:] == [
        "... of 150, which --all lists:",
        "      100  last had v0",
        "       50  last had r1",
    ]
    assert describe(net.status, most_rows=None).count("\nm") == 150


# Relays.


def test_the_sums_of_a_relay_count_and_its_failures_halt_a_rollout(site):
    net = site(Policy(batch=1))
    signature = net.server.fleet.signature
    net.come("relay", PROVEN, m.Relayed("r0", "", 5, 3, 3, 1, "'x': old news"), m.Follow())
    assert "behind: 4; hooks failed: 0" in describe(net.status)
    net.say("relay", m.Relayed("r1", signature, 5, 3, 3, 1, "'x': it crashed"))
    assert "behind: 3; hooks failed: 3" in describe(net.status)
    assert (net.metric("relayed_hooks_failed"), net.metric("hooks_failed")) == (3, 0)
    assert "behind that relay, on 'x': it crashed" in net.status["rollout"]["halt"]
    upwards = net.server.fleet.roll_call.sums("r1", signature)
    assert upwards == m.Relayed("r1", signature, 6, 3, 3, 1, "'x': it crashed")


def test_a_relays_follower_reads_what_its_server_wrote(tmp_path):
    (tmp_path / "current").symlink_to("releases/one")
    assert relay.read_report(tmp_path / "current", "r1") is None
    relay.RelayReporter(tmp_path / "current").report("one", m.Relayed("local", "s", 3, failed=1))
    assert relay.read_report(tmp_path / "current", "r1") == m.Relayed("r1", "s", 3, failed=1)
    (tmp_path / "current").unlink()
    (tmp_path / "current").symlink_to("releases/two")
    assert relay.read_report(tmp_path / "current", "r2").release == ""
    report = tmp_path / ".relay/report.json"
    os.utime(report, (0, 0))
    assert relay.read_report(tmp_path / "current", "r2") == m.Relayed("r2", "s", 3, absent=3)
    report.write_text("[")
    assert relay.read_report(tmp_path / "current", "r2") is None
    report.unlink()
    os.mkfifo(report)
    assert relay.read_report(tmp_path / "current", "r2") is None


# Rollouts.


def test_a_halt_lasts_through_a_restart_without_its_cause_until_it_is_promoted(site):
    net = site(Policy(("canary",)))
    net.come("ada", STAGED, m.Follow("staged"))
    assert "Rollout: canaries; it waits for a canary to connect ('canary')" in describe(net.status)
    net.come("canary", STAGED, m.Follow("staged"))
    assert net.turns() == ["canary"]
    net.say("canary", net.failure())
    net.restart(down=60)
    net.come("ada", STAGED, m.Follow("staged"))
    net.come("new", m.Installed())
    net.run(20)
    assert {turn.halted for id in net.peers for turn in net.heard(id, m.Turn)} == {True}
    assert (net.turns(), net.metric("rollout_halted")) == ([], 1)
    assert "Rollout: halted on 'canary', it crashed" in describe(net.status)
    assert promote(net.state) == "r1"
    net.run(2)
    assert net.turns() == ["ada", "new"]


def test_a_note_of_waiting_ends_when_the_machine_begins_to_switch(site):
    net = site(Policy(batch=1))
    net.come("ada", STAGED, m.Follow("it waits for its turn"))
    assert net.status["clients"][0]["note"] == "it waits for its turn"
    net.say("ada", m.Installed(on_trial="r1"))
    assert net.status["clients"][0]["note"] == ""


def test_a_restart_does_not_give_the_same_place_in_a_batch_twice(site):
    net = site(Policy(batch=1))
    net.come("bo", STAGED, m.Follow("staged"))
    net.restart()
    net.come("ada", STAGED, m.Follow("staged"))
    net.run(60)
    assert net.turns() == []
    net.come("bo", PROVEN, m.Follow())
    assert net.turns() == ["ada", "bo"]


def test_a_fetch_that_only_stages_gets_its_turn_before_it_leaves_and_keeps_it(site):
    net = site(Policy(batch=1))
    net.come("timer", OLD, following=False)
    assert net.turns() == ["timer"]
    parked = m.Installed("r0", staged="r1", why_staged="it waits for 'bidcast activate'")
    net.say("timer", m.Hello("timer", b"\3", b"\0"), parked, m.Bye())
    net.come("ada", STAGED, m.Follow("staged"))
    net.clock.now += DAY
    net.run(2)
    assert (net.status["rollout"]["turns"], net.status["rollout"]["halt"]) == (["timer"], None)
    net.come("timer", PROVEN, following=False)
    assert net.turns() == ["timer", "ada"]


def test_a_fetch_that_gives_up_frees_its_place(site):
    net = site(Policy(batch=1))
    net.come("timer", OLD, following=False)
    net.come("ada", STAGED, m.Follow("staged"))
    net.say("timer", m.Quit("its disk is full"))
    assert net.status["rollout"]["turns"] == ["ada"]


def test_no_turn_is_given_that_cannot_be_saved(site):
    net = site(Policy(batch=1))
    (net.state / FILE_NAME).unlink()
    (net.state / FILE_NAME).mkdir()
    net.come("ada", STAGED, m.Follow("staged"))
    assert net.turns() == []
    assert net.status["problems"][0].startswith("no machine gets its turn, since the roster")
    shutil.rmtree(net.state / FILE_NAME)
    net.run(2)
    assert net.turns() == ["ada"]


@pytest.mark.parametrize(
    ("protocol", "report"), [(Adapter, [OLD]), (Released, [OLD]), (Protocol2, [])]
)
def test_a_client_that_cannot_stage_gets_no_manifest_before_its_turn(site, protocol, report):
    net = site(Policy(soak=math.inf))
    net.come("ada", *report, m.Ask(), stages=False, protocol=protocol)
    assert (net.heard("ada", m.Listed), net.heard("ada", m.Turn)) == ([], [])
    assert "soaking" in net.heard("ada", m.Waiting)[0].reason
    assert net.status["clients"][0]["state"] == "waiting"
    promote(net.state)
    net.run(2)
    assert len(net.heard("ada", m.Listed)) == 1


def test_it_needs_no_turn_if_it_has_this_release_or_none(site):
    net = site(Policy(soak=math.inf))
    for id, report in ("has", PROVEN), ("new", m.Installed()):
        net.come(id, report, m.Ask(), stages=False)
        assert net.heard(id, m.Listed)


def test_an_older_clients_failure_halts_it_and_turns_away_a_fetch_that_would_wait_in_vain(site):
    net = site(Policy(batch=1))
    for id, following in ("first", True), ("follower", True), ("once", False):
        net.come(id, OLD, m.Ask(), stages=False, following=following, protocol=Released)
    net.say("first", m.Hello("first", b"\3", b"\0"), m.Installed("r0", "", "r1", "it crashed"))
    assert "halted" in net.heard("once", m.Refused)[0].reason
    assert [row["state"] for row in net.status["clients"]] == ["fetching", "waiting", "failed"]


def test_promote_needs_a_rollout(site, tmp_path):
    with pytest.raises(InputError, match="no roster here"):
        promote(tmp_path)
    net = site()
    with pytest.raises(InputError, match="there is no rollout"):
        promote(net.state)
