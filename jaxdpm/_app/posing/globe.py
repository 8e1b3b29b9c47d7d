"""The Earth is a sphere, a place a unit vector, and a map azimuthal equidistant, in km."""

from typing import Any

import numpy as np

RADIUS = 6371.0088  # the mean one; distances on the true ellipsoid differ by up to 0.5%
CONVEX_WITHIN = RADIUS * np.pi / 4  # among places this near a centre, the minimum is global
_GUESSES = 2000  # places evenly spread, about 500 km apart
_GOLDEN_ANGLE = 137.508  # degrees of longitude between them, which leaves no stripes


def on_sphere(degrees: Any) -> np.ndarray:
    latitude, longitude = np.moveaxis(np.radians(np.asarray(degrees)), -1, 0)
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def in_degrees(places: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(places, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], -1))


def distances(centre: np.ndarray, places: np.ndarray) -> np.ndarray:
    return RADIUS * np.arctan2(np.linalg.norm(np.cross(places, centre), axis=-1), places @ centre)


def _axes(centre: np.ndarray) -> np.ndarray:
    """Returns north and east. At a pole they follow the meridian that `in_degrees` gives."""
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.stack([np.cross(centre, east), east])


def mapped(centre: np.ndarray, places: np.ndarray) -> np.ndarray:
    north, east = _axes(centre) @ places.T
    bearing = np.arctan2(east, north)
    return distances(centre, places)[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], 1)


def unmapped(centre: np.ndarray, points: Any) -> np.ndarray:
    points = np.asarray(points) / RADIUS
    angle = np.linalg.norm(points, axis=-1, keepdims=True)
    return np.cos(angle) * centre + np.sinc(angle / np.pi) * (points @ _axes(centre))


def best_guess(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns a start. Among places all round the globe, a poor one ends in a local minimum."""
    mean = weights @ places
    if (size := np.linalg.norm(mean)) > 0 and distances(mean / size, places).max() < CONVEX_WITHIN:
        return mean / size
    heights = np.degrees(np.arcsin(np.linspace(-1, 1, _GUESSES)))
    grid = on_sphere(np.column_stack([heights, _GOLDEN_ANGLE * np.arange(_GUESSES)]))
    guesses = np.vstack([grid, places[np.argsort(-weights)[:_GUESSES]]])
    return min(guesses, key=lambda guess: weights @ np.arccos(np.clip(places @ guess, -1, 1)))
