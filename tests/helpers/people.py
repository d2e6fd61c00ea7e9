"""People with four networks in 400 voxels, whose own maps are known."""

import numpy as np

N_VOXELS = 400
NETWORKS = np.exp(-0.5 * ((np.arange(N_VOXELS) - np.array([[50], [150], [250], [350]])) / 12) ** 2)


def own_maps(person, widening=0.0):
    """`widening` adds shoulders to the first network."""
    maps = NETWORKS + np.random.default_rng([1, person]).normal(0, 0.08, NETWORKS.shape)
    maps[0] += widening * (NETWORKS[0] ** 0.3 - NETWORKS[0])
    return maps


def scan(person, n_volumes=80, noise=0.8, *, visit=0, maps=None, amplitudes=1.0):
    rng = np.random.default_rng([2, person, visit])
    courses = rng.normal(size=(n_volumes, 4)) * amplitudes
    signal = courses @ (own_maps(person) if maps is None else maps)
    return (signal + rng.normal(0, noise, signal.shape)).astype(np.float32)


def lesioned(person):
    """The second network has lost one side."""
    maps = own_maps(person)
    maps[1, 130:150] = 0
    return maps


def numbers_of(components):
    """The number, from 1, that a fit gave each of the true networks."""
    return np.corrcoef(NETWORKS, components)[:4, 4:].argmax(axis=1) + 1
