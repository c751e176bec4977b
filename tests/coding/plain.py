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
