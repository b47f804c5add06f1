"""The system model once more, in slow and plain NumPy. The tests hold the kernels against it.

It shares no code with the package. A `config` is anything with the fields of `mmwave_gym.Config`,
and a `block` anything with those of `MegaBlock`.
"""

from functools import cache
from types import SimpleNamespace

import numpy as np

HAIR = 1 + 1e-9  # MCS-aware power aims this far above a threshold


# Antennas and channels


def array_response(n_antennas, sines):
    """[antennas, angles] for a half-wavelength linear array, not normalised."""
    return np.exp(1j * np.pi * np.outer(np.arange(n_antennas), sines))


@cache
def codebook(n_antennas, n_beams):
    """[antennas, beams]: unit-norm, constant-modulus beams that tile sin φ in equal sectors."""
    n = np.arange(n_antennas) - (n_antennas - 1) / 2
    x = np.ones(n_antennas, complex)
    if n_beams < n_antennas:
        x = np.exp(1j * np.pi * n**2 / (n_antennas * n_beams))
        psi = (2 * np.arange(16 * n_antennas) + 1) / (16 * n_antennas) - 1
        pattern = np.exp(-1j * np.pi * np.outer(psi[np.abs(psi) < 1 / n_beams], n))
        for _ in range(20):
            x = np.exp(1j * np.angle(pattern.conj().T @ np.exp(1j * np.angle(pattern @ x))))
    centres = (2 * np.arange(n_beams) + 1) / n_beams - 1
    return x[:, None] * np.exp(1j * np.pi * np.outer(n, centres)) / np.sqrt(n_antennas)


def codebooks(config):
    """The BS's codebook and a UE's."""
    return (
        codebook(config.n_bs_antennas, config.n_bs_beams),
        codebook(config.n_ue_antennas, config.n_ue_beams),
    )


def snr_scale(config):
    noise_dbm = config.noise_dbm_per_hz + 10 * np.log10(config.rbl_bandwidth_mhz * 1e6)
    return 10 ** ((config.tx_power_dbm - noise_dbm) / 10) / config.n_rbls


def frequencies_ghz(config):
    band_ghz = config.n_rbls * config.rbl_spacing_mhz / 1000
    return config.carrier_ghz - band_ghz / 2 + np.arange(config.n_rbls) * band_ghz / config.n_rbls


def draw_shares(rng, count, mean_delay_ns, config):
    """The delays of `count` clusters or paths, and their shares of the power."""
    delay = rng.exponential(size=count)
    spread_db = rng.normal(0, config.share_spread_db, count)
    share = np.exp(-config.delay_decay * delay) * 10 ** (-spread_db / 10)
    return delay * mean_delay_ns, share / share.sum()


def draw_paths(rng, config):
    """Place one UE. Each path has a power (as an SNR), a delay, and an angle's sine at each end."""
    ground = np.sqrt(rng.uniform(config.min_distance_m**2, config.radius_m**2))
    distance = np.hypot(ground, config.bs_height_m - config.ue_height_m)
    law = config.path_loss_db, config.path_loss_exponent, config.shadowing_db
    if config.line_of_sight and rng.random() < np.exp(-config.los_decay_per_m * distance):
        law = config.los_path_loss_db, config.los_path_loss_exponent, config.los_shadowing_db
    loss_db = law[0] + 10 * law[1] * np.log10(distance) + rng.normal(0, law[2])

    n_clusters, n_paths = max(rng.poisson(config.mean_clusters), 1), config.paths_per_cluster

    def sines(mean_spread_deg):
        centre = rng.uniform(0, 2 * np.pi)
        return np.sin(rng.normal(centre, np.radians(rng.exponential(mean_spread_deg)), n_paths))

    clusters = []
    delays, shares = draw_shares(rng, n_clusters, config.cluster_delay_ns, config)
    for cluster_delay, cluster_share in zip(delays, shares, strict=True):
        delay, share = draw_shares(rng, n_paths, config.path_delay_ns, config)
        power = snr_scale(config) * 10 ** (-loss_db / 10) * cluster_share * share
        angles = sines(config.bs_angle_spread_deg), sines(config.ue_angle_spread_deg)
        clusters.append((power, cluster_delay + delay, *angles))
    power, delay_ns, bs_sine, ue_sine = np.concatenate(clusters, axis=1)
    return SimpleNamespace(power=power, delay_ns=delay_ns, bs_sine=bs_sine, ue_sine=ue_sine)


def path_gains(paths, phases, config):
    """[RBLs, paths]: each path's complex amplitude."""
    turns = np.outer(frequencies_ghz(config), paths.delay_ns)
    return np.sqrt(paths.power) * np.exp(1j * phases) * np.exp(-2j * np.pi * turns)


def channel_matrices(paths, phases, config):
    """[RBLs, UE antennas, BS antennas]: the full matrices G of one UE."""
    at_ue = array_response(config.n_ue_antennas, paths.ue_sine)
    at_bs = array_response(config.n_bs_antennas, paths.bs_sine)
    return (at_ue * path_gains(paths, phases, config)[:, None, :]) @ at_bs.conj().T


def effective_channel(paths, phases, ue_beam, config):
    """[RBLs, BS beams]: vᴴ·G·w from every BS beam w to the UE beam v."""
    bs_book, ue_book = codebooks(config)
    return ue_book[:, ue_beam].conj() @ channel_matrices(paths, phases, config) @ bs_book


def project(paths, config):
    """Each path's a_TXᴴ·w, [paths, BS beams], and its vᴴ·a_RX, [paths, UE beams]."""
    bs_book, ue_book = codebooks(config)
    return (
        array_response(config.n_bs_antennas, paths.bs_sine).conj().T @ bs_book,
        array_response(config.n_ue_antennas, paths.ue_sine).T @ ue_book.conj(),
    )


def mean_snr(paths, config):
    """[BS beams, UE beams], averaged over the phases."""
    at_bs, at_ue = project(paths, config)
    return (np.abs(at_bs.T) ** 2 * paths.power) @ np.abs(at_ue) ** 2


def align(snr, beam_pairs):
    """The best (BS beam, UE beam) pairs, best first."""
    order = np.argsort(-snr, axis=None, kind="stable")[:beam_pairs]
    return [divmod(int(pair), snr.shape[1]) for pair in order]


# Rates


def thresholds(config):
    return 10 ** (np.array(config.mcs_thresholds_db) / 10)


def level_rates(config):
    """Mbit/s with no MCS, and then with each."""
    return config.rbl_bandwidth_mhz * np.array([0, *config.mcs_efficiencies])


def mcs_rate(sinr, config):
    return level_rates(config)[(np.asarray(sinr)[..., None] >= thresholds(config)).sum(axis=-1)]


def curve_rate(sinr, curve, config):
    a, b = curve
    efficiency = np.minimum(a * np.log1p(sinr / b), config.mcs_efficiencies[-1])
    return config.rbl_bandwidth_mhz * efficiency


def gain_matrix(block, rbl, links, precoder):
    """[links, links]: the power gain from stream n (column) to link u (row)."""
    beams = block.beam_of[links]
    h = block.channel[rbl][np.ix_(links, beams)]
    if precoder == "none":
        return np.abs(h) ** 2
    if np.linalg.matrix_rank(h) < len(links):
        return np.zeros(h.shape)
    inverse, gram = np.linalg.inv(h), block.beam_gram[np.ix_(beams, beams)]
    return np.diag([1 / (column.conj() @ gram @ column).real for column in inverse.T])


def sinr(gains, power):
    direct = np.diag(gains)
    return direct * power / (1 + (gains - np.diag(direct)) @ power)


def transmit(block, links, power, config):
    """[UEs]: the throughput of `links` and `power`, both [RBLs, L]. A link of -1 is nobody."""
    throughput = np.zeros(len(block.average_rate))
    for rbl, (row, shares) in enumerate(zip(np.asarray(links), np.asarray(power), strict=True)):
        served = row[row >= 0]
        if len(served):
            gains = gain_matrix(block, rbl, served, config.precoder)
            throughput[block.ue_of[served]] += mcs_rate(sinr(gains, shares[row >= 0]), config)
    return throughput


# Power


def water_fill(gain, weight, budget=1.0):
    """p = max(0, ν·weight − 1/gain) that sums to the budget. Links without gain get nothing."""
    power = np.zeros(len(gain))
    active = (gain > 0) & (weight > 0)
    while active.any():
        level = (budget + (1 / gain[active]).sum()) / weight[active].sum()
        power[active] = level * weight[active] - 1 / gain[active]
        if (power >= 0).all():
            break
        active &= power > 0
        power[~active] = 0
    return power


def convex_power(gain, weight, curve, config):
    """The powers that maximise the weighted, capped curve of links that do not interfere."""
    a, b = curve
    power, free = np.zeros(len(gain)), gain > 0
    cap = b * np.expm1(config.mcs_efficiencies[-1] / a) / np.where(free, gain, np.inf)
    if 0 < cap.sum() <= 1:
        return cap / cap.sum()
    while free.any():
        power[free] = water_fill(gain[free] / b, weight[free], 1 - power[~free].sum())
        if not (power > cap).any():
            break
        free &= power < cap
        power = np.minimum(power, cap)
    return power


def least_power(gains, levels, config):
    """The least powers that give each link its MCS level (0 is none), or None if none do."""
    on = np.flatnonzero(levels)
    direct, cross = np.diag(gains)[on], (gains - np.diag(np.diag(gains)))[np.ix_(on, on)]
    if (direct <= 0).any():
        return None
    power = np.zeros(len(levels))
    target = thresholds(config)[levels[on] - 1] * HAIR
    power[on] = np.linalg.solve(np.diag(direct / target) - cross, np.ones(len(on)))
    return power if (power >= 0).all() and power.sum() <= 1 else None


def mcs_power(gains, weight, config):
    """Raise one link by one level at a time, most value per added power first, while any fits."""
    rates = level_rates(config)
    levels, power = np.zeros(len(weight), int), np.zeros(len(weight))
    while True:
        steps = []
        for link in np.flatnonzero(levels < len(rates) - 1):
            raised = levels + (np.arange(len(levels)) == link)
            if (needed := least_power(gains, raised, config)) is not None:
                value = weight[link] * (rates[raised[link]] - rates[levels[link]])
                steps.append((value / (needed.sum() - power.sum()), raised, needed))
        if not steps:
            return power
        _, levels, power = max(steps, key=lambda step: step[0])


def power_rule(config):
    """The rule that `config.power` comes to under the precoder."""
    if config.power in ("auto", "interference-aware"):
        return "water-filling" if config.precoder == "zf" else "interference-aware"
    return config.power


def link_power(block, rbl, links, ranking, config):
    """[links]: the configured rule's powers. `ranking` holds the trial powers of all links."""
    gains = gain_matrix(block, rbl, links, config.precoder)
    direct, weight = np.diag(gains), weights(block)[links]
    if (share := getattr(block, "share", None)) is not None:  # An agent's, [RBLs, links].
        return share[rbl, links] / share[rbl, links].sum()
    match power_rule(config):
        case "equal":
            return np.full(len(links), 1 / len(links))
        case "water-filling":
            return water_fill(direct, weight)
        case "interference-aware":
            reaching = np.abs(block.channel[rbl][np.ix_(links, block.beam_of)]) ** 2
            elsewhere = block.beam_of[links, None] != block.beam_of
            return water_fill(direct / (1 + (reaching * elsewhere) @ ranking), weight)
        case "convex" if config.precoder == "zf":
            return convex_power(direct, weight, config.tight_curve, config)
        case "mcs":
            return mcs_power(gains, weight, config)
    raise ValueError("Convex power with no precoder is a local search, with no single answer.")


# Scheduling


def weights(block):
    """[links]: the weight of each link's UE, which is one over its average rate unless given."""
    return getattr(block, "weight", 1 / block.average_rate)[block.ue_of]


def own_gain(block):
    """[RBLs, links]: each link's SNR on its own beam, at full power."""
    return np.abs(block.channel[:, np.arange(len(block.beam_of)), block.beam_of]) ** 2


def coefficients(block, config):
    """Trial powers and link coefficients, both [RBLs, links], and beam coefficients, [beams]."""
    gain, weight = own_gain(block), weights(block)
    ranking = np.array([water_fill(row, weight) for row in gain])
    link = mcs_rate(gain * ranking, config) * weight
    beams = range(block.channel.shape[2])
    beam = [link[:, block.beam_of == b].max(axis=1, initial=0).sum() for b in beams]
    return SimpleNamespace(ranking=ranking, link=link, beam=np.array(beam))


def top_beams(scores, block, config):
    """The preferred beams with the highest scores, in codebook order. Ties go to the lower."""
    scores = np.asarray(scores, float)[: block.channel.shape[2]]
    return np.sort(np.argsort(-scores, kind="stable")[: config.n_rf_chains])


def can_join(block, link, links, beams):
    """Whether the link's beam is chosen and free, and its UE has data and is not served yet."""
    beam, ue = block.beam_of[link], block.ue_of[link]
    if ue in getattr(block, "emptied", ()):
        return False
    return beam in beams and beam not in block.beam_of[links] and ue not in block.ue_of[links]


def select_by_coefficient(block, beams, coefficient):
    """The links of one RBL: the highest coefficient first, while it is above zero."""
    links = []
    for link in np.argsort(-coefficient, kind="stable"):
        if coefficient[link] > 0 and can_join(block, link, links, beams):
            links.append(link)
    return links


def set_value(block, rbl, links, ranking, config):
    """Σ rate / R of a link set under the configured power rule."""
    gains = gain_matrix(block, rbl, links, config.precoder)
    power = link_power(block, rbl, links, ranking, config)
    return weights(block)[links] @ mcs_rate(sinr(gains, power), config)


def select_greedily(block, beams, rbl, ranking, config):
    """The links of one RBL: add the one that raises the value most, until none does."""
    links, value = [], 0.0
    while True:
        best = None
        for link in range(len(block.beam_of)):
            if can_join(block, link, links, beams):
                joined = set_value(block, rbl, [*links, link], ranking, config)
                if joined > value * (1 + 1e-12):
                    best, value = link, joined
        if best is None:
            return links
        links.append(best)


def inner_layers(block, beams, config, found=None):
    """Links and powers, both [RBLs, L], on the chosen beams. `found` saves `coefficients`."""
    found = found or coefficients(block, config)
    beams = list(beams)
    links = np.full((len(block.channel), len(beams)), -1)
    power = np.zeros(links.shape)
    for rbl, ranking in enumerate(found.ranking):
        if config.user_selection == "greedy":
            served = select_greedily(block, beams, rbl, ranking, config)
        else:
            served = select_by_coefficient(block, beams, found.link[rbl])
        if served:
            served = sorted(served, key=lambda link: block.beam_of[link])
            places = [beams.index(beam) for beam in block.beam_of[served]]
            links[rbl, places] = served
            power[rbl, places] = link_power(block, rbl, served, ranking, config)
    return links, power


# Fairness


def next_average(average_rate, throughput, config):
    moved = (1 - 1 / config.window) * average_rate + throughput / config.window
    return np.maximum(moved, config.min_rate_mbps)


def reward(average_rate, throughput, config):
    if config.reward == "paper":
        return np.log1p(throughput / (config.window * average_rate)).sum()
    return np.log(next_average(average_rate, throughput, config) / average_rate).sum()


def geometric_mean(values):
    return float(np.exp(np.log(values).mean())) if (values > 0).all() else 0.0


class OracleCell:
    """A whole cell that draws its own drops, so its seeds are not the package's.

    `block` is the mega block to schedule next, and `coefficients` belongs to it.
    """

    def __init__(self, config):
        self.config = config

    def reset(self, seed=None):
        """Draw a drop, and return its first beam coefficients."""
        config = self.config
        self.rng = np.random.default_rng(seed)
        self.paths = [self._place_ue() for _ in range(config.n_ues)]
        links = [
            (ue, *pair)
            for ue, paths in enumerate(self.paths)
            for pair in align(mean_snr(paths, config), config.beam_pairs)
        ]
        ue_of, bs_beam, ue_beam = np.array(links).T
        self.preferred, beam_of = np.unique(bs_beam, return_inverse=True)
        self.footprints = []  # for each link, [paths, preferred beams]
        for ue, beam in zip(ue_of, ue_beam, strict=True):
            at_bs, at_ue = project(self.paths[ue], config)
            self.footprints.append(at_ue[:, [beam]] * at_bs[:, self.preferred])
        self.still = [path_gains(paths, 0.0, config) for paths in self.paths]
        beams = codebooks(config)[0][:, self.preferred]
        self.block = SimpleNamespace(
            beam_of=beam_of,
            ue_of=ue_of,
            beam_gram=beams.conj().T @ beams,
            average_rate=np.full(config.n_ues, config.initial_rate_mbps),
            delivered=np.zeros(config.n_ues),
            index=0,
        )
        return self._fade()

    def step(self, scores=None):
        """Serve the best-scored beams, by default the heuristic's.

        Returns the next beam coefficients, the reward, whether the drop is over, and throughput.
        """
        block, config = self.block, self.config
        beams = top_beams(self.coefficients.beam if scores is None else scores, block, config)
        links, power = inner_layers(block, beams, config, self.coefficients)
        throughput = transmit(block, links, power, config)
        earned = reward(block.average_rate, throughput, config)
        block.average_rate = next_average(block.average_rate, throughput, config)
        block.delivered = block.delivered + throughput
        block.index += 1
        return self._fade(), earned, block.index == config.n_blocks, throughput

    @property
    def gm_mbps(self):
        """The geometric mean of the UEs' mean throughput so far."""
        return geometric_mean(self.block.delivered / max(self.block.index, 1))

    def _place_ue(self):
        for _ in range(10_000):
            paths = draw_paths(self.rng, self.config)
            covered = mean_snr(paths, self.config).max() >= thresholds(self.config)[0]
            if covered or not self.config.require_coverage:
                return paths
        raise ValueError("This cell covers almost nobody.")

    def _fade(self):
        gains = [g * np.exp(2j * np.pi * self.rng.random(g.shape[1])) for g in self.still]
        rows = zip(self.block.ue_of, self.footprints, strict=True)
        self.block.channel = np.stack([gains[ue] @ footprint for ue, footprint in rows], axis=1)
        self.coefficients = coefficients(self.block, self.config)
        return self.coefficients.beam
