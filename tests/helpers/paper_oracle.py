"""The supplement of Shi and Guo, transcribed literally: dense matrices, and a sum over every joint state.

It differs from print in one place: the first-level variance is divided by qNV, as the data have q rows.
"""

import itertools

import numpy as np
from scipy import linalg, stats


def em_step(y, x, mixing, beta, noise, between, pi, mu, sigma2, subspace):
    """y is (N, q, V), x (N, p) and beta (p, q, V). Returns the updates and the E-step's own results."""
    n, q, n_voxels = y.shape
    m = pi.shape[1]
    big_a = linalg.block_diag(*mixing)
    u = np.kron(np.ones((n, 1)), np.eye(q))
    r = np.hstack([np.eye(n * q), u])
    p = np.block([[np.eye(n * q), u], [np.zeros((q, n * q)), np.eye(q)]])
    upsilon = noise * np.eye(n * q)
    states = [z for z in itertools.product(range(m), repeat=q) if not subspace or np.count_nonzero(z) <= 1]
    networks = np.arange(q)

    first = np.zeros((n_voxels, (n + 1) * q))
    second = np.zeros((n_voxels, (n + 1) * q, (n + 1) * q))
    mass, s0_first, s0_second = np.zeros((3, n_voxels, q, m))
    log_likelihood = 0.0
    for v in range(n_voxels):
        bx = np.kron(np.eye(n), beta[:, :, v].T) @ x.ravel()
        rotated = big_a.T @ y[:, :, v].ravel()
        joint = []
        means = []
        covariances = []
        for z in states:
            mu_z = mu[networks, z]
            gamma = linalg.block_diag(np.kron(np.eye(n), np.diag(between)), np.diag(sigma2[networks, z]))
            covariance = np.linalg.inv(r.T @ np.linalg.inv(upsilon) @ r + np.linalg.inv(gamma))
            mean = covariance @ r.T @ np.linalg.inv(upsilon) @ (rotated - bx - u @ mu_z)
            means.append(p @ mean + np.concatenate([bx + u @ mu_z, mu_z]))
            covariances.append(p @ covariance @ p.T)
            density = stats.multivariate_normal.pdf(rotated, bx + u @ mu_z, r @ gamma @ r.T + upsilon)
            joint.append(pi[networks, z].prod() * density)
        log_likelihood += np.log(sum(joint))
        for z, weight, mean, covariance in zip(
            states, np.array(joint) / sum(joint), means, covariances, strict=True
        ):
            first[v] += weight * mean
            second[v] += weight * (np.outer(mean, mean) + covariance)
            mass[v, networks, z] += weight
            s0_first[v, networks, z] += weight * mean[-q:]
            s0_second[v, networks, z] += weight * (mean[-q:] ** 2 + np.diag(covariance)[-q:])

    s = first.reshape(n_voxels, n + 1, q)
    ss = second.reshape(n_voxels, n + 1, q, n + 1, q)
    new_beta = np.stack(
        [np.linalg.inv(x.T @ x) @ x.T @ (s[v, :n] - s[v, n]) for v in range(n_voxels)], axis=-1
    )
    new_mixing = []
    new_noise = 0.0
    new_between = np.zeros(q)
    for i in range(n):
        a = (y[i] @ s[:, i]) @ np.linalg.inv(ss[:, i, :, i].sum(axis=0))
        a = a @ np.linalg.inv(linalg.sqrtm(a.T @ a))
        new_mixing.append(a)
        for v in range(n_voxels):
            data = y[i, :, v]
            new_noise += data @ data - 2 * data @ a @ s[v, i] + np.trace(a.T @ a @ ss[v, i, :, i])
            effect = x[i] @ new_beta[:, :, v]
            new_between += np.diag(ss[v, i, :, i] + ss[v, n, :, n] - 2 * ss[v, i, :, n])
            new_between += effect**2 + 2 * (s[v, n] - s[v, i]) * effect
    new_pi = mass.mean(axis=0)
    new_mu = s0_first.sum(axis=0) / (n_voxels * new_pi)
    return {
        "mixing": np.array(new_mixing),
        "beta": new_beta,
        "noise": new_noise / (q * n * n_voxels),
        "between": new_between / (n * n_voxels),
        "weights": new_pi,
        "means": new_mu,
        "variances": s0_second.sum(axis=0) / (n_voxels * new_pi) - new_mu**2,
        "log_likelihood": log_likelihood,
        "population": s[:, n].T,
        "subjects": s[:, :n].transpose(1, 2, 0),
        "activation": 1 - mass[:, :, 0].T,
    }
