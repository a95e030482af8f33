"""Seamless cloning in a photograph: a patch keeps its own gradients, and takes the colour of its new surroundings."""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import vcycle

# Both photographs come with scikit-image under CC0: the cup is by Rachel Michetti, the cat by Stefan van der Walt.
target = data.coffee()[:300, 140:440] / 255
patch = np.roll(data.chelsea()[:, :300], (28, -23), axis=(0, 1)) / 255
rows, columns = np.indices((300, 300))
is_inside = np.hypot((rows - 143) / 42, (columns - 149) / 52) < 1

# The correction to the patch is harmonic inside the mask, and outside it is held at the difference of the two images.
solver = vcycle.Solver(layout="cell", spacing=1, fixed={"where": ~is_inside, "value": 0})
cloned = patch.copy()
for channel in range(3):
    difference = target[..., channel] - patch[..., channel]
    solver.update(fixed={"where": ~is_inside, "value": difference}, values_only=True)
    cloned[..., channel] += solver.solve().u
assert np.allclose(cloned[~is_inside], target[~is_inside])

pasted = np.where(is_inside[..., None], patch, target)
figure, panels = plt.subplots(1, 2, figsize=(6.4, 3.4), layout="constrained")
for axes, image, title in zip(panels, (pasted, cloned.clip(0, 1)), ("pasted", "cloned"), strict=True):
    axes.imshow(image)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("cloning.png", dpi=80)
