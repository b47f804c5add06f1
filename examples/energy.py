"""Rewards that charge for the power that a base station draws, at three prices."""

from functools import partial


def watts(view):
    """A fixed part, a part for each RF chain in use, and one for the radiated power."""
    return 38 + 12 * view.chosen.sum(axis=1) + 66 * view.radiated


def charged(view, price):
    return view.gm_reward - price * watts(view)


cheap, fair, dear = (partial(charged, price=price) for price in (0.01, 0.02, 0.04))
