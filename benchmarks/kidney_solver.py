"""The best packing of cycles of up to three clients, by kep_solver.

kep_solver is under the AGPL and is no dependency of bidcast. This runs only where it is installed.
"""

import pulp
from kep_solver import entities, model, programme, solving


class _Gain(model.Objective):
    is_integral = False
    sense = model.Sense.MAX

    def __init__(self, bids):
        self._bids = bids

    def value(self, graph, exchange):
        return sum(self._bids[vertex.donor.id] - 1 for vertex in exchange) + 1

    def describe(self):
        return "gain"


def prepare(instance):
    """A call that gives the welfare of a workload whose cost is 1 and whose bids are at most 1."""
    pool, bids = entities.Instance(), {}
    for client in instance.clients:
        ((want, bid),) = client.bids.items()
        donor, recipient, bids[want] = entities.Donor(want), pool.recipient(want), float(bid)
        donor.recipient = recipient
        recipient.addDonor(donor)
        pool.addDonor(donor)
        for held in client.has:
            pool.addTransplant(entities.Transplant(donor, pool.recipient(held), 1))
    exchange = programme.Programme([_Gain(bids)], 3, 0, "cycles", full_details=False)
    # Its default, CBC, runs for minutes on dense with 100 clients.
    options = solving.SolvingOptions(pulp.HiGHS(msg=False, gapRel=0))
    return lambda: exchange.solve_single(pool, solvingOptions=options)[0].values[0]
