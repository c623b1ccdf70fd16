"""Writes mesh.inp: a quarter of a ring in bricks. The argument is its depth in mm."""

import itertools
import math
import sys
from pathlib import Path

INNER, WIDTH = 20.0, 10.0
DEEP, AROUND, WIDE = 9, 16, 3
depth = float(sys.argv[1])


def node(i: int, j: int, k: int) -> int:
    return 1 + i + (DEEP + 1) * (j + (AROUND + 1) * k)


lines = ["*NODE"]
for k, j, i in itertools.product(range(WIDE + 1), range(AROUND + 1), range(DEEP + 1)):
    radius = INNER + depth * (i / DEEP) ** 1.4
    angle = math.pi / 2 * j / AROUND
    x, y = radius * math.cos(angle), radius * math.sin(angle)
    lines.append(f"{node(i, j, k)}, {x:.9f}, {y:.9f}, {WIDTH * k / WIDE:.9f}")
lines.append("*ELEMENT, TYPE=C3D8I, ELSET=BODY")
for k, j, i in itertools.product(range(WIDE), range(AROUND), range(DEEP)):
    face = (i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)
    corners = [node(*corner, level) for level in (k, k + 1) for corner in face]
    lines.append(", ".join(map(str, [node(i, j, k), *corners])))
section = [*itertools.product(range(DEEP + 1), range(WIDE + 1))]
lines += ["*NSET, NSET=BACK", *(str(node(i, 0, k)) for i, k in section)]
lines += ["*NSET, NSET=JAW", *(str(node(i, AROUND, k)) for i, k in section)]
lines += ["*NSET, NSET=PIN", str(node(DEEP // 2, 0, 1)), "*NSET, NSET=GUIDE", str(node(0, 0, 1))]
Path("mesh.inp").write_text("\n".join(lines) + "\n")
