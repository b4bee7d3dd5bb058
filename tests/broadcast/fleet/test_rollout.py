"""The policy of a rollout, as a function of the machines and the time."""

import math

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast.broadcast.fleet.rollout import (
    Machine,
    Policy,
    Rollout,
    Step,
    Wave,
    decide,
    may_switch,
    promote,
)


class Fleet:
    """Machines that have all staged the release. Those whose ids begin with ``c`` are canaries."""

    def __init__(self, ids="c1 c2 m1 m2 m3", canaries=("c*",), **options):
        self.policy, self.rollout, self.now = Policy(canaries, **options), Rollout("r", "s1"), 0.0
        self.machines = {
            id: Machine(id, Step.READY, self.policy.is_canary(id)) for id in ids.split()
        }

    def set(self, ids, step=None, **changes):
        for id in ids.split():
            machine = self.machines[id]
            self.machines[id] = machine._replace(step=step or machine.step, **changes)
        return self

    def turns(self, after=1.0):
        """Who may begin or go on with a switch, some seconds later."""
        self.now += after
        self.rollout, self.wave, self.waits_for = decide(
            self.policy, self.rollout, self.machines, self.now
        )
        unproven = (each for each in self.machines.values() if each.step is not Step.PROVEN)
        return " ".join(each.id for each in unproven if may_switch(self.rollout, each))

    def promote(self):
        self.rollout = promote(self.rollout, list(self.rollout.failures))
        return self

    def sign_anew(self):
        self.rollout = msgspec.structs.replace(self.rollout, signature=f"s{self.now}")
        failed = [id for id, each in self.machines.items() if each.step is Step.FAILED]
        return self.set(" ".join(failed), Step.READY)


def test_the_canaries_go_first_and_after_the_soak_the_rest_in_batches():
    fleet = Fleet(soak=60, batch=2)
    assert (fleet.turns(), fleet.wave, fleet.waits_for) == ("c1 c2", Wave.CANARIES, "'c1', 'c2'")
    assert fleet.set("c1", Step.PROVEN).turns() == "c2"
    assert fleet.set("c2", Step.PROVEN).turns() == ""
    assert (fleet.turns(59), fleet.waits_for) == ("", "the soak to end, in 1 s")
    assert (fleet.turns(), fleet.wave) == ("m1 m2", Wave.REST)
    assert fleet.set("m1 m2", Step.SWITCHING).turns() == "m1 m2"
    assert fleet.set("m2", Step.PROVEN).turns() == "m1 m3"
    assert (fleet.set("m1 m3", Step.PROVEN).turns(), fleet.wave) == ("", Wave.DONE)


def test_it_waits_for_one_canary_and_not_for_those_that_are_away():
    fleet = Fleet().set("c1 c2", Step.BEHIND, is_here=False, heard_since=None)
    assert (fleet.turns(), fleet.waits_for) == ("", "a canary to connect ('c*')")
    assert fleet.set("c1", Step.BEHIND, is_here=True, note="its disk is full").turns() == ""
    assert fleet.waits_for == "'c1' ('c1': its disk is full)"
    assert fleet.set("c1", Step.PROVEN, heard_since=2).turns() == "m1 m2 m3"


@pytest.mark.parametrize(("follows", "turns"), [(True, ""), (False, "m1")])
def test_a_canary_that_dies_in_the_soak_proves_nothing_unless_it_runs_from_a_timer(follows, turns):
    fleet = Fleet("c1 m1", soak=10).set("c1", Step.PROVEN, follows=follows)
    fleet.turns()
    assert fleet.set("c1", is_here=False, heard_since=None).turns(20) == turns


def test_after_a_restart_the_soak_goes_on_and_the_canaries_must_report_again():
    fleet = Fleet("c1 m1", soak=10).set("c1", Step.PROVEN)
    fleet.turns()
    assert fleet.set("c1", heard_since=None).turns(20) == ""
    assert fleet.set("c1", heard_since=21).turns() == "m1"


def test_a_canary_that_goes_silent_with_its_turn_is_awaited_and_then_halts_it():
    fleet = Fleet()
    fleet.turns()
    fleet.set("c1", Step.PROVEN).set("c2", Step.SWITCHING, is_here=False, heard_since=None)
    assert (fleet.turns(500), fleet.waits_for) == ("c2", "'c2' ('c2': it is away)")
    assert (fleet.turns(100), fleet.wave) == ("", Wave.HALTED)
    assert fleet.set("c2", Step.PROVEN, is_here=True, heard_since=601).turns() == "m1 m2 m3"


def test_a_failure_halts_it_until_it_is_promoted_and_the_next_halts_it_again():
    fleet = Fleet(batch=1)
    assert fleet.turns() == "c1"
    assert fleet.set("c1", Step.FAILED, note="it crashed").turns() == ""
    del fleet.machines["c1"]
    assert (fleet.turns(10**6), fleet.rollout.halt) == ("", "on 'c1', it crashed")
    assert fleet.promote().turns() == "c2"
    assert fleet.set("c2", Step.PROVEN).turns() == "m1"
    assert (fleet.set("m1", Step.FAILED).turns(), fleet.wave) == ("", Wave.HALTED)


def test_under_a_new_signature_only_the_machines_that_failed_try_it():
    fleet = Fleet(batch=1).set("c1 c2", Step.PROVEN)
    assert fleet.turns() == "m1"
    fleet.set("m1", Step.FAILED).turns()
    assert (fleet.sign_anew().turns(), fleet.wave) == ("m1", Wave.RETRY)
    assert (fleet.set("m1", Step.FAILED).turns(), fleet.wave) == ("", Wave.HALTED)
    fleet.sign_anew().turns()
    assert fleet.set("m1", Step.PROVEN).turns() == "m2"


def test_a_machine_without_a_release_takes_one_that_is_not_halted():
    fleet = Fleet("c1 m1 new", soak=math.inf, batch=1).set("new", is_empty=True)
    assert fleet.turns() == "c1 new"
    assert fleet.set("c1", Step.FAILED).turns() == ""


def test_a_manual_soak_lasts_until_the_release_is_promoted():
    fleet = Fleet("m1", canaries=(), soak=math.inf)
    assert (fleet.turns(10**9), fleet.waits_for) == ("", "'bidcast promote'")
    assert fleet.promote().turns() == "m1"


def test_a_machine_that_puts_off_its_switch_gives_way_once_it_has_surely_heard():
    fleet = Fleet("m1 m2", canaries=(), batch=1)
    assert fleet.turns() == "m1"
    assert fleet.set("m1", is_declining=True).turns(59) == "m1"
    assert fleet.turns(2) == ""
    assert fleet.set("m1", heard_since=None).turns(100) == ""
    assert fleet.set("m1", heard_since=fleet.now).turns(59) == ""
    assert fleet.turns(2) == "m2"
    assert fleet.set("m2", Step.PROVEN).turns() == "m1"


_EVENTS = st.tuples(
    st.sampled_from(["switch", "switch", "prove", "prove", "fail", "leave", "return", "decline"]),
    st.sampled_from(["c1", "c2", "m1", "m2", "m3", "m4"]),
    st.sampled_from([0, 1, 61, 700]),
)


@given(st.lists(_EVENTS, max_size=40), st.integers(1, 3), st.sampled_from([0, 61]))
def test_no_machine_runs_it_out_of_turn_whatever_happens(events, batch, soak):
    """Each machine acts on the last turn that it heard, also while it is away."""
    fleet = Fleet("c1 c2 m1 m2 m3 m4", soak=soak, batch=batch)
    real = dict.fromkeys(fleet.machines, Step.READY)
    granted, proven_at, failure_known = set(), math.inf, False
    for event, id, seconds in events:
        if event == "switch" and id in granted and real[id] is Step.READY:
            real[id] = Step.SWITCHING
        elif event in ("prove", "fail") and real[id] is Step.SWITCHING:
            real[id] = Step.PROVEN if event == "prove" else Step.FAILED
        elif event == "leave" and fleet.machines[id].is_here:
            fleet.set(id, is_here=False, heard_since=None, last_seen=fleet.now)
        elif event == "return" and not fleet.machines[id].is_here:
            fleet.set(id, is_here=True, heard_since=fleet.now)
        elif event == "decline":
            fleet.set(id, is_declining=True)
        here = {id for id, machine in fleet.machines.items() if machine.is_here}
        for each in here:
            fleet.set(each, real[each])
            failure_known |= real[each] is Step.FAILED
        told = here.intersection(fleet.turns(seconds).split())
        if Step.PROVEN in (real["c1"], real["c2"]):
            proven_at = min(proven_at, fleet.now)
        assert not (failure_known and told)
        assert fleet.now >= proven_at + soak or not any(id.startswith("m") for id in told)
        granted = (granted - here) | told
        able = [id for id in granted if real[id] is Step.READY]
        assert len(able) + list(real.values()).count(Step.SWITCHING) <= batch
        fleet.rollout = msgspec.json.decode(msgspec.json.encode(fleet.rollout), type=Rollout)
