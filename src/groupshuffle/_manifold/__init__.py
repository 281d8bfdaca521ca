"""The manifold: pure functions of points and tangent vectors.

Start at `manifold.py`, the public class. `groups.py` has the points, `geometry.py` what a step
needs, `tangent` the linear algebra behind it, and `geodesics` the shortest paths.
`invertible.py` is what a step needs when the blocks are merely invertible.
"""
