"""How the kernels are compiled. Nothing in here knows about radio."""

from mmwave_gym.compiled import lowering  # noqa: F401  (registers the lanes with Numba)
