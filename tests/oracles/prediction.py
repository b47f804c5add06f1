"""Channel prediction and the error-aware MCS, in plain NumPy. It shares no code with the cell."""

import numpy as np

from oracles import ideal as oracle

DOUBT, USELESS, HORIZON, BACK_OFF, LEAK_SPREAD = 0.07, 0.9, 8, 0.85, 0.7


def predict(reports, age, gain, is_own, config):
    """One entry's guess [RBLs] and its error, from `reports`: a dict from mega blocks to [RBLs]."""
    noise, latest = config.report_noise, max(reports)

    def in_a_row(last, count):
        return all(block in reports for block in range(last - count + 1, last + 1))

    orders = (
        range(config.prediction_order, 0, -1) if 0 < age == config.report_delay <= HORIZON else ()
    )
    for order in orders:
        ends = [block for block in reports if in_a_row(block, order + 1)]
        if ends and in_a_row(latest, order):
            rows = np.vstack(
                [np.array([reports[b] for b in range(end - order, end + 1)]).T for end in ends]
            )
            rows = np.vstack([rows, rows[:, ::-1].conj()])
            ridge = np.sqrt(DOUBT * (gain + noise)) * np.eye(order + 1)
            stacked = np.vstack([rows, ridge])
            weights = np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0]
            residual = np.sum(abs(stacked[:, :-1] @ weights - stacked[:, -1]) ** 2)
            surprise = residual / len(rows) * (len(rows) + order) / max(len(rows) - order, 1)
            series = [reports[block] for block in range(latest - order + 1, latest + 1)]
            echo = [0] * (order - 1) + [1]  # what one surprise does to the later steps
            for _ in range(age):
                series.append(weights @ np.array(series[-order:]))
                echo.append(weights @ np.array(echo[-order:]))
            error = max(surprise * np.sum(np.abs(echo[:-1]) ** 2) - noise, 0.1 * noise)
            if not is_own or error <= USELESS * gain:
                return series[-1], error
            break
    is_kept = is_own or not age or not config.prediction_order
    return reports[latest] * is_kept, noise + gain * (age > 0)


def careful_mcs(h, error, columns, power, config):
    """[streams]: the MCS in one RBL. `h` and `error` are [streams, beams], and 0 where idle."""
    known, unknown = abs(h @ columns) ** 2 * power, error @ abs(columns) ** 2 * power
    signal, stray = np.diag(known), np.diag(unknown)
    leak = unknown.sum(axis=1) - stray
    noise = 1 + known.sum(axis=1) - signal + leak
    with np.errstate(invalid="ignore"):
        spread = (2 * signal * stray + stray**2) / (signal + stray) ** 2
        sinr = (
            (signal + stray)
            / noise
            * np.exp(-BACK_OFF * np.sqrt(spread + LEAK_SPREAD * (leak / noise) ** 2))
        )
    return (sinr[:, None] >= oracle.thresholds(config)).sum(axis=1)
