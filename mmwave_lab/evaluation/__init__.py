"""From what a user passes to played drops: policies, players and workers."""

from mmwave_gym import lazy

__getattr__ = lazy.exports(__name__, {"evaluate": "evaluator"})
