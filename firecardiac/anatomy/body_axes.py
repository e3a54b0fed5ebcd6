"""Anatomical coordinate systems of scanners, and the typical orientation of the heart in them.

The body's axes are LPS: x to the left, y to the back (posterior), and z to the head (superior).
"""

import numpy as np

# The typical direction from base to apex, as in the four-chamber mesh of KIT-IBT.
TO_APEX = (0.57, -0.58, -0.58)
# The typical direction from the long axis to the septum, from the same mesh.
TO_SEPTUM = (-0.77, -0.62, -0.15)
# Left and right, posterior and anterior, superior and inferior.
_OPPOSITES = (("l", "r"), ("p", "a"), ("s", "i"))


def into_body(code: str) -> np.ndarray:
    """Return the matrix from a scanner's coordinates to LPS. The code's letters say where x, y and
    z point.
    """
    matrix = np.array(
        [[(letter == one) - (letter == other) for letter in code.lower()] for one, other in _OPPOSITES]
    )
    if matrix.shape != (3, 3) or not (np.abs(matrix).sum(axis=1) == 1).all():
        raise ValueError(
            f"'{code}' names no axes. Give one letter each of l or r, p or a, and s or i, as in lps"
        )
    return matrix.astype(float)


def departures(code: str, to_apex: np.ndarray, to_septum: np.ndarray | None) -> float:
    """Return the larger of the angles by which the apex and septum directions differ from typical, in
    degrees.
    """
    pairs = [(to_apex, TO_APEX), *([] if to_septum is None else [(to_septum, TO_SEPTUM)])]
    cosines = [into_body(code) @ own @ usual / np.linalg.norm(usual) for own, usual in pairs]
    return float(np.degrees(np.arccos(np.clip(min(cosines), -1, 1))))


def in_words(code: str, direction: np.ndarray) -> str:
    """Describe a direction in a scanner's coordinates in words, such as "left, forwards and down"."""
    words = (("left", "right"), ("backwards", "forwards"), ("up", "down"))
    *first, last = [
        pair[int(part < 0)] for pair, part in zip(words, into_body(code) @ direction) if abs(part) > 0.25
    ]
    return f"{', '.join(first)} and {last}" if first else last
