"""The names of the columns that our files and tables have, which a user's metric cannot take."""

EVALUATION = (
    *("policy", "agent", "seed", "gm_mbps", "heuristic_gm_mbps", "sum_rate_mbps", "min_rate_mbps"),
    *("jain_index", "achievable", "format_version", "score", "heuristic_score", "failure_rate"),
    *("delay_ms", "satisfied_ues", "method", "split", "drop", "reference", "reference_score"),
    *("arrivals", "attenuation", "ratio", "gm", "jain", "ms_per_block"),
)
SWEEP = ("measured_min_rate_mbps", "satisfied")  # beside an evaluation's, and the swept fields
REPLAY = (
    *("block", "site", "ue", "throughput_mbps", "beam", "beam_on", "streams", "failures"),
    *("loss_db", "margin_db", "backlog_mbit", "waited", "report_age", "weight"),
    *("average_rate_mbps", "completed", "due", "on_time"),
)
BENCHMARK = (
    *("task", "policy", "score", "score_low", "score_high", "ratio", "ratio_low", "ratio_high"),
    *("failure_rate", "delay_ms", "satisfied_ues", "ms_per_block", "achievable", "left_out", "id"),
    *("first_seed", "drops", "version", "format_version", "track", "method", "own_precoder"),
    *("seeds", "stored", "drops_at_once", "zero_drops"),
)
