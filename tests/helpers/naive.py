"""Slow, obvious float64 versions of the kernels' equations, against which the kernels are tested.

Images are (y, x, channels) or (z, y, x, channels).
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, stats


def offsets(search, axes=2):
    """Return every offset of a search window, in raster order."""
    return list(product(range(-(search // 2), search // 2 + 1), repeat=axes))


def patches(image, patch, search):
    """Return {offset: (y, x, channels, patch, patch)} over the symmetrically padded image."""
    axes, radius = image.ndim - 1, search // 2
    padded = np.pad(image, [(radius + patch // 2,) * 2] * axes + [(0, 0)], "symmetric")
    windows = sliding_window_view(padded, (patch,) * axes, tuple(range(axes)))
    return {
        k: windows[
            tuple(slice(radius + d, radius + d + n) for d, n in zip(k, image.shape, strict=False))
        ]
        for k in offsets(search, axes)
    }


def distance_distribution(offset, patch, channels):
    """Return n, γ and η: under white noise, the distance at `offset` is about γ χ²(η)."""
    n = channels * patch ** len(offset)
    gamma = (2 * n + channels * np.prod([max(patch - abs(d), 0) for d in offset])) / (2 * n)
    return n, gamma, n / gamma


def paper_weight(D, offset, patch, channels, rho=1, alpha=1):
    """Return the χ² weight of the distances D, which is 0 beyond the critical values."""
    n, gamma, eta = distance_distribution(offset, patch, channels)
    if not any(offset):
        return np.full_like(D, stats.chi2.pdf(n, n))
    x = D / rho**2 / gamma
    low, high = stats.chi2.interval(alpha, eta)
    return stats.chi2.pdf(x, eta) * ((low <= x) & (x <= high))


def denoise(
    image, sigma, method="pnlm", patch=7, search=21, h=None, variance=None, **weight_options
):
    """Return the result of one of the paper's six methods."""
    channels, around = image.shape[-1], patches(image, patch, search)
    centre = (0,) * (image.ndim - 1)
    inner = tuple(range(image.ndim - 1, 2 * image.ndim - 1))
    variances = None if variance is None else patches(variance[..., None], patch, search)
    weights = {}
    for k, other in around.items():
        squares = (other - around[centre]) ** 2
        noise = 2 * sigma**2 if variances is None else variances[k] + variances[centre]
        D = (squares / noise).sum(inner)
        if method.startswith("p"):
            weights[k] = paper_weight(D, k, patch, channels, **weight_options)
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
    """Return the centre of the weighted Euclidean median of the neighbours' patches."""
    weights = weights * (weights >= np.median(weights, axis=0))
    v = weights
    for _ in range(1 + 8):
        estimate = np.einsum("kyx,kyxcij->yxcij", v / v.sum(0), neighbours)
        v = weights / np.sqrt(((neighbours - estimate) ** 2).sum((3, 4, 5)) / sigma**2 + 1e-4)
    return estimate[..., estimate.shape[-1] // 2, estimate.shape[-1] // 2]


def aggregated_pass(guide, data, patch, search, aggregation_size, rho, sharpness, centre):
    """Return one pass of `balanced`, with aggregated weights, for noise of variance 1."""
    aggregation_halo, channels = aggregation_size // 2, guide.shape[-1]
    halo = aggregation_halo + patch // 2 + search // 2
    guide, padded = (np.pad(a, [(halo, halo)] * 2 + [(0, 0)], "symmetric") for a in (guide, data))
    around, inner = patches(guide, patch, search), (slice(halo, -halo),) * 2
    sums, total = centre * data, centre
    for k in offsets(search):
        if any(k):
            _, gamma, eta = distance_distribution(k, patch, channels)
            x = ((around[k] - around[0, 0]) ** 2).sum((2, 3, 4)) / 2 / rho**2 / gamma
            w = (
                stats.chi2.pdf(np.maximum(x, eta - 2), eta) / stats.chi2.pdf(eta - 2, eta)
            ) ** sharpness
            w = ndimage.uniform_filter(w, aggregation_size)[inner][..., None]
            sums, total = sums + w * np.roll(padded, (-k[0], -k[1]), (0, 1))[inner], total + w
    return sums / total


DCT = fft.dct(np.eye(8), axis=0, norm="ortho")
WINDOW = np.outer(*[np.kaiser(8, 2.6)] * 2)


def wiener(noisy, pilot, gains, noise, variance):
    """Return the sliding-DCT Wiener filter of (y, x). `noise` is (8, 8)."""
    y, p, v = (np.pad(image, 8, "symmetric") for image in (noisy, pilot, variance))
    sums, totals = np.zeros_like(y), np.zeros_like(y)
    blend = np.full((8, 8), gains.blend)
    blend[0, 0] = gains.dc_blend
    for top, left in product(range(0, len(y) - 7, gains.step), range(y.shape[1] - 7)):
        block = slice(top, top + 8), slice(left, left + 8)
        Y, P = DCT @ y[block] @ DCT.T, DCT @ p[block] @ DCT.T
        adjacent = (P**2)[[1, 2, 1, 2, 3, 4, 5, 6]] + (P**2)[[1, 2, 3, 4, 5, 6, 7, 6]]
        power = P**2 + gains.neighbours * adjacent
        gain = power / (power + gains.noise_scale * noise * v[top + 4, left + 4])
        gain[0, 0] = 1
        change = blend * (gain * (Y - P) - gains.pilot_shrinkage * (1 - gain) * P)
        weight = WINDOW / (gain**2).sum()
        sums[block] += weight * (DCT.T @ change @ DCT)
        totals[block] += weight
    return pilot + sums[8:-8, 8:-8] / totals[8:-8, 8:-8]


def restore(noisy, result, bounds, variance):
    """Return `result` (y, x) with the detail that the residual test finds, for white noise."""

    def smooth(image, stride):
        taps = np.zeros(2 * stride + 1)
        taps[::stride] = 0.25, 0.5, 0.25
        return ndimage.correlate(image, np.outer(taps, taps), mode="reflect")

    point = np.pad([[1.0]], 15)
    residuals, masks = [noisy - result], []
    for scale in range(4):
        extra = bounds.single_pixel_extra * (scale == 0)
        score = residuals[scale] ** 2 / variance / (point**2).sum()
        masks.append(
            np.interp(score, [(bounds.lower + extra) ** 2, (bounds.upper + extra) ** 2], [0, 1])
        )
        residuals.append(smooth(residuals[scale], 2**scale))
        point = smooth(point, 2**scale)
    restored = masks[3] * residuals[3]
    for scale in 2, 1, 0:
        mask = np.maximum(masks[scale], np.minimum(8 * smooth(masks[scale + 1], 2**scale), 1))
        restored += mask * (residuals[scale] - restored)
    return result + restored


def about_plane(block):
    """Return the variance of a block about the plane that fits it best."""
    design = np.column_stack([np.ones(block.size), *np.indices(block.shape).reshape(2, -1)])
    return (block.ravel() - design @ np.linalg.lstsq(design, block.ravel())[0]).var()


def halve(image):
    """Return (y, x) filtered by (1, 3, 3, 1) / 8 each way, at every second pixel."""
    padded = np.pad(image, ((1, 2), (1, 2)), "symmetric")
    taps = np.outer([1, 3, 3, 1], [1, 3, 3, 1]) / 64
    return (sliding_window_view(padded, (4, 4))[::2, ::2] * taps).sum((2, 3))


def double(image):
    """Return (y, x) at twice the size, by linear interpolation."""
    return ndimage.zoom(image, 2, order=1, mode="reflect", grid_mode=True)


def collaborate(noisy, pilot, round_, deviations, acceptance):
    """Return one round of pbm3d, matched on the first channel. `deviations` is (channels, 8, 8)."""
    guide, data, regression_pilot = (
        pilot + fraction * (noisy - pilot)
        for fraction in (round_.guide_noise, round_.data_noise, round_.pilot_noise)
    )
    guides, blocks, pilot_blocks = (
        sliding_window_view(image, (8, 8), (0, 1)) for image in (guide, data, regression_pilot)
    )
    rows, columns = blocks.shape[:2]
    radius, half = acceptance.search.radius, acceptance.search.line_length // 2
    sums, totals = np.zeros_like(noisy), np.zeros_like(noisy)
    for y, x in product(
        *(sorted({0, *range(round_.phase, n, round_.step), n - 1}) for n in (rows, columns))
    ):
        if about_plane(pilot[y : y + 8, x : x + 8, 0]) < round_.flat_variance:
            continue
        found = []
        for i, (dy, dx) in enumerate(product(range(-radius, radius + 1), range(-half, half))):
            if 0 <= y + dy < rows and 0 <= x + dx < columns:
                distance = ((guides[y, x, 0] - guides[y + dy, x + dx, 0]) ** 2).sum()
                if distance < acceptance.limits[i]:  # ranked at 12 significant bits, then by offset
                    rank = np.float32(distance * acceptance.scales[i]).view("i4") >> 12
                    found.append((rank, y + dy, x + dx))
        positions = [(y, x), *(entry[1:] for entry in sorted(found)[:31])]
        n = len(positions)
        Y, P = (
            np.stack(
                [(DCT @ b[position] @ DCT.T / deviations).ravel() for position in positions], 1
            )
            for b in (blocks, pilot_blocks)
        )
        mean, pilot_mean = Y.mean(1, keepdims=True), P.mean(1, keepdims=True)
        mean_gain = pilot_mean**2 / (pilot_mean**2 + round_.noise_scale / n)
        mean_gain[::64] = 1
        gain = 1 - round_.variance_floor / np.maximum(
            P.var(1, keepdims=True), round_.variance_floor
        )
        Q = (P - pilot_mean) * (gain > 0)
        kept = np.eye(n) - np.linalg.inv(
            np.eye(n) + Q.T @ Q / (round_.ridge * gain.sum() + round_.ridge_base)
        )
        X = mean_gain * mean + gain * (Y - mean) @ kept
        weights = 1 / (gain.sum() * np.diag(kept) + (mean_gain**2).sum() / n + round_.weight_offset)
        for (top, left), column, weight in zip(positions, X.T, weights, strict=True):
            block = np.moveaxis(DCT.T @ (column.reshape(-1, 8, 8) * deviations) @ DCT, 0, -1)
            sums[top : top + 8, left : left + 8] += weight * WINDOW[..., None] * block
            totals[top : top + 8, left : left + 8] += weight * WINDOW[..., None]
    return pilot + round_.blend * (sums - totals * pilot) / (totals + 1e-5)


def _block(image, top, left, side):
    return image[top : top + side, left : left + side].astype(float)


def match_block(own, other, top, left, side, radius):
    """Return the (dy, dx) at which the blocks' difference varies least."""
    a, rows = _block(own, top, left, side), slice(None, None, 2 if side > 16 else 1)
    return min(
        offsets(2 * radius + 1),
        key=lambda k: (_block(other, top + k[0], left + k[1], side) - a)[rows].var(),
    )


def describe_match(own, other, top, left, dy, dx):
    """Return the statistics of a small block's match, and the taps that move it by a fraction."""

    def a(y=0, x=0):
        return _block(own, top + y, left + x, 16).ravel()

    def b(y=0, x=0):
        return _block(other, top + dy + y, left + dx + x, 16).ravel()

    gradients = np.stack([b(1, 0) - b(-1, 0), b(0, 1) - b(0, -1)]) / 2
    gradients -= gradients.mean(1, keepdims=True)
    d = a() - b()
    shifts = np.linalg.solve(gradients @ gradients.T + 12 * np.eye(2), gradients @ d)
    saved = shifts @ gradients @ d
    kept = max(1 - 2 * d.var() / saved, 0) * (abs(shifts).max() <= 1)
    shifts, mismatch = kept * shifts, d.var() - kept * (2 - kept) * saved / len(d)
    products = [((a(*step) - a()) * (b(*step) - b())).mean() for step in ((0, 1), (1, 0))]
    taps = [np.polyval(np.polyfit((-1, 0, 1), tap, 2), s) for s in shifts for tap in np.eye(3)]
    return [mismatch, a().mean(), b().mean(), *products], taps


def merge(own, other, variance, vectors, taps, terms, margin):
    """Return the sums of `merge` for frames (channels, y, x) whose blocks begin at `margin`."""
    dy, dx, gain, offset, precision, weight, correlation = np.moveaxis(
        np.dstack([vectors, terms]).repeat(16, 0).repeat(16, 1), -1, 0
    )
    y, x = np.indices(dy.shape) + margin
    taps = taps.repeat(16, 0).repeat(16, 1).astype(float)
    moved = sum(
        taps[..., i]
        * taps[..., 3 + j]
        * other[:, y + dy.astype(int) + i - 1, x + dx.astype(int) + j - 1]
        for i, j in np.ndindex(3, 3)
    )
    moved[0] = gain * moved[0] + offset
    d = moved - own[:, y, x]
    distance = ndimage.uniform_filter((d**2).sum(0) * precision / variance[y, x], 9) * 81 / 2
    n = 81 * len(own)
    w = (stats.chi2.pdf(np.maximum(distance, n - 2), n) / stats.chi2.pdf(n - 2, n)) ** 0.64
    w = weight * ndimage.uniform_filter(w, 7)
    return np.stack([*(w * d), w, w * correlation])
