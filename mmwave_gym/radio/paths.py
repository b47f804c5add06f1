"""The clustered propagation model: where a UE is, and the paths that reach it."""

import math
from typing import NamedTuple

from mmwave_gym.compiled.jit import Floats, inner
from mmwave_gym.config import BLOCK_MS, Config
from mmwave_gym.radio.randomness import Key, derive, exponential, normal, poisson, uniform

# The children of a UE's key, and of a cluster's or a path's.
_PLACE, _SIGHT, _SHADOW, _COUNT, _CLUSTERS, PHASES, _HEADING, BEARING, OTHER_SITES = range(9)
_DELAY, _SHARE, _BS_ANGLE, _UE_ANGLE, _BS_SPREAD, _UE_SPREAD, _PATHS = range(7)
_LIGHT_M_PER_NS = 0.299792458


class PathModel(NamedTuple):
    """What shapes a UE's paths. All but the last two are a Config's, under the same names."""

    min_distance_m: float
    radius_m: float
    bs_height_m: float
    ue_height_m: float
    snr_scale: float
    path_loss_db: float
    path_loss_exponent: float
    shadowing_db: float
    line_of_sight: bool
    los_decay_per_m: float
    los_path_loss_db: float
    los_path_loss_exponent: float
    los_shadowing_db: float
    mean_clusters: float
    paths_per_cluster: int
    bs_angle_spread_deg: float
    ue_angle_spread_deg: float
    cluster_delay_ns: float
    path_delay_ns: float
    delay_decay: float
    share_spread_db: float
    divide_by_paths: bool
    fixed_delays: bool  # Without them, each path gets the mean share of power, and no delay.
    wavelengths_per_block: float  # that a UE moves

    @classmethod
    def of(cls, config: Config) -> "PathModel":
        """Copy them from `config`."""
        metres = config.speed_kmh / 3.6 * BLOCK_MS / 1000 if config.fading == "doppler" else 0.0
        own = config.fading != "delays", metres * config.carrier_ghz / _LIGHT_M_PER_NS
        return cls._make([*(getattr(config, name) for name in cls._fields[:-2]), *own])


class Paths(NamedTuple):
    """A cell's paths, one UE after another. Each array is [paths]."""

    power: Floats  # the SNR that the path gives between two single antennas
    delay_ns: Floats
    bs_sine: Floats  # sine of the angle of departure
    ue_sine: Floats  # sine of the angle of arrival
    spin: Floats  # the turns of its phase in one mega block: its Doppler shift


@inner
def draw_distance(model: PathModel, key: Key) -> float:
    """Return a UE's distance along the ground in metres, uniform over the ring's area."""
    inside = model.min_distance_m**2
    return math.sqrt(inside + uniform(key, _PLACE) * (model.radius_m**2 - inside))


@inner
def draw_heading(key: Key) -> float:
    """Return the direction in which a UE moves, in radians."""
    return 2 * math.pi * uniform(key, _HEADING)


@inner
def draw_power(model: PathModel, key: Key, ground_m: float) -> float:
    """Return the summed power of a UE's paths, as an SNR, at a distance along the ground."""
    total = model.snr_scale * 10 ** (-_draw_path_loss_db(model, key, ground_m) / 10)
    return float(total / model.paths_per_cluster if model.divide_by_paths else total)


@inner
def _draw_path_loss_db(model: PathModel, key: Key, ground_m: float) -> float:
    distance = math.hypot(ground_m, model.bs_height_m - model.ue_height_m)
    reach, shadow = 10 * math.log10(distance), normal(key, _SHADOW)
    if model.line_of_sight and uniform(key, _SIGHT) < math.exp(-model.los_decay_per_m * distance):
        loss = model.los_path_loss_db + model.los_path_loss_exponent * reach
        return loss + model.los_shadowing_db * shadow
    return model.path_loss_db + model.path_loss_exponent * reach + model.shadowing_db * shadow


@inner
def draw_cluster_count(model: PathModel, key: Key) -> int:
    """Return how many clusters a UE has."""
    return max(poisson(key, _COUNT, model.mean_clusters), 1)


@inner
def draw_delay_and_share(model: PathModel, key: Key) -> tuple[float, float]:
    """Return a cluster's or a path's delay over its mean, and its share before normalising."""
    delay = exponential(key, _DELAY)
    spread = math.log(10) / 10 * model.share_spread_db * normal(key, _SHARE)
    return delay, math.exp(-model.delay_decay * delay - spread)


@inner
def scale_to(power: Floats, total: float) -> None:
    """Scale `power` so that it sums to `total`."""
    present = 0.0
    for share in power:
        present += share
    for path in range(len(power)):
        power[path] *= total / present


@inner
def draw_paths(
    model: PathModel, key: Key, ground_m: float, heading: float, paths: Paths, first: int
) -> None:
    """Write a UE's paths into `paths`, from number `first` on."""
    end = first
    for number in range(draw_cluster_count(model, key)):
        cluster = derive(derive(key, _CLUSTERS), number)
        cluster_delay, cluster_share = draw_delay_and_share(model, cluster)
        bs_centre = 2 * math.pi * uniform(cluster, _BS_ANGLE)
        ue_centre = 2 * math.pi * uniform(cluster, _UE_ANGLE)
        bs_spread = math.radians(model.bs_angle_spread_deg) * exponential(cluster, _BS_SPREAD)
        ue_spread = math.radians(model.ue_angle_spread_deg) * exponential(cluster, _UE_SPREAD)
        start, end = end, end + model.paths_per_cluster
        for path in range(start, end):
            own = derive(derive(cluster, _PATHS), path - start)
            delay, paths.power[path] = draw_delay_and_share(model, own)
            paths.delay_ns[path] = (
                cluster_delay * model.cluster_delay_ns + delay * model.path_delay_ns
            )
            paths.bs_sine[path] = math.sin(bs_centre + bs_spread * normal(own, _BS_ANGLE))
            arrival = ue_centre + ue_spread * normal(own, _UE_ANGLE)
            paths.ue_sine[path] = math.sin(arrival)
            if model.wavelengths_per_block:
                paths.spin[path] = model.wavelengths_per_block * math.cos(arrival - heading)
        scale_to(paths.power[start:end], cluster_share)
    if not model.fixed_delays:
        for path in range(first, end):
            paths.power[path], paths.delay_ns[path] = 1.0, 0.0
    scale_to(paths.power[first:end], draw_power(model, key, ground_m))
