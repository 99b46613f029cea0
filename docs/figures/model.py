"""Draws model.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

figure, axes = plt.subplots(figsize=(9, 2.7), layout="constrained")
axes.set(xlim=(-0.5, 14.6), ylim=(-0.7, 3.4), aspect="equal")
axes.axis("off")
depth, along = np.array([0.9, 0.8]), np.linspace(0, 1, 60)

front = np.array([[0, 0], [2.2, 0], [2.2, 2.2], [0, 2.2]])
faces = front, [*front[2:], *(front[:1:-1] + depth)], [*front[1:3], *(front[2:0:-1] + depth)]
for face, shade in zip(faces, ("0.92", "0.84", "0.76"), strict=True):
    axes.fill(*np.transpose(face), facecolor=shade, edgecolor="0.3")
axes.text(1.1, 1.1, "data", ha="center", va="center", size=13)
axes.text(-0.15, 1.1, "sample", ha="right", va="center", rotation=90)
axes.text(1.1, -0.15, "emission", ha="center", va="top")
axes.text(2.8, 0.25, "excitation", ha="center", va="center", rotation=42)

amounts = [0.9, 0.3, 0.6, 0.1, 0.7], [0.2, 0.8, 0.4, 0.9, 0.3], [0.5, 0.1, 0.9, 0.6, 0.2]
for r, colour in enumerate(("#0072B2", "#D55E00", "#009E73")):
    x, peak = 4.9 + 3.5 * r, np.exp(-(((along - 0.25 - 0.25 * r) / 0.16) ** 2))
    axes.text(x - 0.95, 1.2, "+" if r else "≈", size=20, ha="center", va="center")
    axes.barh(np.linspace(0.15, 1.85, 5), -0.5 * np.array(amounts[r]), 0.3, x, color=colour)
    axes.fill_between(x + 0.2 + 1.9 * along, 1.35, 1.35 + 0.6 * peak, color=colour, alpha=0.75)
    line = np.array([x, 2.15]) + 1.2 * along[:, None] * depth
    curve = line + 0.45 * peak[::-1, None] * [-0.66, 0.75]
    axes.fill(*np.concatenate([line, curve[::-1]]).T, color=colour, alpha=0.5)
    axes.text(x + 0.8, -0.45, f"component {r}", ha="center", color=colour)
    if not r:
        axes.text(x + 0.1, 0.35, "amount in\neach sample", size=8)
        axes.text(x + 0.35, 1.1, "emission spectrum", size=8)
        axes.text(x + 0.8, 2.35, "excitation\nspectrum", size=8)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
