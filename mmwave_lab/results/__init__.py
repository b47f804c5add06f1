"""From played drops to what people read: statistics, files, tables and plots."""

from mmwave_gym import lazy

__getattr__ = lazy.exports(__name__, {"Result": "result", "Scores": "scores", "Summary": "scores"})
