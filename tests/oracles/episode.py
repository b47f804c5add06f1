"""A whole drop beyond the ideal cell, in plain NumPy: late reports, margins, queues and sites.

It shares no code with the package. Channels and packets are given, so nothing here is random.
"""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np

from oracles import adaptation, prediction
from oracles import ideal as oracle


def precoder(block, rbl, links, beams, config):
    """[beams, streams]: unit-power columns for the links [streams], and zeros for idle streams."""
    served, columns = np.flatnonzero(links >= 0), np.zeros((len(beams), len(beams)), complex)
    h = block.channel[rbl][np.ix_(links[served], beams[served])]
    if config.precoder == "none":
        columns[served, served] = 1
    elif len(served) and np.linalg.matrix_rank(h) == len(served):
        columns[np.ix_(served, served)] = np.linalg.inv(h)
    return unit_columns(columns, block.beam_gram[np.ix_(beams, beams)])


def unit_columns(columns, gram):
    radiated = np.einsum("iu,ij,ju->u", columns.conj(), gram, columns).real
    return columns / np.sqrt(np.where(radiated > 0, radiated, np.inf))


def level(channel, links, beams, columns, power, config):
    """[streams]: the highest MCS that each SINR reaches in one RBL's channel [links, beams]."""
    sinr = oracle.sinr(np.abs(channel[np.ix_(links, beams)] @ columns) ** 2, power)
    return (sinr[:, None] >= oracle.thresholds(config)).sum(axis=1) * (links >= 0)


def weights(config, average_rate, delivered, backlog, waited):
    return (backlog > 0) * {
        "proportional-fair": 1 / average_rate,
        "whole-drop": 1 / (delivered + 3 * average_rate),
        "m-lwdf": waited / average_rate,
        "max-weight": backlog,
        "oldest": waited,
    }[config.priority]


def plan_block(block, beams, backlog, config, action, layer=None):
    """Fill the RBLs in order. Returns each one's links, precoder, powers, MCS and Mbit carried."""
    found, rates = oracle.coefficients(block, config), oracle.level_rates(config) * 0.005
    headroom, plans, chances = adaptation.HEADROOM if layer else 1, [], []
    left, waits = headroom * backlog, np.isin(block.beam_of, beams) & (oracle.weights(block) > 0)
    for rbl, belief in enumerate(block.channel):
        if layer and not (waits & (left[block.ue_of] >= 1e-9)).any():
            left = headroom * backlog
        one = SimpleNamespace(**vars(block) | {"channel": block.channel[[rbl]]})
        one.emptied = np.flatnonzero((left < 1e-9) | (block.weight == 0))
        own = SimpleNamespace(ranking=found.ranking[[rbl]], link=found.link[[rbl]])
        rules = config
        if "users" in action:
            own.link, rules = action["users"][[rbl]], SimpleNamespace(**vars(config))
            rules.user_selection = "coefficient"
        if "power" in action:
            one.share = 100 ** action["power"][[rbl]]
        (links,), (power,) = oracle.inner_layers(one, beams, rules, own)
        power /= power.sum() or 1  # What MCS-aware power leaves over is shared out too.
        if "backoff" in action:
            power *= 10 ** (-3 * np.maximum(action["backoff"][block.ue_of[links]], 0))
        columns = precoder(block, rbl, links, beams, config)
        if layer:
            chances.append(layer.chances(belief, links, beams, columns, power))
            mcs = layer.pick(chances[-1])
        elif config.link_adaptation == "error-aware" and block.error.any():
            h, error = (
                x[np.ix_(links, beams)] * (links >= 0)[:, None] for x in (belief, block.error)
            )
            mcs = prediction.careful_mcs(h, error, columns, power, config)
        else:
            mcs = level(belief, links, beams, columns, power, config)
        np.subtract.at(left, block.ue_of[links], rates[mcs])
        plans.append([links, columns, power, mcs, np.zeros(len(beams))])
    if layer:
        settled = layer.settle(np.array([plan[0] for plan in plans]), np.array(chances), backlog)
        for plan, mcs in zip(plans, settled, strict=True):
            plan[3] = mcs
    left = backlog.copy()
    for links, _, _, mcs, carried in plans:
        for u in np.flatnonzero(mcs):
            ue = block.ue_of[links[u]]
            carried[u] = min(rates[mcs[u]], left[ue])
            left[ue] -= carried[u]
    return plans


def believe(config, drop, t, chosen):
    """Return the belief before any margin, its error and each beam's age, from the sets so far."""
    belief, error = np.empty_like(drop.channel[t]), np.zeros(drop.channel.shape[2:])
    ages, predicts = [], config.prediction_order or config.link_adaptation != "threshold"
    for beam in range(belief.shape[-1]):
        old_enough = range(t - config.report_delay + 1)
        sounded = [0, *(s for s in old_enough if config.sounding == "all" or beam in chosen[s])]
        belief[..., beam] = drop.channel[sounded[-1], ..., beam]
        ages.append(t - sounded[-1])
        for link in range(len(error) if predicts and config.report_delay else 0):
            reports = {s: drop.channel[s, :, link, beam] for s in sounded}
            known = drop.mean_gain[link, beam], drop.beam_of[link] == beam, config
            belief[:, link, beam], error[link, beam] = prediction.predict(reports, ages[-1], *known)
    return belief, error, np.array(ages)


def receive(plans, beams, truth, heard, ue_of, config):
    """Return the Mbit that arrived, streams and failures, each [UEs].

    `heard` [RBLs, links] is the other sites' interference, over the noise.
    """
    arrived, streams, failures = np.zeros((3, ue_of.max() + 1))
    for rbl, (links, columns, power, mcs, carried) in enumerate(plans):
        channel = truth[rbl] / np.sqrt(1 + heard[rbl, :, None])
        reached = level(channel, links, beams, columns, power, config)
        for u in np.flatnonzero(mcs):
            ue = ue_of[links[u]]
            streams[ue] += 1
            failures[ue] += reached[u] < mcs[u]
            arrived[ue] += carried[u] * (reached[u] >= mcs[u])
    return arrived, streams, failures


def play_network(config, drops, actions):
    """Play a drop at each site, all in step. Returns each site's answers.

    A drop's `from_site[d]` is the channel [blocks, RBLs, links, beams] from another site d.
    """
    past = []
    sites = [turns(config, drops, site, own, past) for site, own in enumerate(actions)]
    on_air = [next(site) for site in sites]
    for t in range(len(drops[0].channel)):
        heard = [np.zeros(drop.channel.shape[1:3]) for drop in drops]
        for drop, total in zip(drops, heard, strict=True):
            for other, channel in getattr(drop, "from_site", {}).items():
                beams, plans = on_air[other]
                for rbl, (_, columns, power, _, _) in enumerate(plans):
                    total[rbl] += np.abs(channel[t, rbl][:, beams] @ columns) ** 2 @ power
        past.append([beams for beams, _ in on_air])
        on_air = [site.send(each) for site, each in zip(sites, heard, strict=True)]
    return on_air


def play_drop(config, drop, actions=None):
    """Play a lone cell, and return its answers."""
    return play_network(config, [drop], [actions])[0]


def turns(config, drops, site, actions, past):
    """Play the heuristic. Yields what each block puts on the air, and is sent what its links hear.

    Last, it yields each answer with a row per block.

    `actions` [blocks] holds a dict from each control to its numbers, which steer the heuristic.

    `past` [blocks][sites] has the beams so far. The site's drop has channel [blocks, RBLs, links,
    beams], beam_of, ue_of and beam_gram, and with traffic packets [blocks][UEs], each a list of
    sizes in Mbit. Link adaptation also needs its mean_gain, and gain_from each other site.
    """
    drop = drops[site]
    n_blocks, _, _, n_beams = drop.channel.shape
    layer = adaptation.Layer(config, drop) if config.link_adaptation == "expected-rate" else None
    n_ues, life = drop.ue_of.max() + 1, int(config.deadline_ms // 5)
    rate, margin = np.full(n_ues, config.initial_rate_mbps), np.full(n_ues, config.margin_db)
    delivered, due, on_time = np.zeros((3, n_ues))
    queues, out = [[] for _ in range(n_ues)], defaultdict(list)
    for t, truth in enumerate(drop.channel):
        backlog, waited = np.full(n_ues, np.inf), np.zeros(n_ues)
        for ue, sizes in enumerate(drop.packets[t] if drop.packets else ()):
            queues[ue] += [SimpleNamespace(left=size, first=t) for size in sizes]
            due[ue] += len(sizes) * (t + life <= n_blocks)
            backlog[ue] = sum(packet.left for packet in queues[ue])
            waited[ue] = t - queues[ue][0].first + 1 if queues[ue] else 0

        given = actions[t] if actions else {}
        action = {name: np.clip(numbers, -1, 1) for name, numbers in given.items()}
        belief, error, age = believe(config, drop, t, out["beams"])
        weakened = (config.precoder == "zf") | (drop.beam_of[:, None] == np.arange(n_beams))
        present = margin + 10 * action.get("margins", 0)
        if layer:
            others = adaptation.company(config, drops, site, past)
            belief *= layer.look(belief, error, age, present, others)[:, None]
        belief *= np.where(weakened, 10 ** (-present[drop.ue_of, None] / 20), 1)
        weight = weights(config, rate, delivered, backlog, waited)
        if "weights" in action:
            weight = weight * 100 ** action["weights"] * (action["weights"] > -1)
        block = SimpleNamespace(
            **vars(drop) | {"channel": belief}, average_rate=rate, weight=weight, error=error
        )

        scores = given.get("beams", oracle.coefficients(block, config).beam)
        beams = oracle.top_beams(scores, block, config)
        plans = plan_block(block, beams, backlog, config, action, layer)
        heard = yield beams, plans
        arrived, streams, failures = receive(plans, beams, truth, heard, drop.ue_of, config)
        if layer:
            layer.learn(streams, failures)
        excess = (failures - config.target_error_rate * streams) / len(truth)
        margin = np.clip(margin + config.margin_step_db * excess, -10, 30)
        rate, delivered = (
            oracle.next_average(rate, arrived / 0.005, config),
            delivered + arrived / 0.005,
        )

        completed = np.zeros(n_ues)
        for ue, queue in enumerate(queues):
            data = arrived[ue]
            for packet in queue:
                packet.left, data = max(packet.left - data, 0), max(data - packet.left, 0)
                completed[ue] += packet.left < 1e-9
                on_time[ue] += packet.left < 1e-9 and packet.first + life <= n_blocks
            queue[:] = [p for p in queue if p.left >= 1e-9 and p.first + life > t + 1]
        answers = {"beams": beams, "throughput": arrived / 0.005, "streams": streams}
        answers |= {"failures": failures, "margin_db": margin, "completed": completed}
        for name, value in answers.items():
            out[name].append(value)
    yield out | {"due": due, "on_time": on_time}


def with_world(drop, config, arrivals, loss_db, ue_beam_of):
    """Return a drop with a user's packets, and losses [blocks, UEs, UE beams] on all it hears."""
    packets = [[[] for _ in range(config.n_ues)] for _ in range(config.n_blocks)]
    for ue, time_s, mbit in sorted(zip(*arrivals, strict=True), key=lambda packet: packet[1]):
        starts = (t for t in range(config.n_blocks) if 0.005 * t >= time_s - 1e-9)
        if (first := next(starts, None)) is not None:
            packets[first][ue].append(mbit)
    factor = 10 ** (-loss_db[:, None, drop.ue_of, ue_beam_of, None] / 20)
    heard = {site: factor * each for site, each in getattr(drop, "from_site", {}).items()}
    changed = {"packets": packets, "channel": factor * drop.channel, "from_site": heard}
    return SimpleNamespace(**vars(drop) | changed)
