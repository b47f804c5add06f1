"""The paper's benchmark: beams and links take turns, whatever their channels."""

from baselines.scheduler import Baseline
from mmwave_gym.compiled.jit import Ints, inner, kernel
from mmwave_gym.compiled.lanes import splat
from mmwave_gym.scheduling.block import Allocation, Block, MegaBlock, packed
from mmwave_gym.scheduling.precoding import precode
from mmwave_gym.scheduling.rates import recall_group, record_group
from mmwave_gym.scheduling.water_filling import water_fill
from mmwave_gym.scheduling.workspace import Plan, Streams, workspace


class RoundRobin(Baseline):
    """Round robin over the preferred beams and their links, with plain water-filling."""

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        view, (_, streams, plan) = packed(block), workspace(block, self.config.n_rf_chains)
        size, n_beams = len(plan.beams), len(block.beam_gram)
        plan.beams[:] = sorted((block.index * size + j) % n_beams for j in range(size))
        serve_in_turn(self._rules.zero_forcing, view, block.index, streams, plan)
        return plan.allocation()


@kernel
def serve_in_turn(
    zero_forcing: bool, block: Block, index: int, streams: Streams, plan: Plan
) -> None:
    """Plan the links and powers of mega block number `index`, on `plan.beams`."""
    take_turns(block, index * len(plan.links), streams.candidates[:, 0], plan)
    for group in range(len(block.channel)):
        recall_group(plan, group, streams)
        precode(zero_forcing, block, group, plan.beams, streams)
        water_fill(len(plan.beams), streams.weight, streams.gain, splat(1.0), streams.power)
        record_group(streams, group, len(plan.beams), plan)


@inner
def take_turns(block: Block, first_turn: int, own: Ints, plan: Plan) -> None:
    """At turn t, give each beam its link number (t div s + t mod s) mod its count of links.

    s is the product of the later beams' counts. This goes round all link sets, as an odometer
    would, but keeps every digit moving, so that no UE waits long.
    """
    n_rbls, n_streams = plan.links.shape
    stride, end = 1, first_turn + n_rbls
    for stream in range(n_streams - 1, -1, -1):
        count = 0
        for link in range(len(block.beam_of)):
            if block.beam_of[link] == plan.beams[stream]:
                own[count] = link
                count += 1
        for rbl in range(n_rbls):
            laps, rest = divmod(first_turn + rbl, stride)
            plan.links[rbl, stream] = own[(laps + rest) % count] if count else -1
        # Every s above t acts alike, so stop it there, before it overflows.
        stride = end if count > end // stride else stride * max(count, 1)
    for links in plan.links:
        for stream in range(n_streams):
            for earlier in links[:stream]:
                if earlier >= 0 and block.ue_of[earlier] == block.ue_of[links[stream]]:
                    links[stream] = -1
