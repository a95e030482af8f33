"""The conductivity tensor of two plies of carbon fibres in epoxy, and the heat that flows through it."""

import matplotlib.pyplot as plt
import numpy as np

import vcycle

EPOXY, FIBRE = 0, 1
ALONG, ACROSS, MATRIX = 10.0, 1.5, 0.25  # W/(m·K)

# The plies lie across the first index, and their fibres run along two diagonals of the other two. Voxels are 1 µm.
z, y, x = np.meshgrid(*[np.arange(count) + 0.5 for count in (24, 48, 48)], indexing="ij")
slope = np.where(z < 12, 1, -2)
aside = ((y - slope * x) % 24 - 12) / np.hypot(1, slope)
labels = np.where(np.hypot(aside, z % 12 - 6) < 4.5, FIBRE, EPOXY)
directions = np.stack([0 * slope, slope, np.ones_like(slope)], axis=-1)

sample = vcycle.conductivity(
    labels,
    {EPOXY: MATRIX, FIBRE: (ALONG, ACROSS)},
    periodic=True,
    spacing=1e-6,
    contact={(EPOXY, FIBRE): 1e-7},  # m²·K/W
    directions=directions,
    fields=True,
)
assert sample.tensor is not None and sample.flux[2] is not None
print(f"{labels.mean():.0%} fibres; the tensor in W/(m·K) is\n{sample.tensor.round(3)}")

# The tensor lies below the mean of k, which is Voigt's bound, and it turns the mean flux away from the gradient.
unit = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
of_fibres = ACROSS * np.eye(3) + (ALONG - ACROSS) * unit[..., :, None] * unit[..., None, :]
voigt = np.where(labels[..., None, None] == FIBRE, of_fibres, MATRIX * np.eye(3)).mean(axis=(0, 1, 2))
assert np.linalg.eigvalsh(voigt - sample.tensor).min() > 0
flux = sample.flux[2] * 48e-6
assert np.allclose(flux.mean(axis=(0, 1, 2)), sample.tensor[2], atol=1e-5)

figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for axes, page, title in zip(panels, (6, 18), ("first ply", "second ply"), strict=True):
    size = axes.imshow(np.linalg.norm(flux[page], axis=-1), origin="lower", vmin=0, vmax=0.8 * ALONG)
    axes.streamplot(np.arange(48), np.arange(48), flux[page, ..., 2], flux[page, ..., 1], 0.7, 0.6, "white")
    axes.set(title=title, xlim=(0, 47), ylim=(0, 47))
figure.colorbar(size, ax=panels, label="flux for a unit gradient along the rows")
figure.savefig("fibres.png", dpi=80)
