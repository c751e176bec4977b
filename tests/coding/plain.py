"""A slow decoder in float64 or integers, written from the definitions, to test against."""

import numpy as np


def box_plus(a, b):
    return np.logaddexp(0, a + b) - np.logaddexp(a, b)


def sum_product(others):
    result = others[0]
    for llr in others[1:]:
        result = box_plus(result, llr)
    return result


def min_sum(scale=1.0, offset=0.0, rounding=lambda x: x):
    def reply(others):
        size = np.maximum(rounding(scale * np.abs(others).min(axis=0)) - offset, 0)
        return np.prod(np.sign(others), axis=0) * size

    return reply


def posteriors(matrix, llr, reply, clip, iterations, layered=False, saturate=np.inf):
    """The posteriors of frames (rows of `llr`) after each iteration, with no early stop."""
    checks = [np.flatnonzero(row) for row in matrix.toarray()]
    channel = np.asarray(llr, float).T
    posterior = channel.copy()
    replies = [np.zeros((len(bits), channel.shape[1])) for bits in checks]
    history = []
    for _ in range(iterations):
        for c, bits in enumerate(checks):
            extrinsic = posterior[bits] - replies[c]
            sent = np.clip(extrinsic, -clip, clip)
            replies[c] = np.array([reply(np.delete(sent, i, 0)) for i in range(len(bits))])
            if layered:
                posterior[bits] = np.clip(extrinsic + replies[c], -saturate, saturate)
        if not layered:
            posterior = channel.copy()
            for bits, values in zip(checks, replies, strict=True):
                posterior[bits] += values
            posterior = np.clip(posterior, -saturate, saturate)
        history.append(posterior.T.copy())
    return np.array(history)


def weighted_posteriors(matrix, channel, tables, limits, layered, decide, step=None):
    """Weighted min-sum as docs/decoders.md has it, in steps if there is a `step`.

    `limits` are those of channel values, messages, replies and posteriors.
    """
    (m, n), (channel_limit, clip, reply_limit, saturate) = matrix.shape, limits

    def weighed(x, scale, offset, limit):
        if step is None:
            return np.sign(x) * np.clip(scale * np.abs(x) - offset, 0, limit)
        scale, offset = np.round(scale * 4096), np.round(offset / step * 4096)
        return np.sign(x) * np.clip(np.round((scale * np.abs(x) - offset) / 4096), 0, limit)

    checks = [np.flatnonzero(row) for row in matrix.toarray()]
    channel = np.asarray(channel, float).T
    posterior = channel.copy()
    replies = [np.zeros((len(bits), channel.shape[1])) for bits in checks]
    history = []
    for t in range(len(tables["scale"])):
        at = {
            name: np.repeat(table[t], (n if "channel" in name else m) // table.shape[1])[:, None]
            for name, table in tables.items()
        }
        odd = matrix @ np.asarray(decide(posterior.T), int).T % 2
        scale = np.where(odd, at["unsatisfied_scale"], at["scale"])
        offset = np.where(odd, at["unsatisfied_offset"], at["offset"])
        tilt = weighed(channel, at["channel_scale"], at["channel_offset"], channel_limit) - channel
        total = channel.copy()
        for c, bits in enumerate(checks):
            sent = np.clip(posterior[bits] + tilt[bits] - replies[c], -clip, clip)
            plain = np.array([min_sum()(np.delete(sent, i, 0)) for i in range(len(bits))])
            new = weighed(plain, scale[c], offset[c], reply_limit)
            if layered:
                posterior[bits] = np.clip(posterior[bits] - replies[c] + new, -saturate, saturate)
            replies[c] = new
            total[bits] += new
        if not layered:
            posterior = np.clip(total, -saturate, saturate)
        history.append(posterior.T.copy())
    return np.array(history)


def first_codewords(matrix, history, decide):
    """The posteriors at each frame's first codeword or last iteration, and the iterations made."""
    valid = np.array([~(matrix @ np.asarray(decide(h), int).T % 2).any(axis=0) for h in history])
    last = np.where(valid.any(axis=0), valid.argmax(axis=0), len(history) - 1)
    return history[last, range(len(last))], last + 1
