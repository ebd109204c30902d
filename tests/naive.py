"""The equations, slowly and in float64. Images are (y, x, channels), or (z, y, x, channels)."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats


def offsets(search, axes=2):
    return list(product(range(-(search // 2), search // 2 + 1), repeat=axes))


def patches(image, patch, search):
    """{offset: (y, x, channels, patch, patch)} over the symmetrically padded image."""
    axes, reach = image.ndim - 1, search // 2
    padded = np.pad(image, [(reach + patch // 2,) * 2] * axes + [(0, 0)], "symmetric")
    windows = sliding_window_view(padded, (patch,) * axes, tuple(range(axes)))
    return {
        k: windows[
            tuple(slice(reach + d, reach + d + n) for d, n in zip(k, image.shape, strict=False))
        ]
        for k in offsets(search, axes)
    }


def law(offset, patch, channels):
    n = channels * patch ** len(offset)
    gamma = (2 * n + channels * np.prod([max(patch - abs(d), 0) for d in offset])) / (2 * n)
    return n, gamma, n / gamma


def paper_weight(D, offset, patch, channels, rho=1, alpha=1):
    n, gamma, eta = law(offset, patch, channels)
    if not any(offset):
        return np.full_like(D, stats.chi2.pdf(n, n))
    x = D / rho**2 / gamma
    low, high = stats.chi2.interval(alpha, eta)
    return stats.chi2.pdf(x, eta) * ((low <= x) & (x <= high))


def denoise(image, sigma, method="pnlm", patch=7, search=21, h=None, variance=None, **law_options):
    channels, around = image.shape[-1], patches(image, patch, search)
    centre = (0,) * (image.ndim - 1)
    inner = tuple(range(image.ndim - 1, 2 * image.ndim - 1))
    spread = None if variance is None else patches(variance[..., None], patch, search)
    weights = {}
    for k, other in around.items():
        squares = (other - around[centre]) ** 2
        D = (squares / (2 * sigma**2 if spread is None else spread[k] + spread[centre])).sum(inner)
        if method.startswith("p"):
            weights[k] = paper_weight(D, k, patch, channels, **law_options)
        else:
            weights[k] = np.exp(
                -2 * sigma**2 * D / (h or channels * patch ** len(centre) * sigma**2)
            )
        if len(k) == 3:  # the search stops at the ends of a stack
            z = np.arange(len(image)) + k[0]
            weights[k] *= ((z >= 0) & (z < len(image)))[:, None, None]
    if method.endswith("nlem"):
        return _median(np.stack(list(around.values())), np.stack(list(weights.values())), sigma)
    if "js" in method:
        del weights[centre]
    middle = (..., *[patch // 2] * len(centre))
    z = (
        sum(w[..., None] * around[k][middle] for k, w in weights.items())
        / sum(weights.values())[..., None]
    )
    if "js" not in method:
        return z
    energy = ndimage.uniform_filter(((image - z) ** 2).sum(-1), 15, mode="reflect") * 225
    return z + np.maximum(0, 1 - (225 * channels - 2) * sigma**2 / energy)[..., None] * (image - z)


def _median(neighbours, weights, sigma):
    weights = weights * (weights >= np.median(weights, axis=0))
    v = weights
    for _ in range(1 + 8):
        estimate = np.einsum("kyx,kyxcij->yxcij", v / v.sum(0), neighbours)
        v = weights / np.sqrt(((neighbours - estimate) ** 2).sum((3, 4, 5)) / sigma**2 + 1e-4)
    return estimate[..., estimate.shape[-1] // 2, estimate.shape[-1] // 2]


def spread_pass(guide, data, patch, search, spread, rho, sharpness, centre):
    """One pass of `balanced`, for unit noise."""
    rim, channels = spread // 2, guide.shape[-1]
    margin = rim + patch // 2 + search // 2
    guide, padded = (
        np.pad(a, [(margin, margin)] * 2 + [(0, 0)], "symmetric") for a in (guide, data)
    )
    around, inner = patches(guide, patch, search), (slice(margin, -margin),) * 2
    sums, total = centre * data, centre
    for k in offsets(search):
        if any(k):
            _, gamma, eta = law(k, patch, channels)
            x = ((around[k] - around[0, 0]) ** 2).sum((2, 3, 4)) / 2 / rho**2 / gamma
            w = (
                stats.chi2.pdf(np.maximum(x, eta - 2), eta) / stats.chi2.pdf(eta - 2, eta)
            ) ** sharpness
            w = ndimage.uniform_filter(w, spread)[inner][..., None]
            sums, total = sums + w * np.roll(padded, (-k[0], -k[1]), (0, 1))[inner], total + w
    return sums / total


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    return (
        np.vstack([np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])]) / 2**0.5
    )


def collaborate(noisy, pilot, s, basis, deviations, scales, limits, radius):
    """One stage of pbm3d on a 2-D image; `s` is its `Shrinkage`."""
    guide = pilot + s.guide_noise * (noisy - pilot)
    blocks = [sliding_window_view(image, (8, 8)) for image in (noisy, pilot, guide)]
    rows, columns = blocks[0].shape[:2]
    forward, window = np.kron(basis, basis), np.outer(*[np.kaiser(8, 2.6)] * 2)
    sums, totals = np.zeros_like(noisy), np.zeros_like(noisy)
    for y, x in product(*(sorted({0, *range(s.phase, n, s.step), n - 1}) for n in (rows, columns))):
        found = []
        for i, (dy, dx) in enumerate(product(range(-radius, radius + 1), range(-16, 16))):
            if 0 <= y + dy < rows and 0 <= x + dx < columns:
                distance = ((blocks[2][y, x] - blocks[2][y + dy, x + dx]) ** 2).sum()
                if distance < limits[i]:  # ranked at 13 significant bits, and then by offset
                    found.append(
                        (np.float32(distance * scales[i]).view("i4") >> 11, i, y + dy, x + dx)
                    )
        places = [(y, x), *[entry[2:] for entry in sorted(found)][:31]]
        count = 1 << len(places).bit_length() - 1
        places, across = places[:count], haar(count)
        Y, P = (
            forward @ np.stack([b[p].ravel() for p in places], 1) @ across.T / deviations[:, None]
            for b in blocks[:2]
        )
        gain = P**2 / (P**2 + s.knee) if s.wiener else 1.0 * (s.knee <= P**2)
        gain[0, 0] = 1
        X = gain * Y
        if count > 2:
            Q = P[:, 1:]
            B = np.linalg.inv(np.eye(count - 1) + Q.T @ Q / (64 * s.ridge))
            for _ in range(s.sharpenings):
                B = 3 * B @ B - 2 * B @ B @ B
            energy = (Q**2).sum(1, keepdims=True)
            ridge = (Y[:, 1:] - Y[:, 1:] @ B) * energy / (energy + s.floor * count)
            X[:, 1:] += s.blend * (ridge - X[:, 1:])
        weight = window / np.sqrt(((gain * deviations[:, None]) ** 2).sum())
        estimates = np.linalg.inv(forward) @ (X * deviations[:, None]) @ across
        for (top, left), block in zip(places, estimates.T, strict=True):
            sums[top : top + 8, left : left + 8] += weight * block.reshape(8, 8)
            totals[top : top + 8, left : left + 8] += weight
    return sums / totals
