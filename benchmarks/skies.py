"""Known skies: n × n images in Jy/pixel, indexed [x, y]. Places and widths are in pixels from the centre."""

from __future__ import annotations

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter, zoom

from . import outside


def pixel_offsets(n: int) -> tuple[np.ndarray, np.ndarray]:
    axis = np.arange(n) - n // 2
    return axis[:, None], axis[None, :]


def elliptical_radius(n: int, x: float, y: float, width_x: float, width_y: float, angle_deg: float = 0.0) -> np.ndarray:
    px, py = pixel_offsets(n)
    c, s = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.hypot(((px - x) * c + (py - y) * s) / width_x, (-(px - x) * s + (py - y) * c) / width_y)


def with_flux(flux: float, shape: np.ndarray) -> np.ndarray:
    return flux * shape / shape.sum()


def gaussian(
    n: int, flux: float, x: float, y: float, sigma_x: float, sigma_y: float | None = None, angle_deg: float = 0.0
) -> np.ndarray:
    radius = elliptical_radius(n, x, y, sigma_x, sigma_y or sigma_x, angle_deg)
    return with_flux(flux, np.exp(-0.5 * radius**2))


def core_and_blob(n: int, scale: float) -> np.ndarray:
    return gaussian(n, 0.5, 0, 0, 5 * scale) + gaussian(n, 0.5, 0, -100 * scale, 20 * scale, 50 * scale)


def dumbbell(n: int) -> np.ndarray:
    return gaussian(n, 1.0, 0, 0, 6, 45) + gaussian(n, 0.05, 0, 0, 2) - gaussian(n, 0.05, 0, 0, 5)


def hollow_jet(n: int) -> np.ndarray:
    """A double core, two knots and an edge-brightened sheath that bends as it widens."""
    px, py = pixel_offsets(n)
    along = np.clip(-py, 1e-3, None)
    across = px - 0.0016 * along**2
    half_width = 1.1 * along**0.62
    limbs = np.exp(-0.5 * ((abs(across) - half_width) / (1.2 + 0.2 * half_width)) ** 2)
    sheath = limbs * (py < -3) / (1 + along / 14) ** 1.8 * np.exp(-((along / 130) ** 4))
    cores = gaussian(n, 0.9, 0, 0, 1.3) + gaussian(n, 0.45, 1, -7, 1.6)
    knots = gaussian(n, 0.15, 2, -33, 3) + gaussian(n, 0.08, 9, -72, 5, 8, 20)
    return cores + knots + with_flux(0.6, sheath)


def crescent(n: int) -> np.ndarray:
    px, py = pixel_offsets(n)
    ring = np.exp(-0.5 * ((np.hypot(px, py) - 10.5) / 2.2) ** 2)
    return with_flux(0.6, ring * (1 - 0.6 * np.sin(np.arctan2(py, px) + 0.3)))


def ringed_disk(n: int) -> np.ndarray:
    radius = elliptical_radius(n, 0, 0, 1.0, 0.7, 35)
    gaps = 1 - 0.9 * np.exp(-0.5 * ((radius - 24) / 3) ** 2) - 0.7 * np.exp(-0.5 * ((radius - 48) / 4) ** 2)
    return with_flux(0.5, gaps / (1 + radius / 10) * np.exp(-((radius / 72) ** 6)))


def radio_galaxy(n: int) -> np.ndarray:
    """Sharp-edged mottled lobes with hot spots, a core and field point sources."""
    mottle = gaussian_filter(np.random.default_rng(3).normal(size=(n, n)), 5)
    lobes = (elliptical_radius(n, -70, 35, 48, 26, -25) < 1) | (elliptical_radius(n, 75, -42, 42, 30, -30) < 1)
    sky = with_flux(3.0, gaussian_filter(lobes * np.exp(0.5 * mottle / mottle.std()), 2))
    sky += gaussian(n, 0.15, -105, 52, 2.5) + gaussian(n, 0.2, 104, -60, 2, 3.5)
    for flux, x, y in [(0.05, 0, 0), (0.01, 130, 110), (0.005, -90, -140)]:
        sky += gaussian(n, flux, x, y, 1.0)
    return sky


def cloud(n: int, flux: float, radius: float, seed: int) -> np.ndarray:
    """Turbulent gas: the exponential of a field whose power falls as k⁻³, fading out at `radius`."""
    wavenumber = np.hypot(np.fft.fftfreq(n)[:, None], np.fft.rfftfreq(n))
    spectrum = np.fft.rfft2(np.random.default_rng(seed).normal(size=(n, n))) * np.hypot(wavenumber, 1 / 40) ** -1.5
    field = gaussian_filter(np.fft.irfft2(spectrum, (n, n)), 1.5)
    clumps = (np.exp(field / field.std()) - 2).clip(0)
    return with_flux(flux, clumps * np.exp(-(elliptical_radius(n, 0, 0, radius, radius) ** 8)))


def filaments(n: int) -> np.ndarray:
    """Sharp ridges on a faint plateau."""
    field = gaussian_filter(np.random.default_rng(8).normal(size=(n, n)), 6)
    plateau = np.exp(-0.5 * elliptical_radius(n, 0, 0, n / 8, n / 10, 70) ** 4)
    return with_flux(3, (np.exp(-5 * abs(field) / field.std()) + 0.1) * plateau)


def shell(n: int) -> np.ndarray:
    """A supernova's: thin, mottled and with a sharp rim."""
    radius = elliptical_radius(n, 1.3, -0.4, 1, 0.85, 20)
    mottle = gaussian_filter(np.random.default_rng(2).normal(size=(n, n)), 2)
    outer, inner = (np.sqrt((edge**2 - radius**2).clip(0)) for edge in (34, 29))
    return with_flux(2, (outer - inner) * np.exp(0.4 * mottle / mottle.std()))


def spiral(n: int) -> np.ndarray:
    """Two arms on an exponential disc."""
    x, y = pixel_offsets(n)
    radius = np.hypot(x, y)
    return with_flux(0.5, np.exp(-radius / 14) * (1.1 + np.cos(2 * np.arctan2(x, y) - 6 * np.log1p(radius))) ** 3)


def published(n: int, name: str, flux: float, scale: float = 1.0, beam: float = 0.0) -> np.ndarray:
    """A published image, shrunk by `scale`, in the middle of the field and under a primary beam of σ = `beam`."""
    pixels = fits.getdata(outside.find(f"skies/{name}.fits"), ignore_missing_simple=True)
    picture = np.nan_to_num(np.squeeze(pixels).astype(float)).T
    if scale != 1:
        picture = zoom(gaussian_filter(picture, 0.4 / scale), scale, order=1)
    sky = np.zeros((n, n))
    x, y = ((n - side) // 2 for side in picture.shape)
    sky[x : x + picture.shape[0], y : y + picture.shape[1]] = picture.clip(0)
    if beam:
        radius = elliptical_radius(n, 0, 0, beam, beam)
        sky *= np.exp(-0.5 * radius**2 - (radius / 2.6) ** 8)
    return with_flux(flux, sky)
