"""Truthful auctions over a broadcast link.

The names listed here are the public API. Submodules are private unless the manual names them.
"""

from typing import TYPE_CHECKING

from bidcast.runtime import lazy as _lazy

if TYPE_CHECKING:
    from bidcast.auction import solve as solve
    from bidcast.bound import welfare_bound as welfare_bound
    from bidcast.builders.workloads import generate as generate
    from bidcast.checking.auditing.auditor import audit as audit
    from bidcast.checking.auditing.joint_lies import JointLie as JointLie
    from bidcast.checking.auditing.joint_lies import JointSearch as JointSearch
    from bidcast.checking.auditing.joint_lies import Member as Member
    from bidcast.checking.auditing.lies import Audit as Audit
    from bidcast.checking.auditing.lies import Breach as Breach
    from bidcast.checking.auditing.lies import Condition as Condition
    from bidcast.checking.auditing.lies import Lie as Lie
    from bidcast.checking.auditing.lies import Play as Play
    from bidcast.checking.auditing.lies import TimedLie as TimedLie
    from bidcast.checking.verification.verifier import verify as verify
    from bidcast.checking.verification.violations import Verification as Verification
    from bidcast.checking.verification.violations import Violation as Violation
    from bidcast.experiments.python_sweep import Sweep as Sweep
    from bidcast.experiments.python_sweep import sweep as sweep
    from bidcast.experiments.simulation.results import Simulation as Simulation
    from bidcast.experiments.simulation.simulating import simulate as simulate
    from bidcast.formats.frames import from_dataframe as from_dataframe
    from bidcast.formats.instances import load as load
    from bidcast.formats.interop import coding_matrix as coding_matrix
    from bidcast.formats.interop import from_matrix as from_matrix
    from bidcast.formats.interop import from_networkx as from_networkx
    from bidcast.formats.interop import to_dataframe as to_dataframe
    from bidcast.formats.outcomes import load_outcome as load_outcome
    from bidcast.formats.outcomes import outcome_csv as outcome_csv
    from bidcast.model.errors import InputError as InputError
    from bidcast.model.errors import LimitError as LimitError
    from bidcast.model.instance import Client as Client
    from bidcast.model.instance import Instance as Instance
    from bidcast.model.offers import Offers as Offers
    from bidcast.model.outcome import ClientResult as ClientResult
    from bidcast.model.outcome import Outcome as Outcome
    from bidcast.model.rounds_outcome import Round as Round
    from bidcast.model.rounds_outcome import RoundsOutcome as RoundsOutcome
    from bidcast.model.rounds_outcome import TimedResult as TimedResult
    from bidcast.model.short_code import EntropyProof as EntropyProof
    from bidcast.model.short_code import Inequality as Inequality
    from bidcast.model.short_code import ShortestCode as ShortestCode
    from bidcast.model.short_code import Step as Step
    from bidcast.payload.chunks import decode as decode
    from bidcast.payload.chunks import encode as encode
    from bidcast.presenting.comparison import Comparison as Comparison
    from bidcast.presenting.comparison import MechanismFigures as MechanismFigures
    from bidcast.presenting.comparison import compare as compare
    from bidcast.presenting.explanation import Explanation as Explanation
    from bidcast.presenting.explanation import explain as explain
    from bidcast.presenting.narration import Decoding as Decoding
    from bidcast.presenting.report.page import report as report
    from bidcast.rounds.solving import solve_rounds as solve_rounds
    from bidcast.shortest.classic import shortest_code as shortest_code

__version__ = "0.3.0"

# Loaded on first use, so that --help and the network client start without NumPy or Numba.
_lazy.export(
    __name__,
    {
        "Audit": "checking.auditing.lies",
        "Breach": "checking.auditing.lies",
        "Client": "model.instance",
        "ClientResult": "model.outcome",
        "Comparison": "presenting.comparison",
        "Condition": "checking.auditing.lies",
        "Decoding": "presenting.narration",
        "EntropyProof": "model.short_code",
        "Explanation": "presenting.explanation",
        "Inequality": "model.short_code",
        "InputError": "model.errors",
        "Instance": "model.instance",
        "JointLie": "checking.auditing.joint_lies",
        "JointSearch": "checking.auditing.joint_lies",
        "Lie": "checking.auditing.lies",
        "LimitError": "model.errors",
        "MechanismFigures": "presenting.comparison",
        "Member": "checking.auditing.joint_lies",
        "Offers": "model.offers",
        "Outcome": "model.outcome",
        "Play": "checking.auditing.lies",
        "Round": "model.rounds_outcome",
        "RoundsOutcome": "model.rounds_outcome",
        "ShortestCode": "model.short_code",
        "Simulation": "experiments.simulation.results",
        "Step": "model.short_code",
        "Sweep": "experiments.python_sweep",
        "TimedLie": "checking.auditing.lies",
        "TimedResult": "model.rounds_outcome",
        "Verification": "checking.verification.violations",
        "Violation": "checking.verification.violations",
        "audit": "checking.auditing.auditor",
        "coding_matrix": "formats.interop",
        "compare": "presenting.comparison",
        "decode": "payload.chunks",
        "encode": "payload.chunks",
        "explain": "presenting.explanation",
        "from_dataframe": "formats.frames",
        "from_matrix": "formats.interop",
        "from_networkx": "formats.interop",
        "generate": "builders.workloads",
        "load": "formats.instances",
        "load_outcome": "formats.outcomes",
        "outcome_csv": "formats.outcomes",
        "report": "presenting.report.page",
        "shortest_code": "shortest.classic",
        "simulate": "experiments.simulation.simulating",
        "solve": "auction",
        "solve_rounds": "rounds.solving",
        "sweep": "experiments.python_sweep",
        "to_dataframe": "formats.interop",
        "verify": "checking.verification.verifier",
        "welfare_bound": "bound",
    },
)
