"""The layer `expected-rate` at one site, in plain NumPy. It shares no code with the package."""

import numpy as np

from oracles import ideal as oracle

SIGNAL_SPREAD, SKEW, LEAK_SPREAD = 0.2, 0.8, 3.0
FRESH_TRUST, STALE_TRUST, LEVEL = 0.92, 0.22, 0.65
LEAK_CAUTION, SITE_CAUTION, OFFSET_CAUTION, LEAST_SNR = 1.75, 1.5, 1.3, 0.15
STEP, FEW, MEMORY, HEADROOM = 0.5, 8.0, 0.96, 1.8
PRICES = 1 - np.exp(-10 * np.arange(128) / 128)


def company(config, drops, own, past):
    """The mean and variance [links] of what other sites send, and each own beam's chance to be on.

    `past` [blocks][sites] has the beams that were chosen so far.
    """
    counts = [drop.channel.shape[-1] for drop in drops]
    luck, staying = [min(config.n_rf_chains / count, 1) for count in counts], 0
    if len(past) > 1:
        kept = sum(len({*a} & {*b}) for a, b in zip(*past[-2:], strict=True))
        by_luck = sum(len(a) * p for a, p in zip(past[-2], luck, strict=True))
        staying = max((kept - by_luck) / (sum(map(len, past[-2])) - by_luck + 1e-9), 0)
    mean, variance = np.zeros((2, len(drops[own].ue_of)))
    chances = [
        staying * np.isin(np.arange(count), past[-1][site] if past else [])
        + (1 - staying) * luck[site]
        for site, count in enumerate(counts)
    ]
    for site, gain in getattr(drops[own], "gain_from", {}).items():
        chance = chances[site]
        heard = gain / min(config.n_rf_chains, counts[site])
        # An exponential's second moment is twice its squared mean.
        mean, variance = mean + heard @ chance, variance + heard**2 @ (2 * chance - chance**2)
    return mean, variance, chances[own]


class Layer:
    def __init__(self, config, drop):
        self.config, self.drop, self.offset = config, drop, np.zeros(drop.ue_of.max() + 1)

    def look(self, guess, error, age, margin_db, others):
        """Take in a mega block, and return the factor [links] on the belief's amplitude."""
        config, drop, noise = self.config, self.drop, self.config.report_noise
        own = np.arange(len(drop.ue_of)), drop.beam_of
        gain, age, n_beams = drop.mean_gain[own], age[drop.beam_of], error.shape[1]
        is_old = (age > 0) & (error[own] == noise + gain)
        trust = np.where(age <= max(config.report_delay, 1), FRESH_TRUST, STALE_TRUST)
        level = (abs(guess[:, *own]) ** 2).mean(axis=0) / (gain + noise)
        self.trust = np.where(is_old, trust, 1)
        self.error = error * np.where(is_old, (1 - trust) * level**LEVEL, 1)[:, None]
        self.margin, (self.heard, self.variance, on) = 10 ** (-margin_db[drop.ue_of] / 10), others
        on = on * (np.arange(n_beams) != drop.beam_of[:, None])
        n = min(config.n_rf_chains, n_beams)
        leak = (self.error * on).sum(axis=1) / (on.sum(axis=1) + 1e-100) * (n - 1) / n
        worse = 1 + LEAK_CAUTION * leak + SITE_CAUTION * self.heard
        worse *= np.exp(OFFSET_CAUTION * self.offset[drop.ue_of])
        hope = np.where(is_old, trust + (1 - trust) * level**LEVEL / np.maximum(level, 1e-6), 1)
        self.shade = np.sqrt(hope / np.maximum(np.minimum(worse, gain / n / LEAST_SNR), 1))
        return self.shade

    def chances(self, belief, links, beams, columns, power):
        """[streams, 1 + levels]: that each MCS arrives in one RBL. Sending nothing cannot fail."""
        h = belief[np.ix_(links, beams)] / self.shade[links, None]
        known = abs(h @ columns) ** 2 * power * self.trust[links, None]
        unknown = self.error[np.ix_(links, beams)] @ abs(columns) ** 2 * power
        sure, stray = np.diag(known), np.diag(unknown) * self.margin[links]
        leak, signal = unknown.sum(axis=1) - np.diag(unknown), sure + stray + 1e-100
        noise = 1 + known.sum(axis=1) - sure + leak + self.heard[links]
        of_signal = SIGNAL_SPREAD * (1 - (sure / signal) ** 2) * (stray > 0)
        of_noise = np.log1p((LEAK_SPREAD * leak**2 + self.variance[links]) / noise**2)
        median = np.log(signal / noise) - SKEW * of_signal + of_noise / 2
        scale = np.sqrt(3 * (of_signal + of_noise + 1e-12)) / np.pi
        above = (median[:, None] - np.log(oracle.thresholds(self.config))) / scale[:, None]
        is_sent = (links >= 0) & (above[:, 0] > np.log(1e-3))
        above -= (self.offset[self.drop.ue_of[links]] / scale)[:, None]
        return np.c_[np.ones(len(links)), is_sent[:, None] * (1 + np.tanh(above / 2)) / 2]

    def pick(self, chances, price=0.0):
        worth = oracle.level_rates(self.config) * (chances - price)
        return np.where(worth.max(axis=-1) > 1e-9, worth.argmax(axis=-1), 0)

    def settle(self, links, chances, backlog):
        """[RBLs, streams]: each UE's safest MCSs that still carry its backlog, by trying all."""
        mcs, rates = self.pick(chances), oracle.level_rates(self.config)
        self.expected = np.zeros(len(backlog))
        for ue in range(len(backlog)):
            own = (links >= 0) & (self.drop.ue_of[links] == ue)
            for price in PRICES:
                if rates[tried := self.pick(chances[own], price)].sum() * 0.005 >= backlog[ue]:
                    mcs[own] = tried
            self.expected[ue] = (1 - chances[own][np.arange(own.sum()), mcs[own]]).sum()
        return mcs

    def learn(self, streams, failures):
        moved = MEMORY * self.offset + STEP * (failures - self.expected) / (streams + FEW)
        self.offset = np.where(streams > 0, moved.clip(-3, 20), self.offset)
