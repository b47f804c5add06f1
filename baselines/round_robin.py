"""The paper's benchmark: beams and links take turns, whatever their channels."""

from baselines.scheduler import Baseline
from mmwave_gym.compiled.jit import inner, kernel
from mmwave_gym.compiled.lanes import LANES, splat
from mmwave_gym.scheduling.backlog import charge_in_order, has_data, open_backlogs
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import compute_rates, recall_group, record_group
from mmwave_gym.scheduling.rules import Rules
from mmwave_gym.scheduling.water_filling import water_fill
from mmwave_gym.scheduling.workspace import Plan, Streams, workspace


class RoundRobin(Baseline):
    """Round robin over the preferred beams and their links, with plain water-filling."""

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        block = self.weighed(block)
        view, (_, streams, plan, _) = packed(block), workspace(block, self.config.n_rf_chains)
        size, n_beams = len(plan.beams), len(block.beam_gram)
        turns = [(block.index * size + j) % n_beams for j in range(size)]
        if len(view.backlog):  # Beams with data take turns, and others only fill spare chains.
            busy = sorted(set(view.beam_of[view.backlog[view.ue_of] > 0].tolist()))
            first = block.index * size % max(len(busy), 1)
            turns = [*busy[first:], *busy[:first], *sorted(set(range(n_beams)) - set(busy))]
        plan.beams[:] = sorted(turns[:size])
        serve_in_turn(self._rules, view, block.index, streams, plan)
        return plan.allocation()


@kernel
def serve_in_turn(rules: Rules, block: Block, index: int, streams: Streams, plan: Plan) -> None:
    """Plan the links and powers of mega block number `index`, on `plan.beams`."""
    open_backlogs(block, streams.left, 1.0)
    rbl, size = 0, len(plan.beams)
    while rbl < len(plan.links):
        if rbl == 0 or len(block.backlog):
            take_turns(block, index * len(plan.links), rbl, streams, plan)
        recall_group(plan, rbl // LANES, streams)
        precode(rules.zero_forcing, block, rbl // LANES, plan.beams, streams)
        water_fill(size, streams.weight, streams.gain, splat(1.0), streams.power)
        compute_rates(rules, size, streams)
        record_group(streams, rbl, size, plan)
        if len(block.backlog):
            rbl = charge_in_order(block, plan, size, rbl, streams.left)[0]
        else:
            rbl += LANES


@inner
def take_turns(block: Block, first_turn: int, first_rbl: int, streams: Streams, plan: Plan) -> None:
    """At turn t, give each beam its link number (t div s + t mod s) mod its count of links.

    Only links with data count.
    s is the product of the later beams' counts. This goes round all link sets, while every beam
    changes its link often, so that no UE waits long. RBLs before `first_rbl` stay.
    """
    n_rbls, n_streams = plan.links.shape
    stride, end, own = 1, first_turn + n_rbls, streams.candidates[:, 0]
    for stream in range(n_streams - 1, -1, -1):
        count = 0
        for link in range(len(block.beam_of)):
            if block.beam_of[link] == plan.beams[stream] and has_data(block, streams.left, link):
                own[count] = link
                count += 1
        for rbl in range(first_rbl, n_rbls):
            laps, rest = divmod(first_turn + rbl, stride)
            plan.links[rbl, stream] = own[(laps + rest) % count] if count else -1
        # Every s above t acts alike, so stop it there, before it overflows.
        stride = end if count > end // stride else stride * max(count, 1)
    for links in plan.links[first_rbl:]:
        for stream in range(n_streams):
            for earlier in links[:stream]:
                if earlier >= 0 and block.ue_of[earlier] == block.ue_of[links[stream]]:
                    links[stream] = -1
