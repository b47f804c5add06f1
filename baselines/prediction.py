"""Predicting each channel entry from its past reports."""

from typing import Any

import numpy as np

from mmwave_gym.compiled.jit import Complexes, Floats
from mmwave_gym.scheduling.block import MegaBlock

# Chosen on validation drops.
ORDERS = (0, 1, 2, 4, 8, 16)  # past reports that a model reads; a longer one needs a longer run
DOUBT = 0.2  # samples' worth of belief that reports are unrelated
HORIZON = 8  # mega blocks after which a report is taken to say nothing


class BlockPredictor:
    """A linear predictor for each link and beam, fitted by least squares as the drop goes on.

    An entry is a sum of paths that each turn at their own steady rate, the same in every RBL. So
    one autoregressive model serves all its RBLs, and each block brings as many samples to fit it.
    It is told nothing of the fading: where reports are unrelated, it learns to predict zero.
    """

    def __init__(self, block: MegaBlock, noise: float) -> None:
        n_rbls, n_links, n_beams = block.channel.shape
        size, self._orders = ORDERS[-1] + 1, np.array(ORDERS)
        # Reports are scaled to unit power. Arrays have the beams first, and then the links.
        self._power = block.mean_gain.T + noise + 1e-30
        self._noise = noise / self._power
        self._past = np.zeros((n_beams, n_links, n_rbls, size), complex)  # newest first
        self._taken = np.full(n_beams, -2)
        self._run = np.zeros(n_beams, int)  # the latest reports that came in a row
        # For each order, the products of a report with those before it, and their count.
        self._sums = np.zeros((len(ORDERS), n_beams, n_links, size, size), complex)
        self._samples = np.zeros((len(ORDERS), n_beams))

    def follows(self, block: MegaBlock) -> bool:
        """Tell whether a block can be a later one of the same drop."""
        same_size = block.channel.shape[::-1] == self._past.shape[:3]
        return (
            block.index > 0
            and same_size
            and block.index - block.report_age.min() >= self._taken.max()
        )

    def predict(self, block: MegaBlock) -> tuple[Complexes, Floats]:
        """Return the channel [RBLs, links, beams], and the variance [links, beams] of its error."""
        self._learn(block)
        age, noise = block.report_age[:, None], self._noise
        # A report of this very block only needs its noise taken off.
        guess, error = self._past[..., 0] * (1 - noise)[..., None], noise * (1 - noise)
        if steps := age[age < HORIZON].max(initial=0):
            weights, surprise = self._fit()
            state, missed = self._past[..., :-1], -noise
            echo = np.zeros(weights.shape, complex)  # what one surprise does to the later steps
            echo[..., 0] = 1
            for step in range(1, steps + 1):
                state = np.concatenate([state @ weights[..., None], state[..., :-1]], -1)
                missed = missed + surprise * np.abs(echo[..., 0]) ** 2
                echo = np.concatenate([(echo * weights).sum(-1)[..., None], echo[..., :-1]], -1)
                guess = np.where((age == step)[..., None], state[..., 0], guess)
                error = np.where(age == step, np.maximum(missed, 0.1 * noise * (1 - noise)), error)
        lost = (age >= HORIZON) | (error > 1 - noise)
        channel: Any = np.where(lost[..., None], 0, guess) * np.sqrt(self._power)[..., None]
        return channel.T, (np.where(lost, 1 - noise, error) * self._power).T

    def _learn(self, block: MegaBlock) -> None:
        taken = block.index - block.report_age
        new = np.flatnonzero(taken != self._taken)
        self._run[new] = np.where(taken[new] == self._taken[new] + 1, self._run[new] + 1, 1)
        self._taken = taken
        report = block.report.T[new] / np.sqrt(self._power[new, :, None])
        self._past[new] = past = np.concatenate([report[..., None], self._past[new, ..., :-1]], -1)
        products = past.conj().swapaxes(-1, -2) @ past
        for place, order in enumerate(ORDERS):
            enough, part = self._run[new] > order, slice(order + 1)
            window = products[enough, :, part, part]
            # A stationary signal has the same law backwards and conjugated: twice the samples.
            self._sums[place, new[enough], :, part, part] += window + window[..., ::-1, ::-1].conj()
            self._samples[place, new[enough]] += 2 * past.shape[2]

    def _fit(self) -> tuple[Complexes, Floats]:
        """Return the weights [beams, links, longest order], and the share of power they miss."""
        usable = (self._orders[:, None] <= self._run) & (self._samples > 0)
        longest = usable.sum(axis=0) - 1, np.arange(len(self._run))
        sums = self._sums[longest] + DOUBT * np.eye(ORDERS[-1] + 1)
        weights = np.linalg.solve(sums[..., 1:, 1:], sums[..., 1:, :1])[..., 0]
        missed = (sums[..., 0, 0] - (sums[..., 0, 1:] * weights).sum(-1)).real
        # A fit flatters itself on its own samples. This is Akaike's final prediction error.
        samples, order = self._samples[longest] + DOUBT, self._orders[longest[0]]
        return weights, missed * ((samples + order) / np.maximum(samples - order, 1) / samples)[
            :, None
        ]
