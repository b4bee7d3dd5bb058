"""The server's lots under ``--history``: patches first, and then pieces for all that is left."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auction_config import AuctionConfig
from bidcast.broadcast.market.auctioneer import Participant
from bidcast.broadcast.market.lots.auctioneer import LotAuctioneer
from bidcast.broadcast.market.lots.clearing import LotClearing, LotEntry, PackedLot, Sale
from bidcast.broadcast.market.lots.composer import HELD, NEEDED, OWED
from bidcast.broadcast.market.lots.layout import lay_out, patch_lot
from bidcast.broadcast.market.lots.open_lot import LotBidderState
from bidcast.broadcast.market.patches.catalogue import Recipe
from bidcast.broadcast.market.patches.maker import PatchMaker
from bidcast.broadcast.market.patches.plan import (
    Demand,
    Offer,
    Patch,
    choose_offers,
    in_order_of_sharing,
    stream_size,
)
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import Flags
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.broadcast.wire.patches import parse_bases
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_MOST_DEMANDS = 8  # in a wave that get patches of their own; the others may share those


@dataclass
class _Customer:
    """One client's part in the patches."""

    bases: Flags
    planned: bool = False  # until then it is offered nothing
    may_share: bool = True
    offers: list[Offer] = field(default_factory=list)
    owed_recipes: Sequence[Recipe] = ()  # for what it bought on an earlier connection
    coming: dict[int, Patch] = field(default_factory=dict)  # by the number of the lot


class PatchAuctioneer(LotAuctioneer):
    """Holds newcomers back while their patches are made, and then sells those one at a time."""

    def __init__(
        self,
        manifest: Manifest,
        config: AuctionConfig,
        sender: Sender,
        clearing: LotClearing,
        counts: Counter[str],
        maker: PatchMaker,
    ) -> None:
        super().__init__(manifest, config, sender, clearing, counts)
        self._maker = maker
        self._customers: dict[LotBidderState, _Customer] = {}
        self._wave: dict[LotBidderState, Demand] = {}  # for which patches are being made
        self._left_coming: dict[str, dict[int, Patch]] = {}  # to clients that may resume them
        self._newcomers = False
        self._on_sale: Patch | None = None

    def leave(self, peer: Participant) -> None:
        if bidder := self.bidders.get(peer.id):
            coming = self._customers.pop(bidder).coming
            if unstored := {n: patch for n, patch in coming.items() if n in bidder.won}:
                self._left_coming[peer.id] = unstored
        super().leave(peer)

    def _join(self, peer: Participant, hello: m.Hello) -> None:
        super()._join(peer, hello)
        no_bases = np.zeros(len(self._maker.catalogue.sizes), np.bool_)
        coming = self._left_coming.pop(peer.id, {})
        self._customers[self.bidders[peer.id]] = _Customer(no_bases, coming=coming)
        self._newcomers = True

    def _receive(self, bidder: LotBidderState, message: m.FromClient) -> bool:
        customer = self._customers[bidder]
        match message:
            case m.Bases():
                if not customer.planned:  # it comes with the hello, or too late
                    customer.bases = parse_bases(message.bitmap, len(customer.bases))
            case m.BadPatch():
                if message.lot not in bidder.won or message.lot not in customer.coming:
                    raise ProtocolError(f"lot {message.lot} is no patch that was won")
                log.warning("%s could not apply a patch, and gets its pieces", quote(bidder.id))
                bidder.mark(bidder.won.pop(message.lot).pieces, OWED)
            case _:
                return super()._receive(bidder, message)
        return True

    def _reader(self, bidder: LotBidderState, number: int) -> Callable[[], bytes] | None:
        if number in bidder.won and (patch := self._customers[bidder].coming.get(number)):
            return lambda: b"\1" + patch.data  # a bitmap of the one parcel, and that
        return super()._reader(bidder, number)

    # Planning.

    def _advance(self, now: float) -> None:
        if self._newcomers:
            self._newcomers = False
            self._order_patches(now)
        if self._maker.is_busy(now):
            self._jobs += self._maker.start_jobs(now)
        else:
            self._make_offers()
        super()._advance(now)
        self.due = now if self._newcomers else min(self.due, self._maker.deadline)

    def _order_patches(self, now: float) -> None:
        """Find what the clients that wait for a plan would need, beside those that buy pieces."""
        catalogue, sizes = self._maker.catalogue, self.manifest.sizes
        self._wave = self._demands()
        demands = list(dict.fromkeys(self._wave.values()))
        with_bases = [demand for demand in demands if demand.bases.any()]
        with_bases.sort(key=lambda demand: -demand.clients)
        patched = in_order_of_sharing(with_bases[:_MOST_DEMANDS])
        without_bases = [demand for demand in demands if not demand.bases.any()]
        if stream_size(without_bases, sizes) >= stream_size(demands, sizes):
            patched = []  # the stream is sent in any case
        for demand in patched:
            demand.recipes = catalogue.recipes(demand.needs, demand.holds, demand.bases)
        recipes = [recipe for demand in patched for recipe in demand.recipes]
        for bidder in self._wave:
            customer = self._customers[bidder]
            if not customer.planned and OWED in bidder.marks:
                owed, held = bidder.states == OWED, bidder.states == HELD
                customer.owed_recipes = catalogue.recipes(owed, held, customer.bases)
                recipes += customer.owed_recipes
        self._maker.order(recipes, now)

    def _demands(self) -> dict[LotBidderState, Demand]:
        """The demand of each client that waits for a plan, or that is buying pieces."""
        demands, alike = {}, dict[tuple[bytes, bytes, bool], Demand]()
        for bidder, customer in self._customers.items():
            if customer.planned and (customer.offers or bidder.idle or not bidder.remaining):
                continue
            # A viewer wants its pieces in order, and at once.
            takes_patches = not customer.planned and bidder.wish is None
            bases = customer.bases & takes_patches
            key = bytes(bidder.marks), bases.tobytes(), customer.may_share
            if key in alike:
                alike[key].clients += 1
            else:
                alike[key] = Demand(
                    needs=bidder.states == NEEDED,
                    holds=bidder.states == HELD,
                    bases=bases,
                    may_share=customer.may_share,
                )
            demands[bidder] = alike[key]
        return demands

    def _make_offers(self) -> None:
        wave, self._wave, made = self._wave, {}, self._maker.made
        self._maker.end_wait()
        if not wave:
            return
        offers = choose_offers(
            list(dict.fromkeys(wave.values())),
            made,
            self.manifest.sizes,
            self._sender.symbol,
            sealed=self._config.mechanism.sealed,
        )
        for bidder, demand in wave.items():
            customer = self._customers.get(bidder)
            if customer and not customer.planned:
                owed = filter(None, map(made.get, customer.owed_recipes))
                customer.offers = [*map(Offer, owed), *offers.get(demand, ())]
                customer.planned, customer.owed_recipes = True, ()

    def _plan_again(self, bidder: LotBidderState) -> None:
        """Give a client patches of its own, as those that it was offered have come to nothing."""
        self._customers[bidder].offers = []
        self._customers[bidder].planned = self._customers[bidder].may_share = False
        self._newcomers = True

    # Selling.

    def _compose_in_time(self, bidders: list[LotBidderState], now: float) -> None:
        """Offer patches before pieces, so that all share the stream of what remains."""
        customers = self._customers
        ready = [bidder for bidder in bidders if customers[bidder].planned]
        for_patches = [bidder for bidder in ready if customers[bidder].offers]
        for_pieces = [bidder for bidder in ready if not customers[bidder].offers]
        if self._on_sale or not ready:
            return
        # One whose bids lose takes its turn like the others, or it would hold them up for ever.
        leader = min(ready, key=lambda b: (b not in for_patches or b.fruitless > 0, b.last_turn))
        if leader in for_pieces:
            super()._compose_in_time(for_pieces, now)
        elif not self._open and self._link_needs_more(now):
            self._offer_patch(leader, for_patches, now)

    def _offer_patch(
        self, leader: LotBidderState, bidders: Sequence[LotBidderState], now: float
    ) -> None:
        patch = self._customers[leader].offers[0].patch
        state = OWED if len(leader.among(patch.pieces, OWED)) else NEEDED
        if not _suits(leader, patch, state):
            self._plan_again(leader)
            return
        worths = {
            bidder: offer.worth
            for bidder in (leader, *bidders)
            for offer in self._customers[bidder].offers
            if offer.patch is patch and _suits(bidder, patch, state)
        }
        self._number = leader.last_turn = self._number + 1
        self._packing, self._on_sale = True, patch
        number, symbol = self._number, self._sender.symbol
        self._sender.keep_at_least(2 * len(patch.data))
        limits = {bidder.id: worth for bidder, worth in worths.items() if worth is not None}

        def pack() -> PackedLot:
            pieces, base = patch.pieces.tolist(), patch.base.tolist()
            lot = patch_lot(number, symbol, pieces, base, patch.data, paid=state == OWED)
            return PackedLot(lot, lay_out(lot, self.manifest), [patch.data], patch.token, limits)

        self._jobs.append(BlockingJob(pack, partial(self._call, list(worths), now)))

    def _award(self, entries: Sequence[LotEntry], sale: Sale, now: float) -> None:
        lot, patch = self._open[0], self._on_sale
        super()._award(entries, sale, now)
        self._on_sale = None
        bid = {entry.client for entry in entries}
        for bidder in lot.invited:
            if not (patch and (customer := self._customers.get(bidder))):
                continue
            if bidder.id in sale.prices:
                customer.coming = {n: p for n, p in customer.coming.items() if n in bidder.won}
                customer.coming[lot.number] = patch
            if bidder.id in sale.prices or bidder.id in sale.refuted or lot.packed.lot.paid:
                customer.offers = [offer for offer in customer.offers if offer.patch is not patch]
            elif bidder.id in bid and bidder.id in lot.packed.limits:  # too few shared it
                self._plan_again(bidder)


def _suits(bidder: LotBidderState, patch: Patch, state: int) -> bool:
    """Whether some of a patch's pieces are in this state for a client, and it holds the others."""
    states = bidder.states[patch.pieces]
    return bool((states == state).any() and ((states == state) | (states == HELD)).all())
